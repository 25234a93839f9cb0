"""Sharing estimates between a recording's frames: the camera, its noise and a keyframe's correction.

`Video` sees the frames in order, and turns each into a `Task`. It holds all state between frames and reads no
result, so the tasks can be finished in any order. A keyframe is a frame whose fit of the effects is reused.

A frame is in one of four states:

- FITTED: no keyframe applies, as after a change of scene. It is fitted at once, to be the keyframe.
- UNCHANGED: it shows what the keyframe does, and takes the keyframe's correction.
- CARRIED: the view has moved, and the keyframe's correction is warped by the optical flow.
- ALONE: a correction cannot follow a halo or a running mean, so its own task fits it, under the known camera.

While frames go by, the next keyframe is fitted a slice at a time. Now and then such a fit includes the
camera's effects, and updates the camera estimate.
"""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from tofrecon._compute.devices import use_device
from tofrecon.model import Capture, ForwardModel, Result
from tofrecon.model._filters import box_sum
from tofrecon.model.capture import source_gpu
from tofrecon.reconstruction._job import Progress
from tofrecon.reconstruction._pipeline import (
    Reused,
    checked_and_aligned,
    on_device,
    plain_job,
    reconstruct_frame,
    with_settings,
)
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction._slices import Slices, in_one_go
from tofrecon.reconstruction.damage.grouping import Grouping
from tofrecon.reconstruction.effects.removal import Fitting
from tofrecon.reconstruction.methods.auto.method import wraps_and_noise
from tofrecon.reconstruction.methods.memory import require_memory
from tofrecon.reconstruction.motion.aligned_frame import AlignedFrame
from tofrecon.reconstruction.motion.flow import ZERO_FLOW, Match
from tofrecon.reconstruction.motion.temporal import History
from tofrecon.reconstruction.motion.views import View
from tofrecon.reconstruction.signal.analysis import Agreement
from tofrecon.reconstruction.signal.ranges import Ranges
from tofrecon.reconstruction.video.camera_estimate import CameraEstimate
from tofrecon.reconstruction.video.depth_views import DepthNoiseTracker, DepthView
from tofrecon.reconstruction.video.fixed_pattern import FixedPattern
from tofrecon.reconstruction.video.noise import NoiseTracker

# A cell has changed if it differs by the first share, and shows another surface from the second on.
_CHANGED, _OTHER = 0.02, 0.2
# A view is unchanged while at most the first share of its cells have changed. It is new from the second on.
_MOST_CHANGED, _NEW = 0.01, 0.3
# The camera estimate is updated once in so many frames on average, by default and with `fast`. The last
# number of updates may come in a row if each has a new view.
_INTERVAL, _FAST_INTERVAL, _AT_ONCE = 60, 120, 4
# While the view moves, a keyframe is used for so many frames before the next one is begun.
_LIFETIME, _FAST_LIFETIME = 8, 24
# So many slices of the next keyframe's fit run with each frame while the view moves, and otherwise one.
_SLICES = 3
# A frame with this many times less variance than the keyframe replaces it.
_CLEARER = 2.0
# These few pixels clear most frames of being blank, which spares the full test.
_SPARSE_GRID = np.s_[..., ::32, ::32]


class _State(Enum):
    FITTED, UNCHANGED, CARRIED, ALONE = (auto() for _ in range(4))


@dataclass(frozen=True, eq=False)
class Task:
    """A frame with all that it reuses from earlier frames. It can be sent to another process."""

    frame: Capture | AlignedFrame
    reused: Reused = Reused()  # noqa: RUF009

    @property
    def capture(self) -> Capture:
        return self.frame.capture if isinstance(self.frame, AlignedFrame) else self.frame

    def result(
        self,
        settings: Settings,
        device: str,
        progress: Progress | None = None,
        start: np.ndarray | None = None,
        keeps_parts: bool = False,
    ) -> Result:
        """Reconstruct the frame on this device, after checking that the memory suffices."""
        factor = with_settings(self.capture, settings)[1].factor
        report = progress or (lambda done, total: None)
        with use_device(device, source_gpu(self.capture)) as backend:
            require_memory(backend, self.capture, settings.method, factor)
            return reconstruct_frame(backend, self.frame, settings, report, start, self.reused, keeps_parts)


@dataclass(eq=False)
class _Keyframe:
    """A frame whose fit of the effects is reused by later frames.

    Attributes:
        reused: what later frames get from it, once its `work` is done.
        is_static: its exposures needed no aligning, so that an unchanged frame's need none.
        flow: the image motion from the latest frame to this one.
        age: in frames since its work was done.
    """

    view: View | DepthView
    reused: Reused
    is_static: bool
    work: Slices[None] = field(init=False)
    flow: np.ndarray = field(default_factory=ZERO_FLOW.copy)
    age: int = 0


class Video:
    """A recording's state: camera estimate, noise, fixed pattern, keyframes and the mean for `temporal`.

    None of them depends on a result, so the same frames always give the same tasks.
    """

    def __init__(self, settings: Settings, device: str = "cpu") -> None:
        self._settings, self._device = settings, device
        self._history = History() if settings.temporal else None
        self._camera, self._noise, self._pattern = CameraEstimate(), NoiseTracker(), FixedPattern()
        self._grouping, self._depth_noise = Grouping(), DepthNoiseTracker()
        self._interval = _FAST_INTERVAL if settings.fast else _INTERVAL
        self._lifetime = _FAST_LIFETIME if settings.fast else _LIFETIME
        self._credit = _AT_ONCE * self._interval
        self._key: _Keyframe | None = None
        self._next: _Keyframe | None = None
        self._velocity = ZERO_FLOW
        self._last: View | DepthView | None = None
        self._camera_view: View | DepthView | None = None

    @property
    def links_frames(self) -> bool:
        """Whether any frame may change the tasks of those after it."""
        return self._history is not None or self._settings.method == "auto"

    @property
    def camera(self) -> ForwardModel | None:
        """The camera's effects beyond the stated ones, as far as the frames have shown them."""
        return self._camera.camera

    def learn(self, frame: Capture) -> None:
        """Update the camera estimate from this frame now, however recent the last update was."""
        self._credit, self._key = _AT_ONCE * self._interval, None
        self.task(frame)

    def skip(self) -> None:
        """Count one frame, usable or not, towards the next update of the camera estimate."""
        self._credit = min(self._credit + 1, _AT_ONCE * self._interval)

    def task(self, frame: Capture) -> Task:
        """Update the recording's state with its next frame, and give that frame's task."""
        self.skip()
        if not self.links_frames or is_blank(frame):
            return Task(frame, Reused(self._camera.camera))
        with use_device(self._device, source_gpu(frame)) as self._backend:
            frame = on_device(frame)
            task = self._linked(frame) if self._settings.method == "auto" else Task(frame)
            if self._history is None:
                return task
            return replace(
                task, frame=self._history.merged(checked_and_aligned(task.frame, self._settings, task.reused))
            )

    def _linked(self, frame: Capture) -> Task:
        """Advance the keyframes by one frame, and give the frame's task with what it may reuse."""
        task, view = self._seen(frame)
        has_moved = self._follow(task.capture, view)
        if self._next and not all(next(self._next.work, False) for _ in range(_SLICES if has_moved else 1)):
            self._key, self._next = self._next, None
        if is_clearer := self._key is not None and _CLEARER * view.noise_level < self._key.view.noise_level:
            self._key = self._next = None
        state = self._state(view)
        if state is not _State.UNCHANGED and not self._settings.fast:
            task = replace(task, reused=replace(task.reused, noise=None))
        updates_camera, key = (
            self._credit >= self._interval * (1 if is_clearer or self._is_new(view) else _AT_ONCE),
            self._key,
        )
        is_stale = (
            state is _State.CARRIED and key is not None and (key.age >= self._lifetime or not has_moved)
        )
        if state is _State.FITTED or (self._next is None and (updates_camera or is_stale)):
            aligned = checked_and_aligned(task.frame, self._settings, task.reused)
            task = replace(task, frame=aligned)
            self._next = (
                None if aligned.is_damaged else self._begun(aligned, task.reused, view, updates_camera)
            )
        if state is _State.FITTED and self._next:
            in_one_go(self._next.work)
            self._key, self._next, state = self._next, None, _State.UNCHANGED
        return self._with_reused(task, view, state)

    def _seen(self, frame: Capture) -> tuple[Task, View | DepthView]:
        """Estimate the frame's noise and check it against the last frame. Give its task and coarse view."""
        reused = Reused(self._camera.camera, pattern_m=self._pattern.pattern_m)
        if frame.depth_image is not None:
            depth_noise = self._key.reused.depth_noise if self._key and self._settings.fast else None
            aligned = checked_and_aligned(frame, self._settings, replace(reused, depth_noise=depth_noise))
            assert aligned.ranges is not None
            return Task(
                self._depth_noise.checked(aligned, depths := DepthView.of(aligned.ranges)), reused
            ), depths
        reused = replace(reused, noise=(noise := self._noise.noise_for(frame)))
        frame, view, late = self._grouping.checked(frame, View.of(frame, noise))
        return Task(
            checked_and_aligned(frame, self._settings, reused).with_finding(late) if late else frame, reused
        ), view

    def _follow(self, frame: Capture, view: Any) -> bool:
        """Move the keyframes with the view, or drop them at a cut. Returns whether the view has moved."""
        last, moved, self._last = self._last, _changed(view, self._last, _CHANGED), view
        match = Match(ZERO_FLOW, float(moved is None))
        if moved is not None and moved.mean() > _MOST_CHANGED:
            match = view.matched(last, self._velocity)
            if self._history is None and self._settings.self_calibrate == "auto":
                # If most cells have changed, the camera has moved, also where a plain wall does not show it.
                self._pattern.add(frame, box_sum(moved | (moved.mean() > 0.5), 1))
        self._velocity = match.flow
        if match.new_share >= _NEW:
            self._key, self._next, self._velocity = None, None, ZERO_FLOW
        for key in filter(None, (self._key, self._next)):
            key.flow, key.age = key.flow + match.flow, key.age + (key is self._key)
        return _share(moved) > _MOST_CHANGED

    def _state(self, view: View | DepthView) -> _State:
        if self._key is None or (correction := self._key.reused.correction) is None:
            return _State.FITTED
        # A running mean shows the multipath and the wraps better than a keyframe does.
        if self._history and not self._settings.fast:
            return _State.ALONE
        if _share(_changed(view, self._key.view, _CHANGED)) <= _MOST_CHANGED:
            return _State.UNCHANGED
        # A reflector's halo does not follow the scene.
        return (
            _State.ALONE if correction.halo and np.any(correction.halo.effects[0].values) else _State.CARRIED
        )

    def _is_new(self, view: View | DepthView) -> bool:
        """Whether the view differs much from the one that last updated the camera estimate."""
        return _share(_changed(view, self._camera_view, _OTHER)) >= _NEW

    def _with_reused(self, task: Task, view: View | DepthView, state: _State) -> Task:
        """Add to the task whatever of the keyframe's estimates holds in this state."""
        key = self._key
        if key is None or key.reused.correction is None or state in (_State.FITTED, _State.ALONE):
            return task
        from_key = replace(key.reused, noise=task.reused.noise, pattern_m=task.reused.pattern_m)
        if state is _State.CARRIED:
            return Task(
                task.frame, replace(from_key, correction=key.reused.correction.carried(key.flow), wraps=None)
            )
        if _share(_changed(view, key.view, _CHANGED)):
            return Task(task.frame, replace(from_key, wraps=None))
        # What has not moved since the keyframe has not moved within a frame either.
        return Task(
            AlignedFrame(task.frame) if key.is_static and isinstance(task.frame, Capture) else task.frame,
            from_key,
        )

    def _begun(
        self, aligned: AlignedFrame, reused: Reused, view: View | DepthView, updates_camera: bool
    ) -> _Keyframe:
        """Make a keyframe whose fit has yet to run."""
        require_memory(self._backend, aligned.capture, "auto", 1)
        key = _Keyframe(view, reused, not aligned.findings)
        key.work = self._work(key, aligned, updates_camera or self._camera.camera is None)
        return key

    def _work(self, key: _Keyframe, aligned: AlignedFrame, updates_camera: bool) -> Slices[None]:
        """Fit a keyframe, yielding between slices. If the fit fails, the keyframe has no correction."""
        job, frame = plain_job(self._backend, aligned, self._settings, key.reused), aligned.capture
        if updates_camera:
            fitting = yield from self._camera.updated(job, frame, self._is_new(key.view))
        else:
            fitting = yield from Fitting(job, frame, self._camera.camera, False).run_or_refit()
        if fitting.fit is None and self._camera.camera is None:
            return
        if updates_camera:
            self._camera_view, self._credit = key.view, self._credit - self._interval
        yield True
        corrected, correction = fitting.removed()
        key.reused = replace(key.reused, correction=correction)
        if isinstance(signal := job.signal, Ranges):
            key.reused = replace(key.reused, depth_noise=signal.law)
            return
        key.reused = replace(key.reused, agreement=Agreement(signal.gains, signal.mismatch), unit=signal.unit)
        if self._settings.fast and not self._history:
            yield True
            wraps, shared = wraps_and_noise(corrected)
            key.reused = replace(key.reused, wraps=None if aligned.findings else wraps, shared_m2=shared)


def _changed(view: View | DepthView, earlier: View | DepthView | None, share: float) -> np.ndarray | None:
    """Find the cells that differ by this share; None if the views cannot be compared."""
    if earlier is None or earlier.layout != view.layout:
        return None
    return view.changed_cells(earlier, share)  # type: ignore[arg-type]


def _share(cells: np.ndarray | None) -> float:
    return 1.0 if cells is None else float(cells.mean())


def is_blank(frame: Capture) -> bool:
    """Whether a frame has no depth, or no pixel changes from step to step, as in a dropped frame."""
    if (image := frame.depth_image) is not None:
        return bool(np.isnan(image.depth_m[_SPARSE_GRID]).all() and np.isnan(image.depth_m).all())
    sparse, ceiling = frame.samples[_SPARSE_GRID], frame.saturation_level
    low, high = sparse.min(axis=1), sparse.max(axis=1)
    if ((-np.inf < low) & (low < high) & (high < (np.inf if ceiling is None else ceiling))).any():
        return False
    samples = frame.usable_samples()
    return not (np.fmax.reduce(samples, axis=1) > np.fmin.reduce(samples, axis=1)).any()
