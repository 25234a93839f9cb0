"""Running a sequence: its frames go into a checkpoint, which is then written out as the result file."""

import json
import shutil
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._checkpoint import Checkpoint
from tofrecon.io.results import read_result
from tofrecon.model import Result, Status
from tofrecon.model.result import IMAGE_TYPES
from tofrecon.reconstruction._job import Progress
from tofrecon.reconstruction._video import Task, Video
from tofrecon.recording._fingerprint import fingerprint
from tofrecon.recording._frames import Frame, Frames
from tofrecon.recording._pool import Pool
from tofrecon.recording._summary import Tally
from tofrecon.recording._task import checked, prepare

_IDENTITY = "job_sha256"
_BYTES_PER_PIXEL = sum(np.dtype(dtype).itemsize for dtype in IMAGE_TYPES.values())


class SequenceRun:
    """Fills a checkpoint with frames, then writes them out. A resumed run retries the bad ones.

    Args:
        settings: keyword arguments of `reconstruct`.
        job: all that decides the result besides the frames, as JSON holds it.

    Attributes:
        resumed: how many frames are kept from an earlier run.
    """

    def __init__(
        self, frames: Frames, settings: Mapping[str, Any], job: Mapping[str, Any], checkpoint: Checkpoint
    ) -> None:
        self._frames, self._job, self._checkpoint = frames, job, checkpoint
        self._settings, self.resumed = settings, len(checkpoint)
        self._bad: dict[int, tuple[str, Frame]] = {}

    def is_published(self) -> bool:
        """Whether the output already is the result of this very job on these very frames."""
        if len(self._checkpoint):
            return False
        try:
            stored = read_result(self._checkpoint.output, 0).parameters[_IDENTITY]
        except (InputError, KeyError):
            return False
        sources = (self._frames.read(at).fingerprint for at in range(len(self._frames)))
        return bool(stored == _identity(self._job, sources))

    def start(self, resume: bool) -> None:
        """Make certain that the frames that are finished already belong to this job."""
        checkpoint, finished = self._checkpoint, len(self._checkpoint)
        if not finished:
            checkpoint.begin(self._job, len(self._frames))
            return
        if not resume:
            raise InputError(
                f"{checkpoint.folder} holds {finished} finished frame{'s' * (finished > 1)} of an earlier "
                "run; add --resume to continue it, or --restart to discard it"
            )
        if change := self._change():
            raise InputError(f"cannot resume: {change}; undo that, or start again with --restart")

    def warn_if_cramped(self, result_pixels: int) -> None:
        """Warn now, rather than fail after hours, if the disk cannot hold the result."""
        needed = (len(self._frames) - len(self._checkpoint)) * result_pixels * _BYTES_PER_PIXEL
        free = shutil.disk_usage(self._checkpoint.folder).free
        if needed > free:
            warnings.warn(
                f"this run needs {needed / 1e6:,.1f} MB more on the output's disk, "
                f"but only {free / 1e6:,.1f} MB are free; make room before it fills up",
                stacklevel=1,
            )

    def finish(
        self, pool: AbstractContextManager[Pool], parameters: Mapping[str, Any], progress: Progress
    ) -> Tally:
        """Reconstruct the other frames. The result records `parameters` and all that its frames agree on."""
        try:
            with pool as opened:
                self._fill(opened, progress)
            return self._publish(parameters)
        except BaseException as error:
            if finished := len(self._checkpoint):
                kept = f"{finished} of {len(self._frames)} frames are safe in {self._checkpoint.folder}"
                error.add_note(f"{kept}, and --resume continues from there")
            raise

    def _fill(self, pool: Pool, progress: Progress) -> None:
        checkpoint, total = self._checkpoint, len(self._frames)
        progress(len(checkpoint), total)
        for frame, outcome in pool.outcomes(self._unfinished()):
            if isinstance(outcome, Result):
                parameters = {**outcome.parameters, **_origin(frame)}
                source = f"{frame.fingerprint}:{frame.past}"
                checkpoint.save(frame.position, source, replace(outcome, parameters=parameters))
            else:
                problems = frame.problems | dict.fromkeys(frame.sources, outcome)
                emptied = replace(frame, capture=None, sources=[], problems=problems)
                self._bad[frame.position] = frame.fingerprint, emptied
            progress(len(checkpoint) + len(self._bad), total)

    def _unfinished(self) -> Iterator[tuple[Frame, Task | str]]:
        """Yield the unfinished frames with their tasks, replaying finished ones that they depend on.

        One whose past has changed, because an earlier frame has been repaired, counts as unfinished.
        """
        checkpoint, video, past = (
            self._checkpoint,
            Video(checked(self._settings), self._settings["device"]),
            "",
        )
        for position in range(len(self._frames)):
            source = checkpoint.source(position)
            finished = source is not None and source.partition(":")[2] == past
            if source is not None and not finished:
                checkpoint.forget(position)
                self.resumed -= 1
            if finished and not video.links_frames:
                continue
            frame = replace(self._frames.read(position), past=past)
            task: Task | str = "none of its input frames is usable"
            if frame.capture is None:
                video.skip()
            else:
                task = prepare(video, frame.capture, self._settings)
                past = fingerprint((past, frame.fingerprint)) if video.links_frames else past
            if not finished:
                yield frame, task

    def _own_source(self, position: int) -> str | None:
        """The fingerprint of a finished frame's own input."""
        source = self._checkpoint.source(position)
        return source and source.partition(":")[0]

    def _publish(self, parameters: Mapping[str, Any]) -> Tally:
        checkpoint, positions = self._checkpoint, range(len(self._frames))
        good = next((at for at in positions if at not in self._bad), None)
        if good is None:
            index, why = next(iter(self._bad[0][1].problems.items()))
            raise InputError(f"no frame is usable, so check the recording; frame {index}: {why}")
        sources = (self._bad[at][0] if at in self._bad else self._own_source(at) for at in positions)
        shared = {**_common(checkpoint.parameters()), **parameters, _IDENTITY: _identity(self._job, sources)}
        template, tally = checkpoint.load(good), Tally()
        for at, (_, frame) in self._bad.items():
            checkpoint.place(at, _flagged(template, frame))
        results = (
            tally.counted(_flagged(template, self._bad[at][1]) if at in self._bad else checkpoint.load(at))
            for at in positions
        )
        checkpoint.publish(results, shared)
        return tally

    def _change(self) -> str | None:
        earlier = self._checkpoint.job()
        for name, value in self._job.items():
            if earlier.get(name) != value:
                return f"{name} was {json.dumps(earlier.get(name))}, and is now {json.dumps(value)}"
        for position in range(len(self._frames)):
            source = self._own_source(position)
            if source is not None and source != self._frames.read(position).fingerprint:
                return f"the input of finished frame {position} has changed"
        return None


def _identity(job: Mapping[str, Any], sources: Iterable[str | None]) -> str:
    identity = json.dumps(dict(job), sort_keys=True)
    for source in sources:
        identity = fingerprint((identity, source))
    return identity


def _origin(frame: Frame) -> dict[str, Any]:
    problems = {"bad_frames": dict(sorted(frame.problems.items()))} if frame.problems else {}
    return {"source_frames": frame.sources, **problems}


def _common(parameters: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """The entries that all frames agree on. Where a frame came from is always its own."""
    each = iter(parameters)
    common = {
        name: value for name, value in next(each).items() if name not in ("source_frames", "bad_frames")
    }
    for own in each:
        common = {name: value for name, value in common.items() if (name, value) in own.items()}
    return common


def _flagged(template: Result, frame: Frame) -> Result:
    """A result without any valid pixel, shaped like `template`."""
    fills = {
        "depth": np.nan,
        "amplitude": 0,
        "confidence": 0,
        "status": Status.BAD_FRAME,
        "uncertainty_m": np.nan,
    }
    images: dict[str, Any] = {
        name: np.full_like(getattr(template, name), fill) for name, fill in fills.items()
    }
    return replace(template, parameters=_origin(frame), timestamps_s=frame.timestamp_s, **images)
