"""`tofrecon import`."""

import argparse
from collections.abc import Collection
from typing import TYPE_CHECKING

from tofrecon.cli._ground_truth import add_ground_truth_arguments, ground_truth_from
from tofrecon.cli._progress import progress_bar
from tofrecon.cli._source import add_source_arguments
from tofrecon.errors import InputError

if TYPE_CHECKING:
    from tofrecon.io import SensorProfile

DESCRIPTION = """Convert raw data or a depth camera's images to a capture: HDF5 in any layout, MATLAB, npy,
npz, TIFF, PNG, PGM, PFM or CSV images, headerless dumps, ROS bags, and an Azure Kinect's .mkv.
`tofrecon info FILE` lists what a file holds and suggests options.

Several files or datasets are stacked in the order given; those of a folder or a quoted
pattern in natural order (2 before 10). Options take precedence over the --sensor profile."""
EXAMPLE = """tofrecon import raw.mat -o capture.h5 --dataset corr --axes hwnf --frequencies 90MHz 120MHz
  tofrecon import dump.raw -o capture.h5 --sensor sony --frequencies 100MHz
  tofrecon import z.png amplitude.png -o capture.h5 --components depth-amplitude --z
  tofrecon import robot.mcap -o capture.h5"""

# For each group of options: flag, number of values (0 for a switch), their names and help.
_OPTIONS: dict[str, list[tuple[str, int | str | None, str | tuple[str, ...], str]]] = {
    "where the values are": [
        ("dataset", "+", "PATH", "datasets, variables or a group; * is a wildcard (default: the largest)"),
        ("topics", "+", "TOPIC", "in ROS: depth or cloud, amplitude, CameraInfo (default: those that fit)"),
        (
            "driver",
            None,
            "NAME",
            "the ROS driver, such as ifm or adi (default: by the topics' names)",
        ),
        ("axes", None, "LETTERS", "t frame, f frequency, n step, h row, w column (default: [t][f]nhw)"),
        ("shape", "+", "SIZE", "of one frame of a headerless dump"),
        (
            "dtype",
            None,
            "TYPE",
            "of a dump, as int16, uint16be, float32, or MIPI's raw10 or raw12 (default: uint16)",
        ),
        ("header-bytes", None, "N", "bytes to skip at the start of a dump"),
        ("frame-header-bytes", None, "N", "bytes to skip before every frame of a dump"),
        ("row-bytes", None, "N", "the length of a dump's rows, if they are padded"),
        ("trailer-rows", None, "N", "rows to skip after every --shape of a dump"),
    ],
    "what to keep (Python slices, from 0)": [
        ("images", "+", "SLICE", "of a frame's images, such as 1: to drop a grey first one"),
        ("rows", None, "SLICE", "of each image, such as 2: to drop metadata"),
        ("columns", None, "SLICE", "of each image, such as 2:-2"),
        ("flip-rows", 0, "", "turn the images upside down"),
        ("flip-columns", 0, "", "mirror them"),
    ],
    "what they mean": [
        (
            "steps",
            "+",
            "DEG",
            "in stored order, or their number; / starts the next frequency's (default: even)",
        ),
        ("negate-steps", 0, "", "for a sensor of the opposite sign, whose near and far come out swapped"),
        ("phase-offsets", "+", "DEG", "what the sensor adds to each frequency's phase, also as 37.5MHz=-90"),
        (
            "components",
            None,
            "KIND",
            "steps (default), iq, iq-amplitude, phase-amplitude, phase, depth-amplitude, depth, "
            "xyz-amplitude or xyz; a pair may be in either order",
        ),
        (
            "phase-turn",
            None,
            "VALUE",
            "the stored phase of a whole turn, such as 360, or metres for a wrapped distance (default: 2 pi)",
        ),
        ("swap-bytes", 0, "", "for values that were saved in the wrong byte order"),
        ("shift", None, "BITS", "drop this many low bits of left-aligned values, or auto"),
        ("error-bit", None, "BIT", "the bit, from 0, that marks a sample as missing"),
        ("encoding", None, "NAME", "plain (default), or signed12, offset12, unsigned12, with any bits"),
        ("saturation-codes", "+", "CODE", "stored values that mean saturated"),
        ("invalid-codes", "+", "CODE", "stored values that mean missing"),
        ("saturation-level", None, "VALUE", "decoded values at or above it are saturated"),
    ],
    "the camera": [
        (
            "lens",
            None,
            "FILE",
            "OpenCV's, ROS's, Kalibr's or Azure's file, or a calibration, in place of the next two",
        ),
        ("intrinsics", 4, ("FX", "FY", "CX", "CY"), "in pixels"),
        ("distortion", "+", "K", "OpenCV's 4, 5, 8, 12 or 14 coefficients, from k1 k2 p1 p2 on"),
        ("depth-range", 2, ("NEAR", "FAR"), "the interval to search, in metres"),
    ],
    "for each frame (a dataset's name, or a number for each frame, for each file or for all)": [
        ("timestamps", "+", "S", "in seconds"),
        ("temperatures", "+", "C", "in degrees Celsius"),
        ("reference-distances", "+", "M", "of a calibration sweep: radial, in metres"),
        ("wall-distances", "+", "M", "of a calibration sweep: a wall's Z, in metres; needs intrinsics"),
    ],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="files, a folder, or a quoted pattern")
    parser.add_argument("-o", "--output", required=True, metavar="CAPTURE.h5", help="the capture to write")
    parser.add_argument("--save-profile", metavar="FILE.toml", help="also save the options, for --sensor")
    add_source_arguments(parser)
    add_profile_arguments(parser)
    add_ground_truth_arguments(parser)


def add_profile_arguments(parser: argparse.ArgumentParser, only: Collection[str] = ()) -> None:
    """Add the options for depth images, and all or `only` some of the other import options."""
    depth = parser.add_argument_group("depth images")
    kind = depth.add_mutually_exclusive_group()
    kind.add_argument("--z", action="store_const", const=True, help="they hold Z, along the optical axis")
    kind.add_argument(
        "--radial", action="store_const", const=False, dest="z", help="they hold the distance along each ray"
    )
    depth.add_argument(
        "--depth-unit", metavar="M", help="metres per count (default: 0.001 for integers, 1 for floats)"
    )
    depth.add_argument("--depth-offset", metavar="M", help="metres to add to every depth (default: 0)")
    for title, options in _OPTIONS.items():
        group = parser.add_argument_group(title)
        for flag, count, names, meaning in options:
            if only and flag not in only:
                continue
            if count == 0:
                group.add_argument(f"--{flag}", action=argparse.BooleanOptionalAction, help=meaning)
            else:
                action = "extend" if count == "+" else "store"
                group.add_argument(f"--{flag}", nargs=count, action=action, metavar=names, help=meaning)


def profile_from(args: argparse.Namespace) -> "SensorProfile":
    from tofrecon.io import SensorProfile, read_profile
    from tofrecon.io._foreign.settings.options import KEYS
    from tofrecon.io._foreign.settings.profile import overridden

    if args.lens and (args.intrinsics or args.distortion):
        raise InputError("--lens states the intrinsics and the distortion; give either it or them")
    profile = SensorProfile(**{field: getattr(args, key, None) for field, key in KEYS.items()})
    return overridden(read_profile(args.sensor), profile) if args.sensor else profile


def run(args: argparse.Namespace) -> None:
    from dataclasses import replace
    from pathlib import Path

    from tofrecon.io import CaptureFile, import_capture, write_profile
    from tofrecon.io._files import check_output
    from tofrecon.io._foreign.readers.sources import find_files
    from tofrecon.io.describe import describe

    profile = profile_from(args)
    paths, truth = find_files(args.files), ground_truth_from(args)
    check_output(args.output, [args.sensor])
    if args.save_profile and (
        check_output(
            args.save_profile, [*paths, args.sensor, args.lens, *(truth.paths if truth else [])]
        ).resolve()
        == Path(args.output).resolve()
    ):
        raise InputError("the profile and the capture would be the same file; choose two names")
    with progress_bar("import") as progress:
        import_capture(
            args.files, args.output, sensor=profile, lens=args.lens, ground_truth=truth, progress=progress
        )
    if args.save_profile:
        with CaptureFile(args.output) as written:
            lens = written.header().camera
        if args.lens and lens is not None:
            # With the lens in it, the profile repeats the import.
            (fx, _, cx), (_, fy, cy), _ = lens.matrix
            distortion = None if lens.distortion is None else lens.distortion.tolist()
            profile = replace(profile, intrinsics=(fx, fy, cx, cy), distortion=distortion)
        write_profile(profile, args.save_profile)
    if len(paths) > 1:
        names = [path.name for path in paths]
        print(f"read {len(names)} files:", *(names if len(names) <= 12 else [*names[:9], "...", names[-1]]))
    print(f"wrote {describe(args.output)}")
    if args.save_profile:
        print(f"wrote {args.save_profile}")
