"""The entry point: check the options, then run one frame or a sequence."""

import json
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tofrecon._version import __version__
from tofrecon.errors import DataWarning, InputError
from tofrecon.io import SensorProfile, open_recording
from tofrecon.io._checkpoint import Checkpoint
from tofrecon.io._files import PathLike, check_hdf5_output, check_output
from tofrecon.io._foreign.readers.sources import find_files
from tofrecon.io._foreign.settings.frequencies import Frequencies
from tofrecon.io.calibrations import calibration_identity, read_calibration
from tofrecon.io.results import read_result_frames, write_result
from tofrecon.reconstruction import reconstruct
from tofrecon.reconstruction._job import Progress
from tofrecon.reconstruction._settings import Settings
from tofrecon.recording._cluster import cluster_pool
from tofrecon.recording._frames import Frames
from tofrecon.recording._inputs import Inputs
from tofrecon.recording._pool import thread_pool
from tofrecon.recording._sequence import SequenceRun
from tofrecon.recording._summary import RecordingSummary, Tally

# A message names at most so many bad frames.
_LISTED_BAD_FRAMES = 5


def reconstruct_recording(
    inputs: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    sensor: PathLike | SensorProfile | None = None,
    frequencies: Frequencies | None = None,
    frames: int | slice | None = None,
    average: int = 1,
    calibration: PathLike | None = None,
    method: str = "auto",
    upsample: int | None = None,
    depth_range_m: tuple[float, float] | None = None,
    alpha: float | None = None,
    smoothness: float = 1.0,
    device: str = "auto",
    resume: bool = False,
    restart: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
    multipath: str = "auto",
    self_calibrate: str = "auto",
    motion: str = "auto",
    exposure_times: ArrayLike | None = None,
    temporal: bool = False,
    fast: bool = False,
    penalty: str = "tv",
) -> RecordingSummary:
    """Reconstruct capture files into one result file, in memory that does not grow with their length.

    Each frame's result is that of a `Stream`; resuming or distributing a job does not change it.
    Finished frames are kept in the folder `<output>.partial` until the result is whole. A frame that cannot
    be read or reconstructed is flagged `Status.BAD_FRAME`, with a warning.

    Args:
        inputs: a file, a folder, a wildcard pattern, or a list of them; their frames are numbered through.
        sensor, frequencies: for a vendor's files, as for `open_recording`.
        frames: an index gives a single frame's result, and a slice a sequence; all frames by default.
        average: merge the samples of this many consecutive chosen frames, for a static scene.
        calibration: a calibration file, applied to each frame.
        resume: keep the frames that an earlier run of the same job finished.
        restart: discard them. With neither option, finished frames make this an error.
        scheduler: the address of a Dask scheduler whose workers reconstruct the frames.
        workers: start this many Dask worker processes here. A script needs a `__main__` guard for that.
        progress: called with the frames done and their total; for a single frame, as by `reconstruct`.

    The other arguments are those of `reconstruct`.
    """
    check_hdf5_output(output)
    paths = find_files(inputs)
    output = check_output(
        output, [*paths, calibration, None if isinstance(sensor, SensorProfile) else sensor]
    )
    _check_options(average, resume, restart, scheduler, workers)
    calibrated = None if calibration is None else read_calibration(calibration)
    provenance: dict[str, Any] = {} if calibration is None else calibration_identity(calibration)
    settings: dict[str, Any] = asdict(Settings.among(locals())) | {"device": device}
    opener = partial(open_recording, sensor=sensor, frequencies=frequencies)
    with Inputs(paths, opener, alike=average > 1 or temporal) as files:
        source, header = Frames(files, frames, average, calibrated), files.header
        # A depth camera has unwrapped its phases itself.
        described = (
            output,
            source.is_sequence,
            math.inf if header.depth_image else header.sensor.unambiguous_range_m,
        )
        if not source.is_sequence:
            result = reconstruct(source.only(), progress=progress, **settings)
            provenance |= {"source_frames": list(source.chosen)} if files.is_sequence else {}
            write_result(replace(result, parameters={**result.parameters, **provenance}), output)
            return Tally([result]).summary(*described, resumed=0)

        pixels = math.prod(header.shape) * (upsample or header.upsample) ** 2
        local = scheduler is None and workers is None
        pool = thread_pool(settings, pixels) if local else cluster_pool(settings, scheduler, workers)
        provenance |= {"frames": _slice_text(source.chosen), "average": int(average)}
        with Checkpoint(output, discard=restart) as checkpoint:
            run = SequenceRun(source, settings, _describe_job(settings, provenance), checkpoint)
            if resume and run.is_published():
                tally, resumed = Tally(read_result_frames(output)), len(source)
            else:
                run.start(resume)
                run.warn_if_cramped(pixels)
                tally = run.finish(pool, provenance, progress or (lambda done, total: None))
                resumed = run.resumed
    written = tally.summary(*described, resumed=resumed)
    _warn_of(written.bad_frames, average)
    tally.damage.warn()
    return written


def _check_options(
    average: int, resume: bool, restart: bool, scheduler: str | None, workers: int | None
) -> None:
    for name, value in ("average", average), ("workers", 1 if workers is None else workers):
        if not isinstance(value, int | np.integer) or value < 1:
            raise InputError(f"{name} is {value}; give a whole number of at least 1")
    if resume and restart:
        raise InputError("resume keeps the finished frames and restart discards them; choose one")
    if scheduler is not None and workers is not None:
        raise InputError("a scheduler has its own workers; give either its address or a number of workers")
    if scheduler is not None and not scheduler.strip():
        raise InputError("the scheduler's address is empty; give one such as tcp://HOST:8786")


def _slice_text(chosen: range) -> str:
    return f"{chosen[0]}:{chosen[-1] + 1}:{chosen.step}"


def _describe_job(settings: Mapping[str, Any], provenance: Mapping[str, Any]) -> dict[str, Any]:
    """All that decides a result besides its frames. Files may be moved and renamed."""
    job = {"program_version": __version__, **settings, "calibration_sha256": None, **provenance}
    job.pop("calibration", None)
    return dict(json.loads(json.dumps(job, default=lambda value: np.asarray(value).tolist())))


def _warn_of(bad_frames: Mapping[int, str], average: int) -> None:
    if not bad_frames:
        return
    count = len(bad_frames)
    lines = [f"{count} bad frame{'s' * (count > 1)} {'left out' if average > 1 else 'flagged'}"]
    lines += [f"frame {index}: {why}" for index, why in list(bad_frames.items())[:_LISTED_BAD_FRAMES]]
    lines += ["the result's frame_parameters name the others"] * (count > _LISTED_BAD_FRAMES)
    warnings.warn("\n  ".join(lines), DataWarning, stacklevel=3)
