"""`tofrecon design`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from tofrecon.cli._camera import add_light_arguments, add_sensor_arguments, exposure_from, ideal_sensor
from tofrecon.cli._progress import progress_bar
from tofrecon.errors import InputError

if TYPE_CHECKING:
    from tofrecon.model import Calibration, Sensor

DESCRIPTION = """Predict a single pixel's precision and its rate of wrong wraps, against distance and
reflectance, and rank the sets of frequencies that the sensor could use.

The light is absolute, with --white 10000 by default. `tofrecon simulate` takes the same options."""
EXAMPLE = """tofrecon design --frequencies 20MHz 100MHz --white 20000 --ambient 1000 --depth-range 0.5 7
  tofrecon design --calibration cal.h5 --white 20000 --black-level 200 --depth-range 0.3 4 -o design"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, default="out/design", metavar="DIR", help="default: %(default)s")
    add(
        "--depth-range",
        type=float,
        nargs=2,
        required=True,
        metavar=("NEAR", "FAR"),
        help="the metres that the camera must cover, and in which it searches",
    )
    add("--reflectances", type=float, nargs="+", metavar="SHARE", help="default: 0.1 0.3 0.9")
    add("--distances", type=float, nargs="+", metavar="M", help="to print (default: six across the range)")

    group = parser.add_argument_group("sensor")
    add_sensor_arguments(group)
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--sensor", metavar="NAME", help="the frequencies and steps of a built-in profile, or of a .toml file"
    )
    add("--calibration", type=Path, metavar="CAL.h5", help="its frequencies, steps, waveforms and noise")
    add_light_arguments(parser.add_argument_group("light and noise"))

    add = parser.add_argument_group("ranking").add_argument
    add(
        "--candidates",
        nargs="+",
        metavar="F",
        help="the frequencies to choose from (default: the sensor's, and twelve from 10 to 150 MHz)",
    )
    add(
        "--count",
        type=int,
        nargs="+",
        metavar="N",
        help="how many a set may have (default: 1 2, and 3 if the sensor has as many)",
    )


def run(args: argparse.Namespace) -> None:
    from tofrecon.evaluation import _design
    from tofrecon.io import parse_frequencies
    from tofrecon.simulation import Exposure, predict, rank_frequencies

    _design.check_design_folder(args.output, [args.calibration, args.sensor])
    sensor = _sensor(args)
    camera = sensor, exposure_from(args, sensor, Exposure.absolute()), tuple(args.depth_range)
    walls = {"reflectances": args.reflectances} if args.reflectances else {}
    near, far = args.depth_range
    printed = args.distances or [near + (far - near) * (part + 0.5) / 6 for part in range(6)]
    few = predict(*camera, distances_m=printed, **walls)
    candidates = args.candidates and parse_frequencies(args.candidates)
    with progress_bar("design") as progress:
        ranking = rank_frequencies(
            *camera, candidates_hz=candidates, counts=args.count, progress=progress, **walls
        )
    own = next(each for each in ranking if each.exposure is few.exposure)
    figure = _design.write_design(own, args.output, ranking)
    print(f"{_design.assumptions(own)}\n\n{_design.prediction_table(few)}\n")
    print("Over the whole range and all reflectances, at the same total exposure:\n")
    print(f"{_design.ranking_table(ranking, own)}\n")
    print(f"plot: {figure}, beside the figures as CSV")


def _sensor(args: argparse.Namespace) -> "Sensor | Calibration":
    from tofrecon.io import read_calibration, read_profile

    if args.calibration:
        if args.frequencies or args.steps or args.waveform:
            raise InputError("--calibration sets the frequencies, steps and waveform; leave those out")
        return read_calibration(args.calibration)
    if args.sensor:
        profile = read_profile(args.sensor)
        args.frequencies, args.steps = (
            args.frequencies or profile.frequencies_hz,
            args.steps or profile.steps_deg,
        )
        if not args.frequencies:
            raise InputError(f"the profile {args.sensor} states no frequencies; give --frequencies")
        if args.steps and not all(isinstance(step, int | float) for step in args.steps):
            raise InputError(
                f"the profile {args.sensor} has steps for each frequency; give one set with --steps"
            )
    return ideal_sensor(args)
