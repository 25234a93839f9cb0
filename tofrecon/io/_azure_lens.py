"""The factory lens of an Azure Kinect or an Orbbec Femto, from its calibration.json."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model import Camera

# By the images' (H, W): the side of the sensor after binning, and the first column and row of the crop.
# They are those of the Azure Kinect Sensor SDK's depth modes.
_MODES: dict[tuple[int, ...], tuple[int, int, int]] = {
    (576, 640): (1024, 192, 180),
    (288, 320): (512, 96, 90),
    (1024, 1024): (1024, 0, 0),
    (512, 512): (512, 0, 0),
}


def azure_lens(table: Mapping[str, Any], shape: tuple[int, ...] | None) -> Camera:
    """The lens of the depth mode with images of this shape, or else of the whole sensor.

    The file's values are in units of the whole sensor's side, from the corner of its first pixel.
    """
    if (shape := tuple(shape or (1024, 1024))[-2:]) not in _MODES:
        raise InputError(f"no depth mode has {shape[1]}×{shape[0]} pixels; give these images' own --lens")
    try:
        cameras = table["CalibrationInformation"]["Cameras"]
        lens = next(one["Intrinsics"] for one in cameras if one["Location"].endswith("D0"))
        cx, cy, fx, fy, k1, k2, k3, k4, k5, k6, *centre, p2, p1 = map(float, lens["ModelParameters"][:14])
        is_opencv = lens["ModelType"].endswith("BrownConrady") and centre == [0, 0]
    except (ValueError, LookupError, TypeError, AttributeError, StopIteration):
        raise InputError("calibration.json holds no depth camera's lens; give another --lens") from None
    if not is_opencv:
        raise InputError("its model is not Brown and Conrady's; give another --lens")
    side, left, top = _MODES[shape]
    pinhole = Camera.pinhole(side * fx, side * fy, side * cx - left - 0.5, side * cy - top - 0.5)
    return Camera(pinhole.matrix, np.array([k1, k2, p1, p2, k3, k4, k5, k6]))
