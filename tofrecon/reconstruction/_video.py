"""What links the frames of a recording. They are prepared in order, and can then be finished in any.

A frame is in one of four states:

- LEARNING: it is fitted here, with the camera so far as a prior, and adds its evidence to that.
- SETTLING: it shows what the frame before it did. It is fitted here, and becomes the keyframe.
- UNCHANGED: it shows what the keyframe does, and takes that one's correction.
- MOVING: it fits its own multipath later, under the camera as it is known.

With `fast`, a frame's learning is spread over the frames after it, which go on in the other states.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from tofrecon._compute.devices import use_device
from tofrecon.model import Capture, ForwardModel, Result
from tofrecon.model._filters import box_sum
from tofrecon.model.capture import source_gpu
from tofrecon.reconstruction._job import Job, Progress
from tofrecon.reconstruction._pipeline import Borrowed, plain_job, reconstruct_frame, stilled, with_settings
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.damage.grouping import Grouping
from tofrecon.reconstruction.effects.removal import Fitting
from tofrecon.reconstruction.methods.auto.method import wrap_guide
from tofrecon.reconstruction.methods.memory import require_memory
from tofrecon.reconstruction.motion.still import Still
from tofrecon.reconstruction.motion.temporal import History
from tofrecon.reconstruction.motion.views import View
from tofrecon.reconstruction.signal.analysis import Agreement, Signal
from tofrecon.reconstruction.video.depth_views import DepthView, Scatter
from tofrecon.reconstruction.video.fixed_pattern import FixedPattern
from tofrecon.reconstruction.video.learning import CameraEstimate
from tofrecon.reconstruction.video.noise import NoiseTracker

# A cell has changed if it differs by the first share, and shows something else if by the second.
_CHANGED, _OTHER = 0.02, 0.2
# A view is unchanged while at most the first share of its cells have changed. It is new from the second on.
_MOST_CHANGED, _NEW = 0.01, 0.3
# On average one frame in so many is learnt from, but so many in a row if each has a new view.
_INTERVAL, _FAST_INTERVAL, _AT_ONCE = 60, 120, 4
_GLANCE = np.s_[..., ::32, ::32]


class _State(Enum):
    LEARNING, SETTLING, UNCHANGED, MOVING = (auto() for _ in range(4))


@dataclass(frozen=True, eq=False)
class Task:
    """A frame with all that it takes from the frames before it. It can be sent to another process."""

    frame: Capture | Still
    borrowed: Borrowed = Borrowed()  # noqa: RUF009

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
            return reconstruct_frame(backend, self.frame, settings, report, start, self.borrowed)


@dataclass(frozen=True, eq=False)
class _Keyframe:
    """`is_still` says that its exposures needed no aligning, so that an unchanged frame's need none."""

    view: View | DepthView
    borrowed: Borrowed
    is_still: bool


class Video:
    """The camera, its noise and its fixed pattern, a keyframe, and the samples' history for `temporal`.

    None of them depends on a result, so the same frames always give the same tasks.
    """

    def __init__(self, settings: Settings, device: str = "cpu") -> None:
        self._settings, self._device = settings, device
        self._history = History() if settings.temporal else None
        self._camera, self._noise, self._pattern = CameraEstimate(), NoiseTracker(), FixedPattern()
        self._grouping, self._scatter = Grouping(), Scatter()
        self._interval = _FAST_INTERVAL if settings.fast else _INTERVAL
        self._credit = _AT_ONCE * self._interval
        self._pending: Fitting | None = None
        self._key: _Keyframe | None = None
        self._last: View | DepthView | None = None
        self._learnt: View | DepthView | None = None

    @property
    def links_frames(self) -> bool:
        """Whether any frame may change the tasks of those after it."""
        return self._history is not None or self._settings.method == "auto"

    @property
    def camera(self) -> ForwardModel | None:
        """Its effects beyond the stated ones, as far as the frames have shown them."""
        return self._camera.camera

    def learn(self, frame: Capture) -> None:
        """Add a frame's evidence, whatever that costs."""
        self._credit = _AT_ONCE * self._interval
        self.task(frame)

    def skip(self) -> None:
        """A frame has passed, usable or not."""
        self._credit = min(self._credit + 1, _AT_ONCE * self._interval)

    def task(self, frame: Capture) -> Task:
        self.skip()
        if not self.links_frames or is_blank(frame):
            return Task(frame, Borrowed(self._camera.camera))
        with use_device(self._device, source_gpu(frame)) as self._backend:
            task = self._linked(frame) if self._settings.method == "auto" else Task(frame)
            if self._history is None:
                return task
            return replace(
                task, frame=self._history.merged(stilled(task.frame, self._settings, task.borrowed))
            )

    def _linked(self, frame: Capture) -> Task:
        self._go_on_learning()
        borrowed = Borrowed(self._camera.camera, pattern_m=self._pattern.pattern_m)
        seen: Capture | Still
        if frame.depth_image is None:
            noise, is_new = self._noise.noise_for(frame)
            seen, view, late = self._grouping.checked(frame, View.of(frame, noise))
            borrowed, self._key = replace(borrowed, noise=noise), None if is_new else self._key
            if late is not None:
                seen = stilled(seen, self._settings, borrowed).with_finding(late)
        else:
            seen = stilled(frame, self._settings, borrowed)
            assert seen.ranges is not None
            seen = self._scatter.checked(seen, view := DepthView.of(seen.ranges))  # type: ignore[assignment]
        moved, self._last = _changed(view, self._last, _CHANGED), view
        state = self._state(view, moved)
        has_time = not (self._settings.fast or state is _State.UNCHANGED)
        task = Task(seen, replace(borrowed, noise=None) if has_time else borrowed)
        if (
            moved is not None
            and moved.mean() > _MOST_CHANGED
            and self._history is None
            and self._settings.self_calibrate == "auto"
        ):
            self._pattern.add(task.capture, box_sum(moved, 1))
        if state is _State.UNCHANGED:
            return self._unchanged(task, view)
        return task if state is _State.MOVING else self._fitted(task, view, state)

    def _state(self, view: View | DepthView, moved: np.ndarray | None) -> _State:
        if self._pending is None and self._credit >= self._interval * (1 if self._is_new(view) else _AT_ONCE):
            return _State.LEARNING
        # A running mean shows the multipath and the wraps better than a keyframe does.
        if self._camera.camera is None or (self._history and not self._settings.fast):
            return _State.MOVING
        if self._key and _share(_changed(view, self._key.view, _CHANGED)) <= _MOST_CHANGED:
            return _State.UNCHANGED
        return _State.SETTLING if _share(moved) <= _MOST_CHANGED else _State.MOVING

    def _is_new(self, view: View | DepthView) -> bool:
        return _share(_changed(view, self._learnt, _OTHER)) >= _NEW

    def _unchanged(self, task: Task, view: View | DepthView) -> Task:
        key = self._key
        assert key is not None
        lent = replace(key.borrowed, noise=task.borrowed.noise, pattern_m=task.borrowed.pattern_m)
        if _share(_changed(view, key.view, _CHANGED)):
            return Task(task.frame, replace(lent, wraps=None))
        # What has not moved since the keyframe has not moved within a frame either.
        return Task(
            Still(task.frame) if key.is_still and isinstance(task.frame, Capture) else task.frame, lent
        )

    def _fitted(self, task: Task, view: View | DepthView, state: _State) -> Task:
        settings = self._settings
        require_memory(self._backend, task.capture, "auto", 1)
        still = stilled(task.frame, settings, task.borrowed)
        if still.is_damaged:
            return replace(task, frame=still)
        job = plain_job(self._backend, still, settings, task.borrowed)
        if state is _State.SETTLING:
            fitting = Fitting.under(job, still.capture, self._camera.camera)
        else:
            fitting = self._camera.begun(job, still.capture, self._is_new(view))
            if settings.fast and self._camera.camera is not None:
                self._pending, self._learnt, self._credit = fitting, view, self._credit - self._interval
                return (
                    self._unchanged(task, view)
                    if self._state(view, None) is _State.UNCHANGED
                    else replace(task, frame=still)
                )
            fitting = self._camera.update(fitting.completed())
            if fitting.fit is None and self._camera.camera is None:
                return replace(task, frame=still)
            self._learnt, self._credit = view, self._credit - self._interval
        self._key = _Keyframe(view, self._lent(job, fitting, task.borrowed, still), not still.findings)
        return Task(still, self._key.borrowed)

    def _lent(self, job: Job, fitting: Fitting, borrowed: Borrowed, still: Still) -> Borrowed:
        corrected, correction = fitting.removed()
        borrowed = replace(borrowed, correction=correction)
        if not isinstance(signal := job.signal, Signal):
            return borrowed
        lends_wraps = self._settings.fast and not (self._history or still.findings)
        wraps = wrap_guide(corrected) if lends_wraps else None
        return replace(
            borrowed, agreement=Agreement(signal.gains, signal.mismatch), unit=signal.unit, wraps=wraps
        )

    def _go_on_learning(self) -> None:
        if self._pending is not None and not self._pending.advance():
            self._camera.update(self._pending)
            self._pending, self._key = None, None


def _changed(view: View | DepthView, earlier: View | DepthView | None, share: float) -> np.ndarray | None:
    """The cells that differ by this share; None if the views cannot be compared."""
    if earlier is None or earlier.layout != view.layout:
        return None
    return view.changed_cells(earlier, share)  # type: ignore[arg-type]


def _share(cells: np.ndarray | None) -> float:
    return 1.0 if cells is None else float(cells.mean())


def is_blank(frame: Capture) -> bool:
    """Whether it has no depth, or no pixel changes from step to step, as in a dropped frame."""
    if (image := frame.depth_image) is not None:
        return bool(np.isnan(image.depth_m[_GLANCE]).all() and np.isnan(image.depth_m).all())
    glance, ceiling = frame.samples[_GLANCE], frame.saturation_level
    low, high = glance.min(axis=1), glance.max(axis=1)
    if ((-np.inf < low) & (low < high) & (high < (np.inf if ceiling is None else ceiling))).any():
        return False
    samples = frame.usable_samples()
    return not (np.fmax.reduce(samples, axis=1) > np.fmin.reduce(samples, axis=1)).any()
