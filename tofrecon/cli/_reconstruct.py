"""`tofrecon reconstruct`."""

import argparse
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from tofrecon.cli._progress import progress_bar
from tofrecon.cli._settings import add_method_arguments, method_from
from tofrecon.cli._source import add_source_arguments
from tofrecon.errors import InputError

if TYPE_CHECKING:
    from tofrecon.recording import RecordingSummary

DESCRIPTION = """Compute radial depth, amplitude, uncertainty and status from raw samples or depth images.

A recording, or several files, streams frame by frame. Its finished frames are kept in
RESULT.h5.partial until the result is whole, so that --resume can continue after any stop."""
EXAMPLE = """tofrecon reconstruct capture.h5 -o result.h5 --upsample 2
  tofrecon reconstruct part1.h5 part2.h5 -o result.h5 --frames 100:500 --resume"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("captures", nargs="+", type=Path, metavar="CAPTURE.h5", help="captures or a vendor's files, in order")
    add("-o", "--output", type=Path, required=True, metavar="RESULT.h5", help="the file to write")
    add_method_arguments(parser)

    add = parser.add_argument_group("recordings").add_argument
    add("--frames", type=_frames, metavar="N|START:STOP[:STEP]", help="one frame or a Python slice, from 0")
    add("--average", type=int, default=1, metavar="N", help="merge every N frames of a static scene into one")
    add("--resume", action="store_true", help="continue a stopped run from its finished frames")
    add("--restart", action="store_true", help="discard a stopped run's finished frames")
    add("--scheduler", metavar="ADDRESS", help="spread the frames over this Dask cluster")
    add("--workers", type=int, metavar="N", help="start a Dask cluster of N processes on this machine")
    add_source_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tofrecon.recording import reconstruct_recording

    try:
        with progress_bar("reconstruct") as progress:
            written = reconstruct_recording(
                args.captures,
                args.output,
                sensor=args.sensor,
                frequencies=args.frequencies,
                frames=args.frames,
                average=args.average,
                calibration=args.calibration,
                resume=args.resume,
                restart=args.restart,
                scheduler=args.scheduler,
                workers=args.workers,
                progress=progress,
                **method_from(args),
            )
    except BaseException as error:
        # They say which frames are safe. `main` shows these kinds of error without their notes.
        if isinstance(error, InputError | OSError | MemoryError | KeyboardInterrupt):
            for note in getattr(error, "__notes__", ()):
                print(f"tofrecon: {note}", file=sys.stderr)
        raise
    print(_report(written, args.frames))


def _frames(text: str) -> int | slice:
    try:
        if ":" not in text:
            return int(text)
        return slice(*(int(part) if part.strip() else None for part in text.split(":")))
    except (TypeError, ValueError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a frame such as 7 nor a range such as 10:20"
        ) from None


def _report(written: "RecordingSummary", chosen: int | slice | None) -> str:
    from tofrecon.io import read_result

    *count, height, width = written.shape
    what = f"{'Z' if read_result(written.path, 0).depth_is_z else 'radial'} depth of {width}×{height} pixels"
    if count:
        what += f" in {count[0]} frame{'s' * (count[0] > 1)}"
        what += f" ({written.resumed_frames} from an earlier run)" * bool(written.resumed_frames)
    elif isinstance(chosen, int):
        what += f" for frame {chosen}"
    (near, far), period = written.depth_range_m, written.unambiguous_range_m
    searched = f"\nsearched {near:.4g} to {far:.4g} m; the unambiguous range is {period:.4g} m"
    return (
        f"wrote {written.path}: {what}, {written.valid_share:.1%} valid" + searched * math.isfinite(period)
    ) + "".join(f"\n{note}" for note in written.notes)
