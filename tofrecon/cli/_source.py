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
        "--sensor",
        metavar="NAME",
        help="arducam, arducam-vga, espros, kinect-v2, melexis, pmd, sony (its sign is unverified), or a "
        ".toml profile",
    )


def open_source(path: str | Sequence[str], args: argparse.Namespace) -> "Recording":
    """The capture or foreign recording at `path`, for a `with` block."""
    from tofrecon.io import open_recording

    return open_recording(path, sensor=args.sensor, frequencies=args.frequencies)


def print_caution(args: argparse.Namespace) -> None:
    """Pass on what the sensor profile, if one was used, wants its users to know."""
    if not getattr(args, "sensor", None):
        return
    from tofrecon.io import read_profile
    from tofrecon.io._text import printable

    if caution := read_profile(args.sensor).caution:
        print(f"note: {printable(caution)}")
