"""`tofrecon compare`."""

import argparse
from pathlib import Path

from tofrecon.cli._motion import add_motion_arguments
from tofrecon.cli._progress import progress_bar
from tofrecon.cli._scores import scores_text
from tofrecon.cli._settings import add_settings_arguments, settings_from
from tofrecon.cli._source import add_source_arguments, open_source
from tofrecon.errors import InputError

DESCRIPTION = """Run the methods on one frame. Write a table, figures, each result and an offline HTML report.

With ground truth the methods are scored by their errors, and without it by their data residuals."""
EXAMPLE = "tofrecon compare capture.h5 -o comparison --methods closed-form filtered auto"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("capture", type=Path, metavar="CAPTURE.h5", help="a capture or a vendor's file")
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder to write")
    add(
        "--methods",
        nargs="+",
        metavar="NAME",
        help="of closed-form, matched, highest-frequency, filtered, paper, auto (default: all these, the "
        "third only with several frequencies) and paper-from-truth; for a depth camera, the default is "
        "camera (its own depth), filtered and auto",
    )
    add("--frame", type=int, default=0, metavar="N", help="the frame of a recording (default: 0)")
    add_settings_arguments(parser)
    add("--fast", action="store_true", help="run the method 'auto' as at a live rate")
    add_motion_arguments(parser)
    add_source_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tofrecon.evaluation.comparison import ALL_RIVALS, compare, with_parameters
    from tofrecon.evaluation.output import check_comparison_folder, write_comparison
    from tofrecon.io import check_capture
    from tofrecon.io._foreign.readers.sources import find_files
    from tofrecon.io.calibrations import calibration_identity, read_calibration

    methods = args.methods or ALL_RIVALS
    check_comparison_folder(args.output, methods, [*find_files(args.capture), args.calibration])
    with open_source(args.capture, args) as source:
        if not -source.frame_count <= args.frame < source.frame_count:
            raise InputError(f"there is no frame {args.frame}; choose from 0 to {source.frame_count - 1}")
        capture = source.frame(args.frame)
        title = args.capture.name + (f", frame {args.frame}" if source.is_sequence else "")
        origin: dict[str, object] = {}
        if source.is_sequence:
            origin["source_frames"] = [args.frame % source.frame_count]
    if args.calibration:
        capture = read_calibration(args.calibration).apply(capture)
        origin |= calibration_identity(args.calibration)
    check_capture(capture)
    with progress_bar("compare") as progress:
        settings = settings_from(args) | {"motion": args.motion, "exposure_times": args.exposure_times}
        comparison = compare(capture, methods=args.methods, progress=progress, fast=args.fast, **settings)
    comparison = with_parameters(comparison, origin)
    report = write_comparison(comparison, args.output, title=title)
    print(f"{title}\n\n{scores_text(comparison)}")
    if comparison.capture.ground_truth_m is None:
        print("there is no ground truth; a low residual means a close fit to the samples, noise included")
    print(f"report: {report} (open it in a browser), beside the figures, metrics and results")
