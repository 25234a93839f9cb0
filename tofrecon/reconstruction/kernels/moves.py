"""Joint moves of a sensor pixel's fine pixels between surfaces, under the exact energy.

The separable majorizer shifts an edge inside a block only slowly. Here a block collects the planes of the
surfaces around it, and a hidden one if its data fit poorly. For each pair of them, or one of them and
the present state, it tries the ways to share its pixels out, and keeps the best.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from tofrecon._compute.lanes import Scratch
from tofrecon._compute.layout import LANES
from tofrecon.reconstruction.kernels._layout import SURFACE_FIELDS
from tofrecon.reconstruction.kernels._moves import MODELS, move_blocks
from tofrecon.reconstruction.kernels.blurred_term import BlurredTerm
from tofrecon.reconstruction.kernels.data_term import DataTerm
from tofrecon.reconstruction.kernels.intervals import intervals_for
from tofrecon.reconstruction.kernels.prior import SurfacePrior

# Planes count as different surfaces from this many ε apart. Without upsampling, only outliers need a move.
_DISTINCT, _DISTINCT_WITHOUT_UPSAMPLING = 1.5, 3.0
# A block looks for a hidden surface once its misfit passes this share of the robust scale.
_POOR_SHARE = 0.25
# The search for a hidden surface has so many steps in the shortest wrap.
_SEARCH_STEPS_PER_WRAP = 24
# After a move under a blur, the pixels around it adapt. So it anticipates only this share of the curvature.
_ADAPTED = 0.6


class BlockMoves:
    """Sweeps over all blocks. `margin` then holds what it costs to put each pixel on another surface."""

    def __init__(
        self, data: DataTerm | BlurredTerm, prior: SurfacePrior, bounds: tuple[float, float]
    ) -> None:
        self._data, self._factor = data, prior.planes.shape[0] // data.planes.shape[0]
        self.prior, self.margin = prior, prior.planes.zeros()
        self._coupling = 0.0, 0.0
        sources, patterns = _sources(self._factor), _patterns(self._factor)
        vectors = MODELS + data.arguments[-1], SURFACE_FIELDS
        self._scratch = [Scratch(self._factor**2 * count) for count in vectors]
        self._search = (
            *bounds,
            _DISTINCT if self._factor > 1 else _DISTINCT_WITHOUT_UPSAMPLING,
            _POOR_SHARE,
            intervals_for(data.sensor, bounds, _SEARCH_STEPS_PER_WRAP),
            data.backend.to_device(sources, np.int32),
            len(sources),
            data.backend.to_device(patterns),
            patterns.shape[1],
        )

    def __call__(self, surface: Any, staggered: bool = False) -> Any:
        """Give the surface after a sweep. Adjacent blocks never move at once, so the energy cannot rise."""
        fit = self._data.fit(surface).planes
        return self._sweep(surface, lambda _: fit, 0)

    def _sweep(self, surface: Any, fit_of: Callable[[Any], Any], shift: int) -> Any:
        """Move the blocks in four passes. They lie `shift` fine pixels below and right of the sensor's."""
        moved, data = surface.copy(), self._data
        self.margin[...] = np.inf
        terms = *data.planes.shape, self._factor, *data.arguments, *self.prior.arguments
        rows, columns = (side - (shift > 0) for side in data.planes.shape)
        for row, column in ((0, 0), (1, 1), (0, 1), (1, 0)):
            grid = (rows - row + 1) // 2, (columns - column + 1) // 2
            if min(grid):
                planes = fit_of(moved), surface, moved, self.margin, *self._scratch
                data.backend.launch(
                    move_blocks, grid, row, column, shift, *terms, *self._search, *self._coupling, *planes
                )
        return moved


class BlurredMoves(BlockMoves):
    """Block moves under a blurred K, with a quadratic model of the data that is renewed as the blocks move.

    No hidden surface is sought, and the energy can rise.
    """

    def __init__(self, data: BlurredTerm, prior: SurfacePrior, bounds: tuple[float, float]) -> None:
        super().__init__(data, prior, bounds)
        self._light_model = lambda surface: data.light_model(data.fit(surface))
        self._coupling = _ADAPTED * data.coupling[0], _ADAPTED * data.coupling[1]

    def __call__(self, surface: Any, staggered: bool = False) -> Any:
        """Sweep once. Staggered blocks straddle the sensor's pixels, and let other pixels trade places."""
        return self._sweep(surface, self._light_model, self._factor // 2 if staggered else 0)


def _sources(factor: int) -> np.ndarray:
    """Where planes come from, relative to a block's first pixel: its sides and corners, near then far."""
    directions = [(0, -1), (0, 1), (-1, 0), (1, 0), (-1, -1), (1, 1), (-1, 1), (1, -1)]
    return np.array(
        [
            [(factor // 2, factor - 1 + reach, -reach)[sign] for sign in direction]
            for reach in (1, 1 + factor)
            for direction in directions
        ]
    )


@cache
def _patterns(factor: int) -> np.ndarray:
    """(pixels, patterns): 1 where a pixel takes the second plane of a pair. The first pattern has no 1.

    Up to 2×2 these are all subsets. Larger blocks try the straight cuts, and each row and column alone.
    """
    row, column = (grid.ravel() for grid in np.indices((factor, factor)))
    if factor <= 2:
        subsets = np.arange(2**row.size)[:, None] >> np.arange(row.size) & 1
    else:
        angles = np.arange(16)[:, None] * np.pi / 8 + 0.1
        ranks = (np.cos(angles) * column + np.sin(angles) * row).argsort(axis=1).argsort(axis=1)
        cuts = [ranks < count for count in range(row.size + 1)]
        lines = np.concatenate([row == np.arange(factor)[:, None], column == np.arange(factor)[:, None]])
        subsets = np.unique(np.concatenate([*cuts, lines, ~lines]), axis=0)
    return np.pad(subsets, [(0, -len(subsets) % LANES), (0, 0)]).T
