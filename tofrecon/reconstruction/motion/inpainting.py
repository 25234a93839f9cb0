"""Pixels that no shift aligns: an edge has crossed them, or their surface was hidden for a while.

Such a pixel saw one surface from the start of the frame to its middle, or from there to its end, and that
surface is the one to report. It takes the samples of the sound pixel nearby that agrees best with that half.
"""

import numpy as np

from tofrecon._compute import Table, blank, fused, places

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
    radii = np.unique(np.rint(np.geomspace(1, reach_px + 2, 4)))
    offsets = (radii[:, None, None] * _DIRECTIONS).reshape(-1, 2)
    (rows, columns), members = np.divmod(pixels, sound.shape[1]), np.array([times <= 0, times >= 0])
    tables = images, variance, sound, np.array([[rows], [columns]]), offsets.T[:, None]
    shares = members / members.sum(axis=1, keepdims=True)
    misfit, costs = _costs(blank(len(offsets), len(pixels)), shares, *map(Table, tables))
    best = costs.argmin(axis=0)
    down, right = offsets[best].T.astype(np.intp)
    donor = np.ravel_multi_index((rows + down, columns + right), sound.shape, mode="clip")
    return donor, misfit[best, np.arange(len(pixels))]


@fused
def _costs(grid: np.ndarray, shares: np.ndarray, *tables: Table) -> tuple[np.ndarray, np.ndarray]:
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
