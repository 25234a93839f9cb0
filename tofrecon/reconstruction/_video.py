"""What links the frames of a recording. They are prepared in order, and can then be finished in any."""

from dataclasses import dataclass

import numpy as np

from tofrecon._compute import backend_for
from tofrecon._compute.devices import use_device
from tofrecon.model import Capture, Result
from tofrecon.model.capture import source_gpu
from tofrecon.reconstruction._job import Progress
from tofrecon.reconstruction._keyframe import Keyframe, summarized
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
_GLANCE = np.s_[..., ::16, ::16]


@dataclass(frozen=True, eq=False)
class Task:
    """A frame with all that it takes from the frames before it. It can be sent to another process."""

    frame: Capture | Still
    camera: CameraEffects | None = None
    key: Keyframe | None = None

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
            return reconstruct_frame(backend, self.frame, settings, report, self.camera, start, self.key)


class Video:
    """The camera's effects, as the first lit frame shows them, the samples' history for `temporal`, and a
    keyframe for `fast`.

    None of them depends on a result or on the device, so the same frames always give the same tasks.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._history = History() if settings.temporal else None
        self._camera: CameraEffects | None = None
        self._key: Keyframe | None = None
        self._key_age = 0
        self._last: np.ndarray | None = None

    @property
    def is_learning(self) -> bool:
        """Whether the next frame may change the tasks of those after it."""
        return self._history is not None or self._settings.fast or self._lacks_camera

    @property
    def _lacks_camera(self) -> bool:
        return self._camera is None and self._settings.method == "auto"

    def task(self, frame: Capture) -> Task:
        if not self.is_learning or is_blank(frame):
            return Task(frame, self._camera)
        prepared: Capture | Still = frame
        if self._lacks_camera:
            prepared = stilled(frame, self._settings)
            if is_lit(prepared.capture):
                backend = backend_for("cpu")
                require_memory(backend, frame, "auto", 1)
                self._camera = camera_effects(backend, prepared, self._settings)
        key = None
        if self._settings.fast and self._camera is not None:
            prepared, key = self._keyed(prepared, summarized(frame), self._camera)
        if self._history:
            prepared = self._history.merged(stilled(prepared, self._settings))
        return Task(prepared, self._camera, key)

    def _keyed(
        self, frame: Capture | Still, summary: np.ndarray, camera: CameraEffects
    ) -> tuple[Capture | Still, Keyframe | None]:
        """The frame with its keyframe's noise. While the scene changes, it has none and is on its own."""
        key, last, self._last = self._key, self._last, summary
        self._key_age += 1
        if key is not None and self._key_age < _KEYFRAME_LIFE:
            changed = key.changed_share(summary)
            if changed <= _MOST_CHANGED:
                # What has not moved since the keyframe has not moved within a frame either.
                if isinstance(frame, Capture) and not (changed or key.moves):
                    frame = Still(frame)
                return stilled(frame, self._settings), key
            if key.changed_share(summary, last) > _MOST_CHANGED:
                return frame, None
        still = stilled(frame, self._settings)
        self._key, self._key_age = keyframe(backend_for("cpu"), still, summary, self._settings, camera), 0
        return still, self._key


def is_blank(frame: Capture) -> bool:
    """Whether no pixel changes from step to step, as in a frame that the recorder dropped."""
    glance, ceiling = frame.samples[_GLANCE], frame.saturation_level
    low, high = glance.min(axis=1), glance.max(axis=1)
    if ((-np.inf < low) & (low < high) & (high < (np.inf if ceiling is None else ceiling))).any():
        return False
    samples = frame.usable_samples()
    return not (np.fmax.reduce(samples, axis=1) > np.fmin.reduce(samples, axis=1)).any()
