"""The subproblem solver for gradient penalties, on top of `solve_lifted` (section 4.3)."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize

from tofrecon._compute import backend_of
from tofrecon.errors import InputError
from tofrecon.optim._checks import require_count
from tofrecon.optim._penalty import GradientPenalty
from tofrecon.optim._problem import Majorizer, total
from tofrecon.optim._separable import SeparableCells
from tofrecon.optim._slopes import Slopes
from tofrecon.optim._surrogates import Surrogate, surrogates
from tofrecon.optim._table import GridTable
from tofrecon.optim.lifting import IntervalQuadratics, solve_lifted

_SMOOTH_ITERATIONS = 100


@dataclass(frozen=True, kw_only=True, eq=False)
class Lifting:
    """Solves the majorizer of a signal or image whose ρ is separable and whose R is a `GradientPenalty`.

    A convex γ is lifted, which minimizes the majorizer globally. A concave γ is replaced by its tangents at
    the anchor, which gives a weighted total variation. Any other γ, such as Cauchy's, must be smooth: its
    convex part is lifted, and the rest linearized. Unless γ is concave, L-BFGS-B then descends the true
    majorizer. With CuPy arrays all of it runs on the GPU, except for the updates of L-BFGS-B.

    Even for a convex γ, a close choice between valleys can go wrong. A valley needs a few intervals. A curved
    γ is relaxed from below, by about weight · γ″ · (an interval's width)² an edge, or 1% of a large jump. An
    isotropic γ other than t² overrates diagonal jumps. The descent then finds the true place in the valley.

    intervals: pieces of the bounds, on each of which the cost is taken to be quadratic.
    tolerance, max_iterations: those of `solve_lifted`. Each solve is warm-started from the last.
    """

    intervals: int = 32
    tolerance: float = 1e-4
    max_iterations: int = 2000
    _workspaces: list["_Workspace"] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        require_count("intervals", self.intervals, 1)

    def __call__(self, majorizer: Majorizer) -> np.ndarray:
        anchor = majorizer.anchor
        if not any(known.fits(majorizer) for known in self._workspaces):
            self._workspaces[:] = [_Workspace(majorizer, self.intervals)]
        (space,) = self._workspaces
        proposals = [self._lift(space, majorizer, surrogate) for surrogate in space.surrogates]
        if space.surrogates[0].convex is not None:
            starts = [*(u for u, _ in proposals), anchor]
            return min((space.descend_smoothly(majorizer, start) for start in starts), key=majorizer)
        # Once lifting has converged, an anchor that it cannot beat is optimal as far as it can resolve.
        ((u, converged),) = proposals
        return min(anchor, u, key=majorizer) if converged else u

    def _lift(
        self, space: "_Workspace", majorizer: Majorizer, surrogate: Surrogate
    ) -> tuple[np.ndarray, bool]:
        """The surrogate's minimizer, and whether the solve converged."""
        anchor, remainder = majorizer.anchor, surrogate.remainder
        found = solve_lifted(
            space.cost(majorizer, None if remainder is None else remainder.gradient(anchor)),
            space.weights(anchor, surrogate),
            penalty=surrogate.convex,
            isotropic=space.penalty.isotropic or anchor.ndim == 1,
            state=surrogate.state,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
        )
        surrogate.state = found.state
        return found.x.reshape(anchor.shape).astype(anchor.dtype).clip(*space.bounds), found.success


class _Workspace:
    """What the subproblems of one problem share."""

    def __init__(self, majorizer: Majorizer, intervals: int) -> None:
        self._problem, u = majorizer.problem, majorizer.anchor
        if not isinstance(self._problem.regularizer, GradientPenalty):
            raise InputError(
                "Lifting needs a gradient penalty; use total_variation(...) or GradientPenalty(...)"
            )
        if u.ndim > 2:
            raise InputError(f"u has shape {u.shape}; Lifting takes a signal or an image")
        self.penalty = self._problem.regularizer
        self._unregularized = replace(self._problem, regularizer=None)
        cells = SeparableCells(self._unregularized, u)
        self.bounds = float(cells.lower.min()), float(cells.upper.max())
        if np.ptp(cells.lower) or np.ptp(cells.upper) or not cells.width.all():
            raise InputError("Lifting needs one range for all of u; give the bounds as two different numbers")
        self._table, self._image_shape = GridTable(cells, 2 * intervals + 1), (1, *u.shape)[-2:]
        self._slopes = Slopes(self._unregularized, u.astype(float))
        self._backend = backend_of(u)
        self.surrogates = surrogates(self.penalty, self._backend, float(cells.width.max()))

    def fits(self, majorizer: Majorizer) -> bool:
        same_cells = self._table.cells.fits(self._unregularized, majorizer.anchor)
        return majorizer.problem is self._problem and same_cells

    def cost(self, majorizer: Majorizer, tilt: np.ndarray | None) -> IntervalQuadratics:
        """The majorizer's separable part, plus ⟨tilt, u⟩."""
        volume = self._backend.xp.empty((len(self._table.shares), self._table.cells.count), np.float32)
        floor = None
        with np.errstate(all="ignore"):
            for first, costs in self._table.costs(majorizer):
                if floor is None:  # removes the large constant, which single precision could not carry
                    floor = np.nan_to_num(costs.min(axis=1), posinf=0)
                volume[first : first + costs.shape[1]] = costs.T - floor
        if tilt is not None:
            offsets = np.linspace(0, self.bounds[1] - self.bounds[0], len(volume))
            rise = self._backend.to_device(offsets)[:, None] * self._backend.to_device(tilt).ravel()
            volume += rise - rise.min(axis=0)
        if not np.isfinite(volume).all():
            raise InputError("Lifting needs a majorizer that is finite within the bounds; narrow them")
        return IntervalQuadratics.from_samples(volume.reshape(-1, *self._image_shape), self.bounds)

    def weights(self, anchor: np.ndarray, surrogate: Surrogate) -> np.ndarray:
        size = self.penalty.magnitudes(anchor)
        weights = np.broadcast_to(self.penalty.weight * surrogate.slope(size), size.shape)
        # The solver wants the differences to the right before those downwards.
        return weights[::-1] if len(weights) == 2 else weights.reshape(self._image_shape)

    def descend_smoothly(self, majorizer: Majorizer, start: np.ndarray) -> np.ndarray:
        xp, to_host = self._backend.xp, self._backend.to_host

        def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
            u = xp.asarray(flat).reshape(start.shape)
            z = self._problem.inner(u)
            gradient = self._slopes.pull_back(self._slopes.inner(u), majorizer.data_slopes(z))
            value = total(majorizer.data_terms(z)) + total(self.penalty(u))
            return value, to_host(gradient + self.penalty.gradient(u)).ravel()

        found = optimize.minimize(
            objective,
            to_host(start).ravel().astype(float),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(*self.bounds),
            options={"maxiter": _SMOOTH_ITERATIONS, "ftol": 1e-12},
        )
        return xp.asarray(found.x).reshape(start.shape).astype(start.dtype)
