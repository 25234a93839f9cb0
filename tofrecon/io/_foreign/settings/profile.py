"""What is stated about raw data: one setting for each of `tofrecon import`'s options."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign.settings.frequencies import Frequencies
from tofrecon.io._foreign.settings.options import SETTINGS
from tofrecon.model import Camera

Numbers = Sequence[float]


@dataclass(frozen=True, kw_only=True)
class SensorProfile:
    """How a sensor's raw data are stored and what they mean. None is "not stated".

    Attributes:
        description, met_real_file: for people: what it is, and whether it was ever tried on a real file.
        datasets: the arrays to read from each file, stacked in this order; * and ? are wildcards.
        axes: the stored order of t (frame), f (frequency), n (step or component), h (row) and w (column).
        shape, dtype, header_bytes: of a binary dump: one frame's shape, its number type, the bytes to skip.
        frequencies_hz: anything that `parse_frequencies` takes.
        steps_deg: the θ_j of g(phase + θ_j), in stored order; evenly spaced by default.
        negate_steps: for a sensor of the opposite sign; it also mirrors a stored Q or phase.
        components: what lies along n: "steps", "iq", "qi", "phase-amplitude" or "amplitude-phase".
        phase_turn: the stored phase of one whole turn; 2π by default.
        encoding: "plain", or "signed", "unsigned" or "offset" with a number of bits, as in "signed12".
        saturation_codes, invalid_codes: stored values that mean saturated, or missing.
        saturation_level: decoded values at or above it are saturated; the encoding's largest by default.
        intrinsics, distortion: fx, fy, cx, cy in pixels, and OpenCV's coefficients.
        depth_range_m: the interval in which depth is searched.
        timestamps_s, temperature_c, reference_distance_m, wall_distance_m: the name of a stored array, or
            numbers: one for each frame, for each file, or for all.
    """

    description: str | None = None
    met_real_file: bool | None = None
    datasets: Sequence[str] | None = None
    axes: str | None = None
    shape: Sequence[int] | None = None
    dtype: str | None = None
    header_bytes: int | None = None
    frequencies_hz: Frequencies | None = None
    steps_deg: Numbers | None = None
    negate_steps: bool | None = None
    components: str | None = None
    phase_turn: float | None = None
    encoding: str | None = None
    saturation_codes: Numbers | None = None
    invalid_codes: Numbers | None = None
    saturation_level: float | None = None
    intrinsics: Numbers | None = None
    distortion: Numbers | None = None
    depth_range_m: tuple[float, float] | None = None
    timestamps_s: str | Numbers | None = None
    temperature_c: str | Numbers | None = None
    reference_distance_m: str | Numbers | None = None
    wall_distance_m: str | Numbers | None = None

    def __post_init__(self) -> None:
        for field, value in stated(self).items():
            key, parse = SETTINGS[field]
            try:
                object.__setattr__(self, field, parse(value))
            except InputError as error:
                raise InputError(f"{key.replace('_', '-')}: {error}") from error


def stated(profile: SensorProfile) -> dict[str, Any]:
    """The fields that are not None."""
    return {name: value for name in SETTINGS if (value := getattr(profile, name)) is not None}


def overridden(base: SensorProfile, changes: SensorProfile) -> SensorProfile:
    return replace(base, **stated(changes))


def stated_camera(profile: SensorProfile, stored: Camera | None) -> Camera | None:
    """The stored camera with the stated intrinsics and distortion, each in place of its own part."""
    camera = Camera.pinhole(*profile.intrinsics) if profile.intrinsics else stored
    if camera is None:
        if profile.distortion:
            raise InputError("a distortion needs intrinsics; give --intrinsics FX FY CX CY")
        return None
    if profile.distortion:
        return Camera(camera.matrix, np.array(profile.distortion))
    return Camera(camera.matrix, stored.distortion if stored else None)
