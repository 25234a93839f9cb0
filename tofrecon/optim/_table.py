"""ρ and R on a grid, from which a majorizer's values on the whole grid are one matrix product."""

from collections.abc import Iterator

import numpy as np

from tofrecon.optim._geometry import Burg, Diagonal, Euclidean, Geometry, Linear
from tofrecon.optim._problem import Majorizer
from tofrecon.optim._separable import SeparableCells

_SLAB_VALUES = 2**22
_CACHE_BYTES = 2**28


class _Slab:
    """Consecutive grid points. A table that is the same in every cell is held once."""

    def __init__(self, cells: SeparableCells, shares: np.ndarray) -> None:
        positions = [cells.place(cells.xp.asarray(share[:, None])) for share in shares]
        self._inner = _compact(np.stack([cells.inner(x).T for x in positions], axis=-1, dtype=float))
        self._penalty = _compact(np.stack([cells.penalty(x) for x in positions], axis=-1, dtype=float))
        self._features: tuple[type, np.ndarray, np.ndarray] | None = None
        self.nbytes = 3 * self._inner.nbytes + 2 * self._penalty.nbytes

    def costs(self, geometry: Geometry, coefficients: np.ndarray) -> np.ndarray:
        features, penalty = self._tabulate(geometry)
        costs = coefficients @ features[0] if len(features) == 1 else (coefficients[:, None] @ features)[:, 0]
        costs += penalty
        return costs

    def _tabulate(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """(ρ, kernel(ρ)) and R, with an infinite R standing in wherever one of them is undefined."""
        kind, known = type(geometry), self._features
        # A user's kernel may have parameters that change between iterations.
        if known is None or known[0] is not kind or kind not in (Burg, Diagonal, Euclidean, Linear):
            features = np.concatenate([self._inner, geometry.kernel(self._inner)], axis=1)
            finite = np.isfinite(features)
            penalty = np.where(finite.all(axis=1) & np.isfinite(self._penalty), self._penalty, np.inf)
            known = self._features = kind, np.where(finite, features, 0), penalty
        return known[1:]


def _compact(table: np.ndarray) -> np.ndarray:
    return table[:1].copy() if (table == table[:1]).all() else table


class GridTable:
    """A grid of `points` per variable. `shares` (size, block) locates its points within the bounds."""

    def __init__(self, cells: SeparableCells, points: int) -> None:
        self.cells, self.spacing = cells, 1 / (points - 1)
        self.shares = np.indices((points,) * cells.block).reshape(cells.block, -1).T / (points - 1)
        self._slabs: dict[int, _Slab] = {}

    def costs(self, majorizer: Majorizer) -> Iterator[tuple[int, np.ndarray]]:
        """Yield (first grid index, costs (count, k)) in slabs that overlap by two points.

        Costs hold up to a constant in each cell. Slabs that the cache cannot hold are evaluated anew.
        """
        cells, geometry, anchor = self.cells, majorizer.geometry, majorizer.inner_anchor
        weight = cells.channels(majorizer.weight, anchor)
        linear = cells.channels(majorizer.slope - majorizer.weight * geometry.derivative(anchor), anchor)
        coefficients = np.concatenate([linear, weight]).T
        length = max(_SLAB_VALUES // anchor.size, 4)
        for first in range(0, len(self.shares) - 2, length):
            slab = self._slabs.get(first)
            if slab is None:
                slab = _Slab(cells, self.shares[first : first + length + 2])
                if slab.nbytes + sum(kept.nbytes for kept in self._slabs.values()) <= _CACHE_BYTES:
                    self._slabs[first] = slab
            yield first, slab.costs(geometry, coefficients)
