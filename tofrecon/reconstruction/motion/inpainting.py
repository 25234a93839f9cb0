"""Finding a donor for each pixel that no shift aligns: an edge has crossed it, or its surface was hidden.

Such a pixel saw one surface from the start of the frame to its middle, or from there to its end, and that
surface is the one to report. Its donor is the aligned pixel nearby that agrees best with that half of its
samples. This file only chooses; `alignment.py` copies the samples.
"""

import numpy as np

from tofrecon._compute import Blank, Table, fused, places, where_resident
from tofrecon.reconstruction.motion.probes import rows_and_columns

_DIRECTIONS = np.array([(0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)])


def donors(
    images: np.ndarray,
    times: np.ndarray,
    variance: np.ndarray,
    pixels: np.ndarray,
    aligned: np.ndarray,
    reach_px: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Give each pixel's donor and their reduced χ², which is infinite if there is none. Indices are flat."""
    # Four rings, in geometric steps, reach just beyond the band that the moving edge has swept.
    radii = np.array(sorted({round((reach_px + 2) ** (power / 3)) for power in range(4)}))
    offsets = (radii[:, None, None] * _DIRECTIONS).reshape(-1, 2).T
    rows, columns = own = rows_and_columns(pixels, aligned.shape[1])
    halves = np.array([times <= 0, times >= 0])
    tables = map(Table, (images, variance, aligned, own[:, None], offsets[:, None]))
    grid = Blank((offsets.shape[1], len(pixels)))
    misfits = _donor_misfits(grid, halves / halves.sum(axis=1, keepdims=True), *tables)
    down, right = offsets[:, np.asarray(where_resident(lambda each: each.argmin(axis=0), misfits))]
    sources = np.ravel_multi_index((rows + down, columns + right), aligned.shape, mode="clip")
    return sources, misfits.min(axis=0)


@fused
def _donor_misfits(grid: Blank, halves: np.ndarray, *tables: Table) -> np.ndarray:
    """Give the reduced χ² in the better half of the exposures, (offsets, pixels)."""
    images, variance, aligned, pixels, offsets = tables
    way, pixel = places(grid)
    own, (down, right) = pixels.at(0, pixel), offsets.at(0, way)
    other = own[0] + down, own[1] + right
    squares = np.einsum("he,eop->hop", halves, np.square(images.at(*other) - images.at(*own)))
    misfit = squares.min(axis=0) / (variance.at(*other) + variance.at(*own))
    return np.where(aligned.at(*other), misfit, np.inf)
