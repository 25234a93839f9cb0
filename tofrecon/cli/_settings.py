"""The options that `reconstruct` shares with `compare` and `ros`."""

import argparse
from pathlib import Path
from typing import Any

from tofrecon.cli._motion import add_motion_arguments


def add_settings_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--upsample",
        type=int,
        metavar="S",
        help="output pixels per sensor pixel and side (default: the capture's, or 1)",
    )
    add("--smoothness", type=float, default=1.0, help="scales the automatic regularization (default: 1)")
    add("--alpha", type=float, metavar="A", help="TV weight of the method 'paper' (default: from the noise)")
    add(
        "--depth-range",
        type=float,
        nargs=2,
        metavar=("NEAR", "FAR"),
        help="metres to search (default: the capture's, or 0 to the unambiguous range, at most 20)",
    )
    add("--calibration", type=Path, metavar="CAL.h5", help="a file from `tofrecon calibrate`")
    add(
        "--multipath",
        choices=("auto", "on", "off"),
        default="auto",
        help="remove indirect light as far as the data show it (auto), assume it (on), or leave it in",
    )
    add(
        "--self-calibrate",
        choices=("auto", "off"),
        default="auto",
        help="estimate the offsets, waveform, glare and blur that are not stated (default: auto)",
    )
    add("--device", choices=("auto", "cpu", "cuda"), default="auto", help="default: a GPU if one works")


def settings_from(args: argparse.Namespace) -> dict[str, Any]:
    """Keyword arguments for `reconstruct`."""
    return {
        "upsample": args.upsample,
        "depth_range_m": args.depth_range and tuple(args.depth_range),
        "alpha": args.alpha,
        "smoothness": args.smoothness,
        "device": args.device,
        "multipath": args.multipath,
        "self_calibrate": args.self_calibrate,
    }


def add_method_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the settings, and the options of a command that runs one method on a sequence of frames."""
    add = parser.add_argument
    add("--method", default="auto", help="auto (the default), paper, closed-form, matched or filtered")
    add("--fast", action="store_true", help="the default method at a live rate, for a somewhat larger error")
    add(
        "--penalty",
        default="tv",
        help="of the method 'paper': tv (the default), quadratic, huber or charbonnier",
    )
    add_settings_arguments(parser)

    add = add_motion_arguments(parser).add_argument
    add("--temporal", action="store_true", help="less noise from earlier frames, following what moves")


def method_from(args: argparse.Namespace) -> dict[str, Any]:
    """Keyword arguments for a `Stream` or a recording."""
    names = "method", "fast", "penalty", "motion", "exposure_times", "temporal"
    return settings_from(args) | {name: getattr(args, name) for name in names}
