"""What links the frames of a recording. They are prepared in order, and can then be finished in any."""

from dataclasses import dataclass

import numpy as np

from tofrecon._compute import backend_for
from tofrecon._compute.devices import use_device
from tofrecon.model import Capture, Result
from tofrecon.model.capture import source_gpu
from tofrecon.model.noise_estimation import NoiseEstimate
from tofrecon.reconstruction._job import Progress
from tofrecon.reconstruction._keyframe import Keyframe, summarized
from tofrecon.reconstruction._learning import Learning
from tofrecon.reconstruction._pipeline import (
    camera_effects,
    is_lit,
    keyframe,
    reconstruct_frame,
    stilled,
    with_settings,
)
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.effects.removal import CameraEffects
from tofrecon.reconstruction.methods.memory import require_memory
from tofrecon.reconstruction.motion.still import Still
from tofrecon.reconstruction.motion.temporal import History

# A keyframe serves so many frames at most, and only those in which at most this share of the cells differ.
_KEYFRAME_LIFE, _MOST_CHANGED = 30, 0.01
# The frames for each lesson on the camera, which takes as long as several frames.
_LESSON_INTERVAL, _FAST_LESSON_INTERVAL = 30, 60
_GLANCE = np.s_[..., ::16, ::16]


@dataclass(frozen=True, eq=False)
class Task:
    """A frame with all that it takes from the frames before it. It can be sent to another process."""

    frame: Capture | Still
    camera: CameraEffects | None = None
    key: Keyframe | None = None
    noise: NoiseEstimate | None = None

    @property
    def capture(self) -> Capture:
        return self.frame.capture if isinstance(self.frame, Still) else self.frame

    def result(
        self,
        settings: Settings,
        device: str,
        progress: Progress | None = None,
        start: np.ndarray | None = None,
    ) -> Result:
        factor = with_settings(self.capture, settings)[1].factor
        report = progress or (lambda done, total: None)
        with use_device(device, source_gpu(self.capture)) as backend:
            require_memory(backend, self.capture, settings.method, factor)
            return reconstruct_frame(
                backend, self.frame, settings, report, self.camera, start, self.key, self.noise
            )


class Video:
    """The camera's effects, as sound frames show them, the samples' history for `temporal`, and a keyframe.

    None of them depends on a result or on the device, so the same frames always give the same tasks.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._history = History() if settings.temporal else None
        self._learning = Learning(_FAST_LESSON_INTERVAL if settings.fast else _LESSON_INTERVAL)
        self._key: Keyframe | None = None
        self._key_age, self._key_is_stale = 0, False
        self._last: np.ndarray | None = None

    @property
    def links_frames(self) -> bool:
        """Whether any frame may change the tasks of those after it."""
        return self._history is not None or self._settings.method == "auto"

    def skip(self) -> None:
        """In place of a frame that is unusable."""
        self._learning.tick()

    def task(self, frame: Capture) -> Task:
        self.skip()
        if not self.links_frames or is_blank(frame):
            return Task(frame, self._learning.camera)
        settings = self._settings
        prepared: Capture | Still = frame
        if settings.method == "auto" and self._learning.wants(frame):
            prepared = self._taught(frame)
        key, noise, camera = None, None, self._learning.camera
        # A running mean shows the multipath better than a keyframe does.
        if camera is not None and (settings.fast or not self._history):
            summary = summarized(frame)
            prepared, key = self._keyed(prepared, summary, camera)
            noise = self._key.noise_for(summary) if self._key and settings.fast else None
        if self._history:
            prepared = self._history.merged(stilled(prepared, settings, noise))
        return Task(prepared, camera, key, noise)

    def _taught(self, frame: Capture) -> Still:
        still = stilled(frame, self._settings)
        if not still.is_damaged and is_lit(still.capture):
            backend = backend_for("cpu")
            require_memory(backend, frame, "auto", 1)
            self._learning.add(frame, camera_effects(backend, still, self._settings))
            self._key_is_stale = True
        return still

    def _keyed(
        self, frame: Capture | Still, summary: np.ndarray, camera: CameraEffects
    ) -> tuple[Capture | Still, Keyframe | None]:
        """The frame with its keyframe's noise. While the scene changes, it has none and is on its own."""
        key, last, self._last = self._key, self._last, summary
        self._key_age += 1
        if key is not None and self._key_age < _KEYFRAME_LIFE:
            changed = key.changed_share(summary)
            if changed <= _MOST_CHANGED and not self._key_is_stale:
                # What has not moved since the keyframe has not moved within a frame either.
                if isinstance(frame, Capture) and not (changed or key.moves):
                    frame = Still(frame)
                return stilled(frame, self._settings, key.noise if self._settings.fast else None), key
            if key.changed_share(summary, last) > _MOST_CHANGED:
                return frame, None
        still = stilled(frame, self._settings)
        self._key, self._key_age = keyframe(backend_for("cpu"), still, summary, self._settings, camera), 0
        self._key_is_stale = False
        return still, self._key


def is_blank(frame: Capture) -> bool:
    """Whether no pixel changes from step to step, as in a frame that the recorder dropped."""
    glance, ceiling = frame.samples[_GLANCE], frame.saturation_level
    low, high = glance.min(axis=1), glance.max(axis=1)
    if ((-np.inf < low) & (low < high) & (high < (np.inf if ceiling is None else ceiling))).any():
        return False
    samples = frame.usable_samples()
    return not (np.fmax.reduce(samples, axis=1) > np.fmin.reduce(samples, axis=1)).any()
