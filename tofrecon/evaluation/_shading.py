"""Depth as a relief, in which faults show that colours hide."""

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.model import Camera
from tofrecon.model._checks import real_array
from tofrecon.model._holes import filled

# Towards the light: from the left and above, and so low that a wall which faces the camera shows its grain.
_LIGHT = np.array([-0.8, -0.52, -0.3])


def shaded(depth_m: ArrayLike, camera: Camera | None = None, *, depth_is_z: bool = False) -> np.ndarray:
    """The brightness of a depth image's surface under a light from the upper left, from 0 to 1.

    It is (1 + normal · light) / 2, so the side that is turned away keeps its detail. NaN stays NaN.

    Args:
        depth_m: one image of radial distances, or of Z if `depth_is_z`.
        camera: the lens at that resolution; by default a usual one.
    """
    depth = real_array("the depth", depth_m).astype(float)
    if depth.ndim != 2 or not depth.size:
        raise InputError(f"the depth has shape {depth.shape}, but must be one image, (row, column)")
    valid = np.isfinite(depth) & (depth > 0)
    # A further row and column give the last pixels their neighbours, on the surface's own slope.
    whole = np.pad(filled(np.where(valid, depth, np.nan)), (0, 1), "reflect", reflect_type="odd")
    rays = (camera or Camera.assumed((len(depth), depth.shape[1]))).unfolded_rays(whole.shape)
    points = whole[..., None] * (rays / rays[..., 2:] if depth_is_z else rays)
    # Central differences would skip the pixel itself, and with it the finest grain.
    normals = np.cross(points[1:, :-1] - points[:-1, :-1], points[:-1, 1:] - points[:-1, :-1])
    cosine = normals @ _LIGHT / (np.linalg.norm(normals, axis=-1) * np.linalg.norm(_LIGHT))
    return np.where(valid, (1 + cosine) / 2, np.nan).astype(np.float32)
