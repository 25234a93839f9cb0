"""Surfaces that run across the end of the unambiguous range, where their depth starts at 0 again.

Only what continues across such a seam moves. Total variation would also push a near obstacle into the far
wall's wrap, since that makes the smaller jump.
"""

import numpy as np

# Neighbours are on one surface within this share of the range, and this factor in amplitude.
_STEP, _CONTRAST = 0.04, 2.0
# A seam is so many pixels long, or the border of a part that has no other: noise leaves islands along it.
_SHORTEST = 12
_NEIGHBOURS = (np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])


def across_seams(depth: np.ndarray, amplitude: np.ndarray, period_m: float) -> np.ndarray:
    """The depth (H, W), with whole periods added to each surface that continues a farther one."""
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
    count, parts = connected_components(graph, directed=False)
    sides = parts[np.where(rises[seam] < 0, pairs[:, seam], pairs[::-1, seam])]
    (before, after), lengths = np.unique(sides, axis=1, return_counts=True)
    sure = (lengths >= np.minimum(_SHORTEST, np.bincount(parts)[after])) & (before != after)
    wraps = np.zeros(count, np.float32)
    # No surface runs across more seams than its steps have room for, which also ends a loop of them.
    for _ in range(round(1 / _STEP)):
        np.maximum.at(wraps, after[sure], wraps[before[sure]] + 1)
    return depth + np.float32(period_m) * np.where(wraps < round(1 / _STEP), wraps, 0)[parts].reshape(
        depth.shape
    )
