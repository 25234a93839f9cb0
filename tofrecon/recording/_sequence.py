"""A sequence on its way from a checkpoint to a result file."""

import json
import shutil
import warnings
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._checkpoint import Checkpoint
from tofrecon.io.results import read_result, write_result_frames
from tofrecon.model import Result, Status
from tofrecon.model.result import IMAGE_TYPES
from tofrecon.reconstruction._job import Progress
from tofrecon.recording._fingerprint import fingerprint
from tofrecon.recording._frames import Frame, Frames
from tofrecon.recording._pool import Pool

_IDENTITY = "job_sha256"
_BYTES_PER_PIXEL = sum(np.dtype(dtype).itemsize for dtype in IMAGE_TYPES.values())


class SequenceRun:
    """Fills a checkpoint with frames, then writes them out. A resumed run retries the bad ones.

    Args:
        job: all that decides the result besides the frames, as JSON holds it.
    """

    def __init__(self, frames: Frames, job: Mapping[str, Any], checkpoint: Checkpoint) -> None:
        self._frames, self._job, self._checkpoint = frames, job, checkpoint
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

    def start(self, resume: bool) -> int:
        """The number of frames that are finished already, once it is certain that they belong to this job."""
        checkpoint, finished = self._checkpoint, len(self._checkpoint)
        if not finished:
            checkpoint.begin(self._job)
            return 0
        if not resume:
            raise InputError(
                f"{checkpoint.folder} holds {finished} finished frame{'s' * (finished > 1)} of an earlier "
                "run; add --resume to continue it, or --restart to discard it"
            )
        if change := self._change():
            raise InputError(f"cannot resume: {change}; undo that, or start again with --restart")
        return finished

    def warn_if_cramped(self, result_pixels: int) -> None:
        """Say so now, rather than after hours, if the disk cannot hold the checkpoint and the result."""
        needed = (2 * len(self._frames) - len(self._checkpoint)) * result_pixels * _BYTES_PER_PIXEL
        free = shutil.disk_usage(self._checkpoint.folder).free
        if needed > free:
            warnings.warn(
                f"this run needs {needed / 1e6:,.1f} MB more on the output's disk, "
                f"but only {free / 1e6:,.1f} MB are free; make room before it fills up",
                stacklevel=1,
            )

    def finish(
        self, pool: AbstractContextManager[Pool], parameters: Mapping[str, Any], progress: Progress
    ) -> None:
        """Reconstruct the other frames. The result records `parameters` and all that its frames agree on."""
        try:
            with pool as opened:
                self._fill(opened, progress)
            self._publish(parameters)
        except BaseException as error:
            if finished := len(self._checkpoint):
                kept = f"{finished} of {len(self._frames)} frames are safe in {self._checkpoint.folder}"
                error.add_note(f"{kept}, and --resume continues from there")
            raise

    def _fill(self, pool: Pool, progress: Progress) -> None:
        checkpoint, total, done = self._checkpoint, len(self._frames), len(self._checkpoint)
        progress(done, total)
        missing = (self._frames.read(at) for at in range(total) if checkpoint.source(at) is None)
        for frame, outcome in pool.outcomes(missing):
            if isinstance(outcome, Result):
                parameters = {**outcome.parameters, **_origin(frame)}
                checkpoint.save(frame.position, frame.fingerprint, replace(outcome, parameters=parameters))
            else:
                problems = frame.problems | dict.fromkeys(frame.sources, str(outcome))
                emptied = replace(frame, capture=None, sources=[], problems=problems)
                self._bad[frame.position] = frame.fingerprint, emptied
            done += 1
            progress(done, total)

    def _publish(self, parameters: Mapping[str, Any]) -> None:
        checkpoint, positions = self._checkpoint, range(len(self._frames))
        good = next((at for at in positions if at not in self._bad), None)
        if good is None:
            index, why = next(iter(self._bad[0][1].problems.items()))
            raise InputError(f"no frame is usable, so check the recording; frame {index}: {why}")
        sources = (self._bad[at][0] if at in self._bad else checkpoint.source(at) for at in positions)
        shared = {**_common(checkpoint.parameters()), **parameters, _IDENTITY: _identity(self._job, sources)}
        template = checkpoint.load(good)
        results = (
            _flagged(template, self._bad[at][1]) if at in self._bad else checkpoint.load(at)
            for at in positions
        )
        write_result_frames(results, checkpoint.staged, count=len(positions), parameters=shared)
        checkpoint.publish()

    def _change(self) -> str | None:
        earlier = self._checkpoint.job()
        for name, value in self._job.items():
            if earlier.get(name) != value:
                return f"{name} was {json.dumps(earlier.get(name))}, and is now {json.dumps(value)}"
        for position in range(len(self._frames)):
            source = self._checkpoint.source(position)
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
