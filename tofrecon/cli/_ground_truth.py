"""The options with which `import` adds a ground truth."""

import argparse
from typing import TYPE_CHECKING

from tofrecon.errors import InputError

if TYPE_CHECKING:
    from tofrecon.io import GroundTruth


def add_ground_truth_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the true depth, for `tofrecon compare`").add_argument
    add(
        "--ground-truth",
        action="append",
        metavar="FILE",
        help="radial metres: one image or one for each frame, also as a folder or a quoted pattern",
    )
    add("--ground-truth-z", action="store_true", help="it holds Z, along the optical axis; needs the lens")
    add("--ground-truth-unit", type=float, metavar="M", help="default: 1 for floats, 0.001 for integers")
    add("--ground-truth-dataset", metavar="NAME", help="the array, in a file that has several")


def ground_truth_from(args: argparse.Namespace) -> "GroundTruth | None":
    from tofrecon.io import GroundTruth

    unit, is_z, dataset = args.ground_truth_unit, args.ground_truth_z, args.ground_truth_dataset
    if args.ground_truth:
        return GroundTruth(args.ground_truth, unit_m=unit, is_z=is_z, dataset=dataset)
    if unit is not None or is_z or dataset:
        raise InputError("those options describe a ground truth; add --ground-truth FILE")
    return None
