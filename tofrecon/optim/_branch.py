"""Lipschitz branch and bound: a subproblem's global minimum, with a certificate."""

from dataclasses import KW_ONLY, dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.optim._checks import require_block, require_count, require_positive
from tofrecon.optim._problem import Majorizer
from tofrecon.optim._separable import Incumbent, SeparableCells


@dataclass(frozen=True, eq=False)
class BranchAndBound:
    """Solves each coordinate or block of a separable majorizer to within `tolerance` of its global minimum.

    inner_lipschitz: bounds the slope of each entry of ρ; a number, or an array that broadcasts against ρ(u).
    regularizer_lipschitz: bounds the slope of a coordinate's or block's part of R.
    max_evaluations: of ρ, for one subproblem.
    block: as in `GridSearch`. Slopes are then with respect to the block's Euclidean norm.

    The data term d is convex in ρ, so within r of a point no cost is lower than that point's by more than
    (Σ |d′| · inner_lipschitz + regularizer_lipschitz) · r. h itself needs no Lipschitz constant.
    """

    inner_lipschitz: ArrayLike
    regularizer_lipschitz: float = 0.0
    _: KW_ONLY
    tolerance: float = 1e-4
    max_evaluations: int = 100_000
    block: int = 1

    def __post_init__(self) -> None:
        require_block(self.block)
        require_positive("the tolerance", self.tolerance)
        require_count("max_evaluations", self.max_evaluations, 1)
        constants = np.append(self.inner_lipschitz, self.regularizer_lipschitz)
        if not (np.isfinite(constants) & (constants >= 0)).all():
            raise InputError(
                "a Lipschitz constant is negative or not finite; give a bound on the slope's size"
            )

    def __call__(self, majorizer: Majorizer) -> np.ndarray:
        u, gaps = self.certify(majorizer)
        if gaps.max() > self.tolerance:
            raise InputError(
                f"branch and bound proved a gap of {gaps.max():.2g}, not {self.tolerance:g}; raise the "
                "tolerance or max_evaluations, or give tighter Lipschitz constants"
            )
        return u

    def certify(self, majorizer: Majorizer) -> tuple[np.ndarray, np.ndarray]:
        """The best u found, and for each coordinate or block the most by which any other could be better."""
        cells = SeparableCells(majorizer.problem, majorizer.anchor, self.block)
        anchor = cells.split(majorizer.anchor)
        best = Incumbent(anchor, cells.penalty(anchor))
        corners = np.array(list(product((-1, 1), repeat=self.block)))[:, :, None]
        # Boxes are halved level by level. Row i holds each cell's i-th box, so one call of ρ serves a row.
        centres, half = np.full((1, *anchor.shape), 0.5), 0.5
        inherited = np.full((1, cells.count), -np.inf)
        floor, budget = np.full(cells.count, np.inf), self.max_evaluations
        while 0 < len(centres) <= budget:
            budget -= len(centres)
            costs, slopes = np.stack([self._evaluate(majorizer, cells, c, best) for c in centres], axis=1)
            used = inherited < np.inf
            if (costs < inherited - 1e-9 * (1 + abs(costs)))[used].any():
                raise InputError("ρ or R is steeper than its Lipschitz constant allows; give a larger one")
            bounds = np.where(used, costs - slopes * half * np.linalg.norm(cells.width, axis=0), np.inf)
            undecided = best.cost - bounds > self.tolerance
            floor = np.minimum(floor, np.where(undecided, np.inf, bounds).min(axis=0))
            order = np.argsort(~undecided, axis=0, kind="stable")[: undecided.sum(axis=0).max()]
            inherited = np.take_along_axis(np.where(undecided, bounds, np.inf), order, axis=0)
            inherited, half = inherited.repeat(len(corners), axis=0), half / 2
            parents = np.take_along_axis(centres, order[:, None], axis=0)
            centres = (parents[:, None] + half * corners).reshape(-1, *anchor.shape)
        floor = np.minimum(floor, inherited.min(axis=0, initial=np.inf))
        return cells.join(best.position), np.maximum(best.cost - floor, 0).reshape(cells.shape)

    def _evaluate(
        self, majorizer: Majorizer, cells: SeparableCells, share: np.ndarray, best: Incumbent
    ) -> np.ndarray:
        """The cost at `share` of the bounds, and the fastest it can fall from there."""
        position = cells.place(share)
        z = majorizer.problem.inner(cells.join(position))
        cost = cells.data_cost(majorizer, z) + cells.penalty(position)
        if not np.isfinite(cost).all():
            raise InputError(
                "branch and bound needs a majorizer that is finite within the bounds; narrow them"
            )
        best.offer(position, cost)
        slope = cells.channels(abs(majorizer.data_slopes(z)) * np.asarray(self.inner_lipschitz), z).sum(
            axis=0
        )
        return np.stack([cost, slope + self.regularizer_lipschitz])
