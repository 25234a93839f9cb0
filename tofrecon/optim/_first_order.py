"""The first-order methods that the paper compares with (sections 1.1 and 5.1)."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from tofrecon.errors import InputError
from tofrecon.optim._checks import require_positive
from tofrecon.optim._descent import Callback, OptimizeResult
from tofrecon.optim._geometry import Diagonal
from tofrecon.optim._minimize import Solver, StepSize, descend_points, feasible_start, minimize
from tofrecon.optim._problem import Majorizer, Outer, Point, Problem, total
from tofrecon.optim._slopes import Slopes

FIRST_ORDER_METHODS = (
    "gradient-descent",
    "forward-backward",
    "inner-linearization",
    "outer-linearization",
    "adam",
)
# Of L-BFGS-B on the inner linearization, where the paper has an interior-point method.
_INNER_ITERATIONS = 20


def first_order_baseline(
    problem: Problem,
    x0: np.ndarray,
    method: str,
    *,
    step: float | None = None,
    solver: Solver | None = None,
    max_iterations: int = 500,
    tolerance: float = 1e-9,
    max_seconds: float | None = None,
    callback: Callback | None = None,
) -> OptimizeResult[np.ndarray]:
    """Minimize a separable, bounded problem by one of the methods that measure proximity in u.

    Each minimizes a model plus ‖u − uᵏ‖² / 2τ, with τ found by backtracking from `step` (default 1):

    gradient-descent: linearizes all of E.
    forward-backward: linearizes G∘ρ and keeps R. `solver` minimizes the model, by default `GridSearch()`.
    inner-linearization: linearizes ρ and keeps G and R (prox-linear). L-BFGS-B minimizes the model.
    outer-linearization: linearizes G and keeps ρ and R. `solver` minimizes the model.

    adam (Kingma and Ba, 2015) has no model. Its learning rate falls from `step` (default 0.1) to 0 along a
    cosine over `max_iterations`, and the result is the best point on its way.

    ρ and R are differentiated numerically, entry by entry. The other options are those of `descend`.
    """
    if method not in FIRST_ORDER_METHODS:
        raise InputError(
            f"there is no first-order method {method!r}; choose from {', '.join(FIRST_ORDER_METHODS)}"
        )
    require_positive("the step", step)
    step = step or (0.1 if method == "adam" else 1.0)
    x0 = feasible_start(problem, x0).astype(float)
    slopes = Slopes(problem, x0)
    if method in ("adam", "inner-linearization"):
        adam = method == "adam"
        return descend_points(
            _adam(slopes, step, max_iterations) if adam else _prox_linear(slopes, step),
            problem,
            x0,
            max_iterations=max_iterations,
            tolerance=tolerance,
            patience=max_iterations + 1 if adam else 1,
            max_seconds=max_seconds,
            callback=callback,
        )
    if method == "gradient-descent":
        model = Problem(Outer(problem, slopes.energy_gradient), _identity, None, problem.bounds)
        solver = _project
    elif method == "forward-backward":
        smooth = Outer(lambda u: problem.outer.value(problem.inner(u)), slopes.data_gradient)
        model = replace(problem, outer=smooth, inner=_identity)
    else:
        model = _with_proximity_in_u(problem, x0)
    return minimize(
        model,
        x0,
        solver=solver,
        step=step,
        backtracking=True,
        max_iterations=max_iterations,
        tolerance=tolerance,
        max_seconds=max_seconds,
        callback=callback,
    )


def _identity(u: np.ndarray) -> np.ndarray:
    return u


def _project(majorizer: Majorizer) -> np.ndarray:
    return np.clip(majorizer.target, *(majorizer.problem.bounds or (None, None)))


def _with_proximity_in_u(problem: Problem, x0: np.ndarray) -> Problem:
    """The same energy with u as one more channel of ρ, the only one that h sees."""
    shape, channels = problem.inner(x0).shape, (-1, *x0.shape)
    weight = np.zeros((math.prod(shape) // x0.size + 1,) + (1,) * x0.ndim)
    weight[-1] = 1

    def extended(z: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.concatenate([z.reshape(channels), last[None]])

    outer = Outer(
        lambda z: problem.outer.value(z[:-1].reshape(shape)),
        lambda z: extended(problem.outer.gradient(z[:-1].reshape(shape)), np.zeros(x0.shape)),
        geometry=Diagonal(weight),
    )
    return replace(problem, outer=outer, inner=lambda u: extended(problem.inner(u), u))


def _prox_linear(slopes: Slopes, first_step: float) -> Callable[[Point, int], Point]:
    problem, size = slopes.problem, StepSize(first_step, backtracking=True)
    lower, upper = slopes.bounds

    def step(point: Point, k: int) -> Point:
        jacobian = slopes.inner(point.u)

        def attempt(tau: float) -> tuple[Point, float]:
            # In units of √τ, the solver's first trial is a gradient step of length τ.
            unit, left_domain = math.sqrt(tau), False

            def position(scaled: np.ndarray) -> np.ndarray:
                return np.clip(point.u + unit * scaled.reshape(point.u.shape), lower, upper)

            def model(scaled: np.ndarray) -> tuple[float, np.ndarray]:
                nonlocal left_domain
                u = position(scaled)
                z = point.z + jacobian * (u - point.u)
                value = total(problem.outer.value(z)) + slopes.penalty_value(u) + 0.5 * scaled @ scaled
                if not math.isfinite(value):
                    left_domain = True
                    return point.energy + abs(
                        point.energy
                    ) + 1, scaled  # finite, so the line search backs off
                gradient = slopes.pull_back(jacobian, problem.outer.gradient(z)) + slopes.penalty(u)
                return value, unit * gradient.ravel() + scaled

            box = optimize.Bounds(((lower - point.u) / unit).ravel(), ((upper - point.u) / unit).ravel())
            options = {"maxiter": _INNER_ITERATIONS, "ftol": 1e-12, "gtol": 0}
            found = optimize.minimize(
                model, np.zeros(point.u.size), jac=True, method="L-BFGS-B", bounds=box, options=options
            )
            stuck = left_domain and not found.fun < point.energy
            return Point(problem, position(found.x)), -math.inf if stuck else found.fun

        return size.search(attempt)[0]

    return step


def _adam(slopes: Slopes, rate: float, iterations: int) -> Callable[[Point, int], Point]:
    """The step function of Adam, which follows its own path, uphill too. The loop keeps the best point."""
    path: Point | None = None
    mean = square = np.zeros(())

    def step(best: Point, k: int) -> Point:
        nonlocal path, mean, square
        if path is None or not math.isfinite(path.energy):
            path = best
        gradient = slopes.pull_back(slopes.inner(path.u), path.slope) + slopes.penalty(path.u)
        mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient**2
        direction = mean / (1 - 0.9 ** (k + 1)) / (np.sqrt(square / (1 - 0.999 ** (k + 1))) + 1e-8)
        length = rate * (1 + math.cos(math.pi * k / iterations)) / 2
        path = Point(slopes.problem, np.clip(path.u - length * direction, *slopes.bounds))
        return path

    return step
