"""Exhaustive search with parabolic refinement, for all coordinates or small blocks at once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from tofrecon.errors import InputError
from tofrecon.optim._checks import require_block, require_count
from tofrecon.optim._problem import Majorizer
from tofrecon.optim._separable import Incumbent, SeparableCells
from tofrecon.optim._table import GridTable

_DEFAULT_POINTS = {1: 513, 2: 65, 3: 25}
_MAX_GRID = 2**24
_FINEST_STENCIL = 1e-4  # in grid steps

_Cost = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, kw_only=True, eq=False)
class GridSearch:
    """Solves a separable majorizer on a grid over the bounds, then refines by fitting parabolas.

    points: grid points per variable; by default 513, 65 or 25 for blocks of 1, 2 or 3. They must resolve
        every valley of ρ and R.
    refinements: the most parabolas to fit off the grid. Smooth costs need one to three, kinks more.
    block: variables that are searched together. With 2 or 3, they lie along u's first axis, and ρ(u) and R's
        terms end in the shape of `u[0]`.

    ρ and R are tabulated once for each problem. No coordinate ends up worse than at the anchor.
    """

    points: int | None = None
    refinements: int = 16
    block: int = 1
    _tables: list[GridTable] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        require_block(self.block)
        require_count("refinements", self.refinements, 0)
        if self.points is not None:
            require_count("points", self.points, 3)
            if self.points**self.block > _MAX_GRID:
                raise InputError(
                    f"a grid of {self.points}^{self.block} points is too large; use fewer points"
                )

    def __call__(self, majorizer: Majorizer) -> np.ndarray:
        with np.errstate(all="ignore"):  # ρ and h may be undefined in places, which then never win
            return self._solve(majorizer, self._table(majorizer))

    def _table(self, majorizer: Majorizer) -> GridTable:
        for table in self._tables:
            if table.cells.fits(majorizer.problem, majorizer.anchor):
                return table
        cells = SeparableCells(majorizer.problem, majorizer.anchor, self.block)
        table = GridTable(cells, self.points or _DEFAULT_POINTS[self.block])
        self._tables[:] = [table]
        return table

    def _solve(self, majorizer: Majorizer, table: GridTable) -> np.ndarray:
        cells = table.cells

        def cost(share: np.ndarray) -> np.ndarray:
            return cells.cost(majorizer, cells.place(share))

        anchor = cells.split(majorizer.anchor)
        anchor_cost = cells.penalty(anchor)
        node, vertex = _scan(table, majorizer)
        best = Incumbent(node, np.fmin(cost(node), np.inf))
        best.offer((anchor - cells.lower) / np.where(cells.width > 0, cells.width, 1), anchor_cost)
        if self.refinements:
            refined = _refine(cost, vertex, table.spacing, self.refinements)
            elsewhere = (abs(refined.position - best.position) > table.spacing).any(axis=0)
            if (elsewhere & ~best.offer(refined.position, refined.cost)).any():
                # The valley that looked deepest was not, so the one that is deserves refining too.
                refined = _refine(cost, best.position, table.spacing, self.refinements)
                best.offer(refined.position, refined.cost)
        return cells.join(np.where(best.cost < anchor_cost, cells.place(best.position), anchor))


def _scan(table: GridTable, majorizer: Majorizer) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's best grid point, and the lowest vertex of the parabolas through its valleys."""
    cells = table.cells
    rows = np.arange(cells.count)
    node, vertex = (Incumbent(np.zeros(cells.lower.shape), np.full(cells.count, np.inf)) for _ in range(2))
    for first, costs in table.costs(majorizer):
        index = costs.argmin(axis=1)
        node.offer(table.shares[first + index].T, costs[rows, index])
        if cells.block > 1:
            continue
        # Steep valleys differ by less than the grid's error, so rank them by their vertices.
        flat = costs.reshape(-1)
        falling = flat[1:] < flat[:-1]
        at = np.flatnonzero(falling[:-1] > falling[1:]) + 1
        left, right = flat[at - 1] - flat[at], flat[at + 1] - flat[at]
        shift = 0.5 * (left - right) / (left + right)
        shift[~np.isfinite(shift) | ((at + 1) % costs.shape[1] < 2)] = 0
        flat[at] -= np.where(shift == 0, 0, 0.25 * shift * (left - right))
        index = costs.argmin(axis=1)
        offset = np.zeros(cells.count)
        row, column = np.divmod(at, costs.shape[1])
        won = index[row] == column
        offset[row[won]] = shift[won]
        vertex.offer(((first + index + offset) * table.spacing)[None], costs[rows, index])
    return node.position, (node if cells.block > 1 else vertex).position


def _refine(cost: _Cost, start: np.ndarray, spacing: float, rounds: int) -> Incumbent:
    """A pattern search in the unit cube that also tries the vertex of the quadratic through its stencil."""
    block, count = start.shape
    best = Incumbent(start, np.full(count, np.inf))
    radius = np.full(count, spacing / 8)
    axes = np.eye(block)[:, :, None]

    def probe(share: np.ndarray) -> np.ndarray:
        value = cost(share)
        best.offer(share, value)
        return value

    for _ in range(rounds):
        origin = best.position
        centre = np.minimum(np.maximum(origin, radius), 1 - radius)
        middle = probe(centre)
        settled = best.cost
        ahead = np.array([probe(centre + radius * axis) for axis in axes]) - middle
        behind = np.array([probe(centre - radius * axis) for axis in axes]) - middle
        gradient, curvature = (ahead - behind) / 2, ahead + behind
        if block == 1:
            move = -gradient / curvature
        else:
            hessian = axes * curvature
            for i, j in combinations(range(block), 2):
                both = sum(probe(centre + sign * radius * (axes[i] + axes[j])) - middle for sign in (1, -1))
                hessian[i, j] = hessian[j, i] = (both - curvature[i] - curvature[j]) / 2
            held = np.where(gradient > 0, origin <= 0, origin >= 1)
            move = _newton_step(hessian, gradient, held)
        move = np.where(np.isfinite(move), move * radius, 0)
        move *= spacing / np.maximum(abs(move).max(axis=0), spacing)
        trial = np.minimum(np.maximum(centre + move, 0), 1)
        stencil_won = best.cost < settled
        stencil_won &= ~best.offer(trial, cost(trial))
        narrower = np.minimum(np.maximum(abs(trial - origin).max(axis=0), radius / 32), radius / 2)
        radius = np.where(stencil_won, np.minimum(2 * radius, spacing / 2), narrower)
        if radius.max() < _FINEST_STENCIL * spacing:
            break
        radius = np.maximum(radius, 0.5 * _FINEST_STENCIL * spacing)
    return best


def _newton_step(hessian: np.ndarray, gradient: np.ndarray, held: np.ndarray) -> np.ndarray:
    """A Newton step that goes downhill even where the fitted quadratic is not convex.

    Variables that are `held` by a bound go one radius towards the bound.
    """
    free = ~held
    matrices = np.where(free & free[:, None] & np.isfinite(hessian), hessian, 0).transpose(2, 0, 1)
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(abs(values), 1e-12 * abs(values).max(axis=1, keepdims=True))
    step = -np.einsum("nik,nk,njk,jn->in", vectors, 1 / values, vectors, gradient * free)
    return np.where(held, -np.sign(gradient), step)
