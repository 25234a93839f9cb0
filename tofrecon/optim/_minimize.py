"""The paper's algorithm: minimize a nonconvex majorizer, again and again."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tofrecon.errors import InputError
from tofrecon.optim._checks import require_positive
from tofrecon.optim._descent import Callback, OptimizeResult, Stop, descend, negligible
from tofrecon.optim._geometry import Array, Geometry
from tofrecon.optim._penalty import GradientPenalty
from tofrecon.optim._problem import Majorizer, Point, Problem, VaryingGeometry, float_array

Solver = Callable[[Majorizer], Array]


def minimize(
    problem: Problem,
    x0: Array,
    *,
    solver: Solver | None = None,
    geometry: Geometry | VaryingGeometry | None = None,
    step: float | None = None,
    backtracking: bool = False,
    inertia: float = 0.0,
    max_iterations: int = 500,
    tolerance: float = 1e-9,
    patience: int = 1,
    max_seconds: float | None = None,
    callback: Callback | None = None,
) -> OptimizeResult[Array]:
    """Minimize E(u) = G(ρ(u)) + R(u) by nonconvex majorization-minimization (Geiping and Moeller, 2018):

        uᵏ⁺¹ ∈ argmin  ⟨∇G(ρ(uᵏ)), ρ(u)⟩ + D_h(ρ(u), ρ(uᵏ)) / τ + R(u).

    E falls at every step if τ ≤ 1/L, where L·h − G is convex. A step that raises the majorizer or E is never
    taken. The loop uses only array methods, so it keeps float32, and takes CuPy arrays if the solver does.

    solver: `solver(majorizer)` returns the next u, as a new array within the bounds.
        Default: `Lifting()` for a `GradientPenalty`, else `GridSearch()`.
    geometry: h, in place of the outer function's own. Its L is then unknown.
    step: τ. Default: 1/L, or backtracking from 1 where L is unknown.
    backtracking: lengthen τ after each step, and halve it until the majorizer lies above E at the new point.
    inertia: β in [0, 1); the paper advises β < 0.5. An inertial step that gains nothing is redone without.

    The other options are those of `descend`.
    """
    require_positive("the step", step)
    if not 0 <= inertia < 1:
        raise InputError(f"the inertia is {inertia}; give a value from 0 to below 1, such as 0.4")
    if solver is None:
        solver = _default_solver(problem)
    smoothness = problem.outer.smoothness if geometry is None else None
    if step is None:
        step, backtracking = 1 / (smoothness or 1), backtracking or smoothness is None
    stepper = _Stepper(solver, geometry or problem.outer.geometry, step, backtracking, inertia, tolerance)
    result = descend_points(
        stepper,
        problem,
        x0,
        max_iterations=max_iterations,
        tolerance=tolerance,
        patience=patience,
        max_seconds=max_seconds,
        callback=callback,
    )
    if stepper.failure is not None and result.success:
        return replace(result, status=stepper.failure)
    return result


def _default_solver(problem: Problem) -> Solver:
    if isinstance(problem.regularizer, GradientPenalty):
        from tofrecon.optim._lifted import Lifting

        return Lifting()
    from tofrecon.optim._grid import GridSearch

    return GridSearch()


def descend_points(
    step: Callable[[Point, int], Point | None],
    problem: Problem,
    x0: Array,
    *,
    max_iterations: int,
    tolerance: float,
    patience: int,
    max_seconds: float | None,
    callback: Callback | None,
) -> OptimizeResult[Array]:
    """`descend` over evaluated points, of which the caller sees only the arrays."""
    result = descend(
        step,
        Point(problem, feasible_start(problem, x0)),
        lambda point: point.energy,
        max_iterations=max_iterations,
        tolerance=tolerance,
        patience=patience,
        max_seconds=max_seconds,
        callback=None if callback is None else lambda run: callback(replace(run, x=run.x.u)),
    )
    return replace(result, x=result.x.u)


def feasible_start(problem: Problem, x0: Array) -> Array:
    """`x0` as an array of floats within the bounds."""
    u = float_array(x0)
    if problem.bounds is not None:
        try:
            inside = (u >= problem.bounds[0]) & (u <= problem.bounds[1])
        except ValueError:
            inside = None
        if inside is None or inside.shape != u.shape:
            raise InputError(f"the bounds do not fit a start of shape {u.shape}; give numbers, or that shape")
        if not inside.all():
            raise InputError("the start is NaN or lies outside the bounds; clip it to them")
    return u


class StepSize:
    """A step size, fixed or found by backtracking."""

    _GROWTH, _SHRINKAGE, _TRIALS, _RANGE = 1.25, 0.5, 60, 1e12

    def __init__(self, value: float, backtracking: bool) -> None:
        self.value, self.backtracking, self._limit = value, backtracking, value * self._RANGE

    def search(self, attempt: Callable[[float], tuple[Point, float]]) -> tuple[Point, float]:
        """Call `attempt(τ)`, which gives a point and the model's value there, until the model bounds E."""
        for _ in range(self._TRIALS):
            point, model = attempt(self.value)
            if not self.backtracking:
                break
            rounding = 1e-7 if point.u.dtype == np.float32 else 1e-13
            if point.energy <= model + rounding * abs(model):
                self.value = min(self.value * self._GROWTH, self._limit)
                break
            self.value *= self._SHRINKAGE
        return point, model


class _Stepper:
    """One iteration with its safeguards. `failure` says why the last one stayed where it was."""

    def __init__(
        self,
        solver: Solver,
        geometry: Geometry | VaryingGeometry,
        step: float,
        backtracking: bool,
        inertia: float,
        tolerance: float,
    ) -> None:
        self._solver, self._geometry, self._inertia, self._tolerance = solver, geometry, inertia, tolerance
        self._step = StepSize(step, backtracking)
        self._previous: Array | None = None
        self.failure: Stop | None = None

    def __call__(self, point: Point, k: int) -> Point:
        geometry = point.geometry(self._geometry, k)
        previous, self._previous = self._previous, point.z if self._inertia else None
        if previous is not None and previous is not point.z:
            # D_h(·, zᵏ) − D_h(·, zᵏ⁻¹) is linear, so inertia only tilts the majorizer.
            push = geometry.weight * (geometry.derivative(point.z) - geometry.derivative(previous))
            new = self._solve(point, geometry, self._inertia * push)
            gain = point.energy - new.energy
            if gain > 0 and not negligible(gain, point.energy, self._tolerance):
                return new
        return self._solve(point, geometry, None)

    def _solve(self, point: Point, geometry: Geometry, push: Array | None) -> Point:
        rise = 0.0

        def attempt(step: float) -> tuple[Point, float]:
            nonlocal rise
            plain = Majorizer(point, geometry=geometry, step=step, slope=point.slope)
            majorizer = plain if push is None else replace(plain, slope=point.slope - push / step)
            u = self._solver(majorizer)
            if np.shape(u) != point.u.shape:
                raise InputError(f"the solver returned shape {np.shape(u)}; it must return {point.u.shape}")
            new = Point(point.problem, float_array(u))
            rise = majorizer._change(new)
            # Only backtracking reads the model's value, which under inertia takes a second evaluation.
            needs_plain = push is not None and self._step.backtracking
            return new, point.energy + (plain._change(new) if needs_plain else rise)

        new, _ = self._step.search(attempt)
        harmless = rise <= 0 or negligible(rise, point.energy, self._tolerance)
        self.failure = None if harmless else Stop.MAJORIZER_ROSE
        return new if rise <= 0 else point
