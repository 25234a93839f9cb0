"""The options for motion within a frame."""

import argparse


def add_motion_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("motion")
    group.add_argument(
        "--motion",
        choices=("auto", "off"),
        default="auto",
        help="align the exposures of what moved during a frame (default: auto)",
    )
    group.add_argument(
        "--exposure-times",
        type=float,
        nargs="+",
        metavar="T",
        help="when each stored image of a frame was taken (default: evenly, in the stored order)",
    )
    return group
