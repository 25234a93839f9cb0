"""Spatial phase unwrapping of surfaces that run across the end of the unambiguous range.

There the depth starts at 0 again, which leaves a seam in the image. Smooth regions are found as connected
components, and one that continues another across a seam is moved by whole periods. Nothing else moves: a
smoothness prior would also push a near obstacle into the far wall's wrap, since that makes the smaller jump.
This runs on the finished depth, and only if no depth range was stated.
"""

import numpy as np

# Neighbours are on one surface if their depths differ by under this share of the period, beyond whole
# periods, and their amplitudes by under this factor.
_STEP, _CONTRAST = 0.04, 2.0
# A seam is at least so many pixels long, except around a smaller region: noise leaves islands along it.
_SHORTEST = 12
_NEIGHBOURS = (np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])


def across_seams(depth: np.ndarray, amplitude: np.ndarray, period_m: float) -> np.ndarray:
    """Add whole periods to each surface of the depth (H, W) that continues a farther one."""
    if (
        min(np.count_nonzero(depth < _STEP * period_m), np.count_nonzero(depth > (1 - _STEP) * period_m))
        < _SHORTEST
    ):
        return depth
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    index = np.arange(depth.size).reshape(depth.shape)
    pairs = np.hstack([[index[here].ravel(), index[there].ravel()] for here, there in _NEIGHBOURS])
    rises, light = np.diff(depth.take(pairs), axis=0)[0] / period_m, amplitude.take(pairs)
    linked = (np.abs(rises - np.rint(rises)) < _STEP) & (light.max(axis=0) < _CONTRAST * light.min(axis=0))
    smooth, seam = linked & (np.abs(rises) < 0.5), linked & (np.abs(rises) > 0.5)
    graph = coo_array((smooth[smooth], tuple(pairs[:, smooth])), (depth.size,) * 2)
    count, regions = connected_components(graph, directed=False)
    sides = regions[np.where(rises[seam] < 0, pairs[:, seam], pairs[::-1, seam])]
    (before, after), lengths = np.unique(sides, axis=1, return_counts=True)
    sure = (lengths >= np.minimum(_SHORTEST, np.bincount(regions)[after])) & (before != after)
    wraps = np.zeros(count, np.float32)
    # No surface runs across more seams than its steps have room for, which also ends a loop of them.
    for _ in range(round(1 / _STEP)):
        np.maximum.at(wraps, after[sure], wraps[before[sure]] + 1)
    return depth + np.float32(period_m) * np.where(wraps < round(1 / _STEP), wraps, 0)[regions].reshape(
        depth.shape
    )
