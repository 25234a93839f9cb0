"""The options with which a command reads a vendor's raw data directly."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tofrecon.io.captures import Recording


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("raw data that are no tofrecon capture")
    group.add_argument(
        "--frequencies", nargs="+", metavar="F", help="in stored order, as 90MHz or 90e6 (default: as stored)"
    )
    group.add_argument(
        "--sensor", metavar="NAME", help="espros, melexis, sony, kinect-v2, or a .toml sensor profile"
    )


def open_source(path: str | Sequence[str], args: argparse.Namespace) -> "Recording":
    """The capture or foreign recording at `path`, for a `with` block."""
    from tofrecon.io import open_recording

    return open_recording(path, sensor=args.sensor, frequencies=args.frequencies)
