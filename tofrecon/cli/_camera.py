"""The options with which `simulate` and `design` describe a sensor and its light."""

import argparse
import warnings
from typing import TYPE_CHECKING, Any

from tofrecon.errors import DataWarning, InputError

if TYPE_CHECKING:
    from tofrecon.model import Calibration, Sensor
    from tofrecon.simulation import Exposure

# By option: the field of an `Exposure`, the value's name and the help.
LIGHT_OPTIONS = {
    "white": ("white_e", "E", "absolute light: the electrons in a sample from a white wall at 1 m"),
    "ambient": ("ambient_e", "E", "the electrons in a sample from ambient light on white (default: 400)"),
    "contrast": (
        "contrast",
        "SHARE",
        "of the demodulation, at low frequencies (default: 0.8 with absolute light)",
    ),
    "bandwidth": (
        "bandwidth_hz",
        "F",
        "where the contrast is 3 dB down (default: 150MHz with absolute light)",
    ),
    "read_noise": ("read_noise_e", "E", "in electrons (default: 10)"),
    "full_well": ("full_well_e", "E", "the electrons that saturate a sample (default: one for each count)"),
    "bits": ("bits", "BITS", "of the converter (default: 16 with absolute light, else 12)"),
    "black_level": ("black_level", "COUNTS", "a sample without any light (default: 64)"),
}


def add_sensor_arguments(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--frequencies", nargs="+", metavar="F", help="default: 90MHz 120MHz")
    add("--steps", type=float, nargs="+", metavar="DEG", help="their number, or each in degrees (default: 4)")
    add("--waveform", choices=("trapezoid", "square", "cosine"), help="the signal (default: trapezoid)")


def add_light_arguments(group: argparse._ArgumentGroup) -> None:
    for name, (_, value, meaning) in LIGHT_OPTIONS.items():
        kind = {"bandwidth": str, "bits": int}.get(name, float)
        group.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar=value, help=meaning)


def ideal_sensor(args: argparse.Namespace, offsets_rad: list[float] | None = None) -> "Sensor":
    import numpy as np

    from tofrecon.io import SensorProfile, parse_frequencies
    from tofrecon.model import Cosine, Sensor, Square, Trapezoid
    from tofrecon.simulation import PAPER_SENSOR

    return Sensor(
        parse_frequencies(args.frequencies) if args.frequencies else PAPER_SENSOR.frequencies_hz,
        np.radians(steps) if (steps := SensorProfile(steps_deg=args.steps).steps_deg) else 4,
        {"square": Square(), "cosine": Cosine()}.get(args.waveform, Trapezoid()),
        offsets_rad,
    )


def exposure_from(
    args: argparse.Namespace, sensor: "Sensor | Calibration", default: "Exposure"
) -> "Exposure":
    """The `default` exposure with the light options applied.

    With absolute light, a calibration's measured noise stands in for the options that are not given.
    """
    from dataclasses import replace

    from tofrecon.io import parse_frequencies
    from tofrecon.model import Calibration

    given: dict[str, Any] = {
        field: getattr(args, name)
        for name, (field, _, _) in LIGHT_OPTIONS.items()
        if getattr(args, name) is not None
    }
    if args.bandwidth is not None:
        given["bandwidth_hz"] = parse_frequencies(args.bandwidth)[0]
    full_well = given.pop("full_well_e", None)
    exposure = replace(default, **given)
    if isinstance(sensor, Calibration) and sensor.noise and exposure.white_e is not None:
        if sensor.noise.gain:
            exposure = replace(exposure.with_noise(sensor.noise), **given)
        else:
            message = "the calibration shows no shot noise, so it tells no electrons; its noise is not used"
            warnings.warn(message, DataWarning, stacklevel=2)
    if full_well is None:
        return exposure
    if not 0 < full_well < float("inf"):
        raise InputError(f"--full-well must be a positive number of electrons, not {full_well}")
    return replace(exposure, counts_per_e=exposure.counts_per_e * exposure.full_well_e / full_well)
