"""Filling the holes of a depth image."""

import numpy as np


def filled(depth: np.ndarray) -> np.ndarray:
    """`depth` with each pixel that is not finite replaced by its nearest finite one, if there is any."""
    from scipy.ndimage import distance_transform_edt

    holes = ~np.isfinite(depth)
    if holes.all() or not holes.any():
        return depth
    return depth[tuple(distance_transform_edt(holes, return_distances=False, return_indices=True))]
