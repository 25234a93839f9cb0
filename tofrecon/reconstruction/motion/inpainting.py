"""Pixels that no shift aligns: an edge has crossed them, or their surface was hidden for a while.

Such a pixel saw one surface from the start of the frame to its middle, or from there to its end, and that
surface is the one to report. It takes the samples of the sound pixel nearby that agrees best with that half.
"""

import numpy as np

from tofrecon._compute import Blank, Table, fused, places
from tofrecon.reconstruction.motion.probes import rows_and_columns

_DIRECTIONS = np.array([(0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)])
# A donor's cost grows by this share for each pixel of distance.
_COST_PER_PX = 0.15


def donors(
    images: np.ndarray,
    times: np.ndarray,
    variance: np.ndarray,
    pixels: np.ndarray,
    sound: np.ndarray,
    reach_px: float,
) -> tuple[np.ndarray, np.ndarray]:
    """For these flat indices, the best `sound` pixel and its χ² per exposure; infinite if there is none."""
    radii = np.array(sorted({round((reach_px + 2) ** (power / 3)) for power in range(4)}), np.float32)
    offsets = (radii[:, None, None] * _DIRECTIONS).reshape(-1, 2)
    (rows, columns), members = rows_and_columns(pixels, sound.shape[1]), np.array([times <= 0, times >= 0])
    tables = images, variance, sound, np.array([[rows], [columns]]), offsets.T[:, None]
    shares = members / members.sum(axis=1, keepdims=True)
    misfit, costs = _costs(Blank((len(offsets), len(pixels))), shares, *map(Table, tables))
    best, misfit = np.asarray(
        _cheapest(Blank((1, len(pixels)), len(offsets)), Table(costs), Table(misfit), len(offsets))
    )[:, 0]
    down, right = offsets[best.astype(np.intp)].T.astype(np.intp)
    return np.ravel_multi_index((rows + down, columns + right), sound.shape, mode="clip"), misfit


@fused
def _cheapest(grid: Blank, costs: Table, misfit: Table, count: int) -> np.ndarray:
    """(2, 1, pixels): which of the `count` offsets costs least, and its χ²."""
    best, pixel = places(grid)
    least = costs.at(best, pixel)
    for way in range(1, count):
        cost = costs.at(way, pixel)
        best, least = np.where(cost < least, way, best), np.fmin(cost, least)
    return np.stack([best + 0 * pixel, misfit.at(best, pixel)])


@fused
def _costs(grid: Blank, shares: np.ndarray, *tables: Table) -> tuple[np.ndarray, np.ndarray]:
    """(offsets, pixels): the χ² per exposure in the better half, and the cost."""
    images, variance, sound, pixels, offsets = tables
    way, pixel = places(grid)
    own, (down, right) = pixels.at(0, pixel), offsets.at(0, way)
    other = own[0] + down, own[1] + right
    halves = np.einsum("he,eop->hop", shares, np.square(images.at(*other) - images.at(*own)))
    misfit = np.where(
        sound.at(*other), halves.min(axis=0) / (variance.at(*other) + variance.at(*own)), np.inf
    )
    return misfit, (misfit + 1) * (1 + _COST_PER_PX * np.sqrt(down**2 + right**2))
