"""The lens that a driver states in its CameraInfo messages."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._resection import resect
from tofrecon.io.lenses import camera_from_info, plain_fields
from tofrecon.model import Camera
from tofrecon.model._distortion import inverse_model_rays

# Lenses whose rays differ by less than this many radians count as one.
_SAME_RAYS = 1e-4


def stated_lens(
    infos: Sequence[tuple[Any, int]],
    shape: tuple[int, ...],
    *,
    is_rectified: bool = False,
    is_inverse: bool = False,
) -> Camera | None:
    """The first usable lens for images of this shape; None if the camera is uncalibrated.

    Args:
        infos: the different CameraInfo messages, each with how often it came, the likeliest first.
        is_inverse: their distortion leads from pixel to ray.
    """
    lenses, problem = [], None
    for info, count in infos:
        try:
            lens = (
                _inverse_lens(info, shape)
                if is_inverse
                else camera_from_info(info, shape, rectified=is_rectified)
            )
        except InputError as error:
            problem = problem or error
        else:
            lenses += [(lens, count)] if lens else []
    if not lenses:
        if problem:
            raise problem
        return None
    lenses.sort(key=lambda item: item[0].misfit(shape) is not None)
    best, total = lenses[0][0], sum(count for _, count in lenses)
    if others := sum(count for lens, count in lenses if _differ(lens, best, shape)):
        warnings.warn(
            f"the lens changes: {others} of the {total} CameraInfo messages state another than the one that "
            f"is used for all frames, with fx {best.matrix[0, 0]:g}; if that one is wrong, give --lens",
            DataWarning,
            stacklevel=2,
        )
    return best


def _differ(first: Camera, second: Camera, shape: tuple[int, ...]) -> bool:
    factor = 16 / max(shape)
    coarse = tuple(max(round(factor * side), 1) for side in shape)
    return bool(
        (np.abs(first.scaled(factor).rays(coarse) - second.scaled(factor).rays(coarse)) > _SAME_RAYS).any()
    )


def _inverse_lens(info: Any, shape: tuple[int, ...]) -> Camera | None:
    """The lens in OpenCV's model that has the rays of ifm's."""
    fields = plain_fields(info)
    pinhole = camera_from_info(fields | {"d": [], "distortionmodel": ""}, shape)
    if pinhole and pinhole.misfit(shape):
        raise InputError(
            "ifm's driver fills the CameraInfo wrongly before version 1.3; record its cloud, or give --lens"
        )
    if pinhole is None or not len(coefficients := np.array(fields.get("d", []), float)):
        return pinhole
    right, down, forward = np.moveaxis(pinhole.rays(shape), -1, 0)
    is_fisheye = fields.get("distortionmodel") == "equidistant"
    view = resect(inverse_model_rays(right / forward, down / forward, coefficients, is_fisheye)[None])
    if view is None or view.is_turned:
        raise InputError("its polynomial from pixel to ray fits no lens; give --lens")
    return view.camera
