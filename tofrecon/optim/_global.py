"""General-purpose global optimizers from SciPy and pymoo, run on a budget."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import optimize

from tofrecon.errors import InputError
from tofrecon.optim._checks import require_count, require_positive
from tofrecon.optim._descent import Callback, OptimizeResult, Stop, start_energy
from tofrecon.optim._minimize import feasible_start
from tofrecon.optim._problem import Problem
from tofrecon.optim._slopes import Slopes

_PYMOO_METHODS = ("genetic", "particle-swarm", "pattern-search")
GLOBAL_METHODS = (*_PYMOO_METHODS, "annealing", "dual-annealing", "multi-start")


def require_installed(method: str) -> None:
    if method in _PYMOO_METHODS and find_spec("pymoo") is None:
        raise InputError(f"the method {method} needs pymoo; install it with `pip install 'tofrecon[global]'`")


def global_baseline(
    problem: Problem,
    x0: np.ndarray,
    method: str,
    *,
    seed: int = 0,
    max_evaluations: int = 100_000,
    max_seconds: float | None = None,
    callback: Callback | None = None,
) -> OptimizeResult[np.ndarray]:
    """Search a separable, bounded problem with a library's global optimizer until the budget is spent.

    genetic, particle-swarm, pattern-search: pymoo's GA, PSO and Hooke-Jeeves search.
    annealing: simulated annealing, as SciPy's `dual_annealing` without local searches.
    dual-annealing: the same with them, by L-BFGS-B with E's gradient.
    multi-start: L-BFGS-B with E's gradient, from `x0` and then from uniformly random points.

    All use their library's defaults, and restart at random if they end early. The result holds every
    improvement on `x0`, which `callback` sees as in `descend`. `seed` fixes a run, except that pymoo's
    pattern search ignores it when it shuffles the coordinates.
    """
    if method not in GLOBAL_METHODS:
        raise InputError(f"there is no global method {method!r}; choose from {', '.join(GLOBAL_METHODS)}")
    require_installed(method)
    require_count("the seed", seed, 0)
    require_count("max_evaluations", max_evaluations, 1)
    require_positive("max_seconds", max_seconds)
    x0 = feasible_start(problem, x0).astype(float)
    slopes = Slopes(problem, x0)
    box = optimize.Bounds(*(bound.ravel() for bound in slopes.bounds))
    if (box.lb == box.ub).any():
        raise InputError("the global methods need lower < upper; take fixed variables out of the problem")
    search = _pymoo_search(method) if method in _PYMOO_METHODS else _scipy_search(method, slopes)
    record = _BudgetedEnergy(problem, x0, max_evaluations, max_seconds or math.inf, callback)
    rng, start = np.random.default_rng(seed), x0.ravel()
    with suppress(_Spent):
        while True:
            search(record, start, box, int(rng.integers(2**31)))
            start = rng.uniform(box.lb, box.ub)
    return record.result()


class _Spent(Exception):
    """Raised to leave a library's own loop once the budget is spent."""


class _BudgetedEnergy:
    """The energy as a function of flat vectors, which keeps the best point and enforces the budget."""

    def __init__(
        self, problem: Problem, x0: np.ndarray, evaluations: int, seconds: float, callback: Callback | None
    ) -> None:
        self._problem, self._left, self._limit, self._callback = problem, evaluations, seconds, callback
        self._x, self._energies, self._seconds = x0, [start_energy(problem(x0))], [0.0]
        self._status, self._began = Stop.RUNNING, time.perf_counter()

    def result(self) -> OptimizeResult[np.ndarray]:
        return OptimizeResult(self._x, self._status, np.array(self._energies), np.array(self._seconds))

    def __call__(self, flat: np.ndarray) -> float:
        u = np.clip(flat.reshape(self._x.shape), *(self._problem.bounds or (None, None)))
        energy, elapsed = self._problem(u), time.perf_counter() - self._began
        self._left -= 1
        if -math.inf < energy < self._energies[-1]:
            self._x = u
            self._energies.append(energy)
            self._seconds.append(elapsed)
            if self._callback is not None:
                try:
                    self._callback(self.result())
                except StopIteration:
                    self._status = Stop.CALLBACK
                    raise _Spent from None
        if self._left == 0 or elapsed >= self._limit:
            self._status = Stop.TIME if self._left else Stop.ITERATIONS
            raise _Spent
        return energy if math.isfinite(energy) else 1e300


_Search = Callable[[_BudgetedEnergy, np.ndarray, optimize.Bounds, int], Any]


def _scipy_search(method: str, slopes: Slopes) -> _Search:
    def gradient(flat: np.ndarray) -> np.ndarray:
        return slopes.energy_gradient(flat.reshape(slopes.bounds[0].shape)).ravel()

    def search(energy: _BudgetedEnergy, start: np.ndarray, box: optimize.Bounds, seed: int) -> None:
        local = {"method": "L-BFGS-B", "jac": gradient, "bounds": box}
        if method == "multi-start":
            optimize.minimize(energy, start, **local)
        else:
            plain = method == "annealing"
            optimize.dual_annealing(
                energy, box, minimizer_kwargs=local, no_local_search=plain, seed=seed, x0=start
            )

    return search


def _pymoo_search(method: str) -> _Search:
    """The search function of one of pymoo's methods. pymoo is imported here, before the clock starts."""
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.algorithms.soo.nonconvex.pattern import PatternSearch
    from pymoo.algorithms.soo.nonconvex.pso import PSO
    from pymoo.optimize import minimize
    from pymoo.problems.functional import FunctionalProblem

    def search(energy: _BudgetedEnergy, start: np.ndarray, box: optimize.Bounds, seed: int) -> None:
        task = FunctionalProblem(start.size, lambda x: energy(x), xl=box.lb, xu=box.ub)
        algorithm = (
            PatternSearch(x0=start) if method == "pattern-search" else GA() if method == "genetic" else PSO()
        )
        minimize(task, algorithm, seed=seed, copy_algorithm=False)

    return search
