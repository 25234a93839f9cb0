"""What is stated about raw data: one setting for each of `tofrecon import`'s options."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign.settings.frequencies import Frequencies
from tofrecon.io._foreign.settings.options import COMPONENTS, SETTINGS
from tofrecon.model import Camera

Numbers = Sequence[float]
Slice = str | slice | int


@dataclass(frozen=True, kw_only=True)
class SensorProfile:
    """How a sensor's raw data are stored and what they mean. None is "not stated".

    Cuts come before flips. Complex numbers, and records named re/im, real/imag or I/Q, need no `components`.
    A MATLAB 7.3 file's `axes` are in MATLAB's order; the reversed, stored order is taken if only that fits.
    A bag's raw steps may be topics, channels, consecutive messages, or one tall image. For a depth camera,
    `saturation_level` applies to the amplitude, and only the highest of several frequencies is kept.

    Attributes:
        description, met_real_file: for people: what it is, and whether it was ever tried on a real file.
        name: that of the built-in profile that it is or builds upon, which a capture records.
        caution: what the commands tell everyone who uses the profile.
        datasets: the arrays to read from each file, stacked in this order; * and ? are wildcards.
        topics: of a ROS bag: the images to read, in this order, and perhaps their CameraInfo.
        driver: the ROS driver that published them, if their names do not show it.
        axes: the stored order of t (frame), f (frequency), n (step or component), h (row) and w (column).
        shape, dtype, header_bytes: of a binary dump: one frame's shape, its number type, the bytes to skip.
            The types "raw10" and "raw12" are packed as MIPI CSI-2 packs them.
        frame_header_bytes, row_bytes: of a dump: the bytes before every frame, and of a row with its padding.
        trailer_rows: of a dump: the rows after every `shape`.
        images: slices or indices, such as "1:", of a frame's images, before they are split up.
        rows, columns: a slice of each stored image.
        flip_rows, flip_columns: turn what is left upside down, or mirror it.
        frequencies_hz: anything that `parse_frequencies` takes.
        steps_deg: the θ_j of g(phase + θ_j), in stored order; evenly spaced by default. A list of
            lists gives each frequency its own.
        negate_steps: for a sensor of the opposite sign; it also mirrors a stored Q or phase.
        phase_offsets_deg: what the sensor adds to the phase: one for each frequency, or as "37.5MHz=-90".
        components: what lies along n: "steps", "iq", "qi", "phase-amplitude", "amplitude-phase", "phase",
            or I and Q with an amplitude before or after them, as in "iq-amplitude". A depth camera has
            "depth", "depth-amplitude" or "amplitude-depth", or its points: "xyz" or "xyz-amplitude".
        is_z: whether a stored depth is Z, and not the radial distance.
        depth_unit_m: metres per stored count. By default, integers are millimetres, and floats are metres
            unless their median exceeds 50.
        depth_offset_m: the depth that a count of 0 would stand for; a stored 0 still means no depth.
        phase_turn: the stored phase of one whole turn; 2π by default.
        swap_bytes: for values that were saved in the wrong byte order.
        shift: how many low bits of left-aligned values to drop, before the encoding applies; "auto"
            if the values may lie at either end of 16 bits.
        error_bit: the bit, from 0 and after the shift, that marks a sample as missing.
        encoding: "plain", or "signed", "unsigned" or "offset" with a number of bits, as in "signed12".
        saturation_codes, invalid_codes: stored values that mean saturated, or missing.
        saturation_level: decoded values at or above it are saturated; the encoding's largest by default.
            The lowest value of a signed or offset encoding is saturated too.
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
    steps_deg: Numbers | Sequence[Numbers] | None = None
    negate_steps: bool | None = None
    components: str | None = None
    phase_turn: float | str | None = None  # "metres" is for a phase that is stored as a wrapped distance.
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
    caution: str | None = None
    frame_header_bytes: int | None = None
    row_bytes: int | None = None
    images: Slice | Sequence[Slice] | None = None
    rows: Slice | None = None
    columns: Slice | None = None
    flip_rows: bool | None = None
    flip_columns: bool | None = None
    swap_bytes: bool | None = None
    shift: int | str | None = None
    error_bit: int | None = None
    name: str | None = None
    topics: Sequence[str] | None = None
    is_z: bool | None = None
    depth_unit_m: float | None = None
    trailer_rows: int | None = None
    phase_offsets_deg: Sequence[str | float] | None = None
    driver: str | None = None
    depth_offset_m: float | None = None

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


def has_depth(profile: SensorProfile) -> bool:
    """Whether the profile states a depth camera's images."""
    return "d" in COMPONENTS[profile.components or "steps"]


def has_points(profile: SensorProfile) -> bool:
    """Whether the profile states images of x, y and z."""
    return "x" in COMPONENTS[profile.components or "steps"]


def overridden(base: SensorProfile, changes: SensorProfile) -> SensorProfile:
    return replace(base, **stated(changes))


def stated_steps(profile: SensorProfile) -> list[np.ndarray]:
    """The profile's phase steps in radians: no array, one for all frequencies, or one for each."""
    steps: Any = profile.steps_deg or ()
    return [np.radians(group) for group in (steps if not steps or np.iterable(steps[0]) else [steps])]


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
