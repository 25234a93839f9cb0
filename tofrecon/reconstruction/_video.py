"""What links the frames of a recording. They are prepared in order, and can then be finished in any."""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon._compute import backend_for
from tofrecon._compute.devices import use_device
from tofrecon.model import Capture, Result
from tofrecon.model.capture import source_gpu
from tofrecon.model.noise_estimation import NoiseEstimate
from tofrecon.reconstruction._job import Job, Progress
from tofrecon.reconstruction._keyframe import Keyframe
from tofrecon.reconstruction._learning import Learning
from tofrecon.reconstruction._pipeline import (
    is_lit,
    plain_job,
    reconstruct_frame,
    stilled,
    with_settings,
)
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.damage.grouping import Grouping
from tofrecon.reconstruction.effects.removal import CameraEffects, Fitted
from tofrecon.reconstruction.methods.auto.method import wrap_guide
from tofrecon.reconstruction.methods.memory import require_memory
from tofrecon.reconstruction.motion.still import Still
from tofrecon.reconstruction.motion.temporal import History
from tofrecon.reconstruction.motion.views import Flow, View

# A keyframe serves as it is while at most the first share of the cells differ. After that it is moved with
# the scene, until the second share of the view is new.
_MOST_CHANGED, _MOST_NEW = 0.01, 0.25
# The frames for each lesson on the camera, which takes as long as several frames.
_LESSON_INTERVAL, _FAST_LESSON_INTERVAL = 60, 120
_GLANCE = np.s_[..., ::32, ::32]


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
        self._grouping = Grouping()
        self._key: Keyframe | None = None
        self._flow: Flow | None = None
        self._last: View | None = None

    @property
    def links_frames(self) -> bool:
        """Whether any frame may change the tasks of those after it."""
        return self._history is not None or self._settings.method == "auto"

    def skip(self) -> None:
        """In place of a frame that is unusable."""
        self._learning.tick()

    def task(self, frame: Capture) -> Task:
        self._learning.tick()
        if not self.links_frames or is_blank(frame):
            return Task(frame, self._learning.camera)
        with use_device("cpu"):
            task = self._checked(frame) if self._settings.method == "auto" else Task(frame)
            if self._history:
                still = stilled(task.frame, self._settings, task.noise)
                return replace(task, frame=self._history.merged(still))
        return task

    def _checked(self, frame: Capture) -> Task:
        noise = self._key.cell_noise if self._key else None
        frame, view, late = self._grouping.checked(frame, View.of(frame), noise)
        task = self._keyed(frame, view)
        if late is None:
            return task
        still = stilled(task.frame, self._settings, task.noise)
        return replace(task, frame=replace(still, findings=(*still.findings, late)))

    def _keyed(self, frame: Capture, view: View) -> Task:
        """While each frame shows another scene than the one before, it has no keyframe and is on its own."""
        last, key = self._last, self._key
        self._last, task, is_steady = view, None, False
        if key is not None and last is not None:
            task, novelty = self._lent(key, frame, view)
            if task is None:
                recent = novelty if last is key.view else view.matched(last, key.cell_noise).novelty
                is_steady = recent <= _MOST_NEW
                # Much of what a slow pan brings into view is more of the same surfaces.
                self._learning.notice(novelty / 2 if is_steady else recent)
        if task and not self._learning.is_due:
            return task
        noise = key.noise_for(view) if key and self._settings.fast else None
        if not (is_steady or self._learning.is_due):
            return Task(frame, self._learning.camera, noise=noise)
        require_memory(backend_for("cpu"), frame, "auto", 1)
        teaches = self._learning.is_due
        still = stilled(frame, self._settings, None if teaches else noise)
        job = plain_job(backend_for("cpu"), still, self._settings)
        if still.is_damaged or (teaches and not is_lit(job.signal)):
            return replace(task, frame=still) if task else Task(still, self._learning.camera)
        self._key, self._flow = self._keyframe(job, still, view, teaches), None
        return Task(still, self._learning.camera, self._key if self._key.scene else None, self._key.noise)

    def _lent(self, key: Keyframe, frame: Capture, view: View) -> tuple[Task | None, float]:
        """The frame's task under this keyframe if that still serves, and how much of its view is new."""
        camera, changed = self._learning.camera, view.changed_share(key.view, key.cell_noise)
        if changed <= _MOST_CHANGED:
            # What has not moved since the keyframe has not moved within a frame either.
            checked = frame if changed or key.is_restless else Still(frame)
            key = replace(key, wraps=None) if changed else key
            return Task(checked, camera, key, key.noise) if key.scene else Task(frame, camera), 0.0
        match = view.matched(key.view, key.cell_noise, self._flow)
        noise = key.noise_for(view, match.flow)
        if match.novelty > _MOST_NEW or noise is None:
            return None, match.novelty
        self._flow = match.flow
        moved = replace(key, scene=replace(key.scene, flow=match.flow), wraps=None) if key.scene else None
        return Task(frame, camera, moved, noise), match.novelty

    def _keyframe(self, job: Job, still: Still, view: View, teaches: bool) -> Keyframe:
        settings, frame, weighed, fit = self._settings, still.capture, still.weigh(job), None
        if teaches:
            fit = Fitted(weighed, frame, settings, None)
            self._learning.add(frame.sensor, fit.camera)
        camera, key = self._learning.camera, Keyframe.of(view, job.signal, is_restless=bool(still.findings))
        # A running mean shows the multipath and the wraps better than a keyframe does.
        if camera is None or (self._history and not settings.fast):
            return key
        # In aligned exposures, a camera that is still in doubt can hide multipath from the thorough fit.
        if fit is None or not fit.camera.corrects_like(camera) or (key.is_restless and not settings.fast):
            fit = Fitted(weighed, frame, settings, camera)
        job, scene = fit.removed()
        lends_wraps = settings.fast and not (self._history or key.is_restless or frame.depth_image)
        return replace(key, scene=scene, wraps=wrap_guide(job) if lends_wraps else None)


def is_blank(frame: Capture) -> bool:
    """Whether no pixel changes from step to step, as in a frame that the recorder dropped."""
    glance, ceiling = frame.samples[_GLANCE], frame.saturation_level
    low, high = glance.min(axis=1), glance.max(axis=1)
    if ((-np.inf < low) & (low < high) & (high < (np.inf if ceiling is None else ceiling))).any():
        return False
    samples = frame.usable_samples()
    return not (np.fmax.reduce(samples, axis=1) > np.fmin.reduce(samples, axis=1)).any()
