"""The options that `reconstruct` and `compare` share."""

import argparse
from pathlib import Path
from typing import Any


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
        help="remove indirect light as far as the frequencies show it (auto), assume it (on), or leave it in",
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
