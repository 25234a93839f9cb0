"""`tofrecon compare`."""

import argparse
import os
import sys
from itertools import count
from pathlib import Path
from typing import Any

from tofrecon.cli._motion import add_motion_arguments
from tofrecon.cli._progress import progress_bar
from tofrecon.cli._scores import scores_text
from tofrecon.cli._settings import add_settings_arguments, settings_from
from tofrecon.cli._source import add_source_arguments
from tofrecon.errors import InputError

DESCRIPTION = """Run the methods on one frame. Write a table, figures, each result and an offline HTML report.

With ground truth the methods are scored by their errors, and without it by their data residuals.
Several captures are compared each on its own, with a summary and a page that leads to their reports."""
EXAMPLE = """tofrecon compare capture.h5 -o comparison --methods closed-form filtered auto
  tofrecon compare set/*.h5 -o comparison --with mine=my_depths/"""

_PASSED_ON = (
    *("methods", "frame", "fast", "motion", "exposure_times", "sensor", "frequencies", "calibration"),
    *("others_z", "others_unit_m", "others_dataset"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "captures",
        type=Path,
        nargs="+",
        metavar="CAPTURE.h5",
        help="captures, a folder of them, or vendors' files",
    )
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
    add = parser.add_argument_group("other programs' depths").add_argument
    add(
        "--with",
        dest="others",
        type=_named_path,
        action="append",
        default=[],
        metavar="NAME=PATH",
        help="a depth file, or a folder with one for each capture under its name; radial metres; repeatable",
    )
    add("--with-z", dest="others_z", action="store_true", help="they hold Z, along the optical axis")
    add(
        "--with-unit",
        dest="others_unit_m",
        type=float,
        metavar="M",
        help="their unit (default: 1 for floats, 0.001 for integers)",
    )
    add("--with-dataset", dest="others_dataset", metavar="NAME", help="the array, in files that have several")
    add_motion_arguments(parser)
    add_source_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tofrecon.evaluation._sets.names import named_captures

    others = dict(args.others)
    if len(others) < len(args.others):
        raise InputError("two of --with have the same name; give each its own")
    options = settings_from(args) | {name: getattr(args, name) for name in _PASSED_ON}
    captures = named_captures(args.captures)
    (_one if len(captures) == 1 else _many)(captures, others, args.output, options)


def _one(captures: dict[str, Path], others: dict[str, str], folder: Path, options: dict[str, Any]) -> None:
    from tofrecon.evaluation._capture_file import compare_file
    from tofrecon.evaluation._sets.names import other_files
    from tofrecon.evaluation.output import REPORT

    ((name, path),) = captures.items()
    files = other_files(others, [name])[name]
    with progress_bar("compare") as progress:
        comparison, title = compare_file(path, folder, name, files, progress=progress, **options)
    print(f"{title}\n\n{scores_text(comparison)}")
    if comparison.capture.ground_truth_m is None:
        print("there is no ground truth; a low residual means a close fit to the samples, noise included")
    print(f"report: {folder / REPORT} (open it in a browser), beside the figures, metrics and results")


def _many(captures: dict[str, Path], others: dict[str, str], folder: Path, options: dict[str, Any]) -> None:
    from tofrecon.evaluation import CaptureScores, compare_set
    from tofrecon.evaluation._sets.names import INDEX
    from tofrecon.evaluation._sets.scores import summary_note
    from tofrecon.io._text import printable

    numbers = count(1)

    def log(capture: CaptureScores) -> None:
        # A terminal has the bar instead.
        if not sys.stderr.isatty():
            outcome = "done" if capture.methods else "failed"
            print(f"{next(numbers)}/{len(captures)} {printable(capture.name)}: {outcome}", flush=True)

    with progress_bar(f"compare {len(captures)} captures") as progress:
        paths = list(captures.values())
        scores = compare_set(paths, folder, others=others, progress=progress, finished=log, **options)
    print(f"\n{scores.table()}\n\n{summary_note(scores)}")
    print(f"page: {folder / INDEX} (open it in a browser), beside scores.csv and each capture's folder")


def _named_path(text: str) -> tuple[str, str]:
    name, _, path = text.partition("=")
    if not name or not path:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=PATH, such as mine=depth.npy")
    # Not every shell expands a tilde after the equals sign.
    return name, os.path.expanduser(path)  # noqa: PTH111
