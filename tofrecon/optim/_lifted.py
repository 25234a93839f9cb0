"""The subproblem solver for gradient penalties, on top of `solve_lifted` (section 4.3)."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize

from tofrecon._compute import backend_of
from tofrecon.errors import InputError
from tofrecon.optim._checks import require_count
from tofrecon.optim._penalty import GradientPenalty
from tofrecon.optim._problem import Majorizer, total
from tofrecon.optim._separable import Cells
from tofrecon.optim._slopes import Slopes
from tofrecon.optim._table import Table
from tofrecon.optim.lifting import IntervalQuadratics, LiftingState, solve_lifted

_SMOOTH_ITERATIONS = 100


@dataclass(frozen=True, kw_only=True, eq=False)
class Lifting:
    """Solves the majorizer of a signal or image whose ρ is separable and whose R is a `GradientPenalty`.

    Total variation is minimized globally by lifting. A concave γ is replaced by its tangents at the anchor,
    which gives a weighted total variation. Any other γ, such as Huber's or Cauchy's, must be smooth: lifting
    with the tangents of its concave envelope picks the valleys, and L-BFGS-B descends the true majorizer.
    With CuPy arrays all of it runs on the GPU, except for the updates of L-BFGS-B.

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
        found = solve_lifted(
            space.cost(majorizer),
            space.weights(anchor),
            isotropic=space.penalty.isotropic or anchor.ndim == 1,
            state=space.state,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
        )
        space.state = found.state
        u = found.x.reshape(anchor.shape).astype(anchor.dtype).clip(*space.bounds)
        if not space.concave:
            return min((space.descend_smoothly(majorizer, start) for start in (u, anchor)), key=majorizer)
        # Once lifting has converged, an anchor that it cannot beat is optimal as far as it can resolve.
        return min(anchor, u, key=majorizer) if found.success else u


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
        cells = Cells(self._unregularized, u)
        self.bounds = float(cells.lower.min()), float(cells.upper.max())
        if np.ptp(cells.lower) or np.ptp(cells.upper) or not cells.width.all():
            raise InputError("Lifting needs one range for all of u; give the bounds as two different numbers")
        self._table, self._image_shape = Table(cells, 2 * intervals + 1), (1, *u.shape)[-2:]
        self._slopes = Slopes(self._unregularized, u.astype(float))
        self.state: LiftingState | None = None

        self._backend = backend_of(u)
        xp, to_host = self._backend.xp, self._backend.to_host
        sizes = np.sqrt(2) * float(cells.width.max()) * np.append(0, np.geomspace(1e-6, 1, 400))
        self._sizes = xp.asarray(sizes)
        with np.errstate(all="ignore"):
            slopes = to_host(self.penalty.derivative(self._sizes)) + np.zeros(sizes.shape)
        if not (np.isfinite(slopes).all() and slopes.min() >= 0):
            raise InputError(
                "γ′ must be finite and not negative; for a power, write (t + ε)^p with a small ε"
            )
        self.concave = bool((np.diff(slopes) <= 1e-12 * slopes.max()).all())
        # The concave envelope's slopes are the decreasing fit to the chords' slopes.
        widths = np.diff(sizes)
        chords = np.diff(to_host(self.penalty.value(self._sizes))) / widths
        envelope = optimize.isotonic_regression(chords, weights=widths, increasing=False).x
        self._envelope = xp.asarray(envelope.clip(0))

    def fits(self, majorizer: Majorizer) -> bool:
        same_cells = self._table.cells.fits(self._unregularized, majorizer.anchor)
        return majorizer.problem is self._problem and same_cells

    def cost(self, majorizer: Majorizer) -> IntervalQuadratics:
        volume = self._backend.xp.empty((len(self._table.shares), self._table.cells.count), np.float32)
        floor = None
        with np.errstate(all="ignore"):
            for first, costs in self._table.costs(majorizer):
                if floor is None:  # removes the large constant, which single precision could not carry
                    floor = np.nan_to_num(costs.min(axis=1), posinf=0)
                volume[first : first + costs.shape[1]] = costs.T - floor
        if not np.isfinite(volume).all():
            raise InputError("Lifting needs a majorizer that is finite within the bounds; narrow them")
        return IntervalQuadratics.from_samples(volume.reshape(-1, *self._image_shape), self.bounds)

    def weights(self, anchor: np.ndarray) -> np.ndarray:
        size = self.penalty.magnitudes(anchor)
        slope = (
            self.penalty.derivative(size)
            if self.concave
            else np.interp(size, self._sizes[1:], self._envelope)
        )
        weights = np.broadcast_to(self.penalty.weight * slope, size.shape)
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
