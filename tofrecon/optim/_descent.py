"""The one loop that every method runs on: it keeps a proposal only if the energy does not rise."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Generic, TypeVar

import numpy as np

from tofrecon.errors import InputError
from tofrecon.optim._checks import require_count, require_positive

X = TypeVar("X")


class Stop(IntEnum):
    """Why a run ended. As in SciPy, 0 is success."""

    RUNNING = -1
    CONVERGED = 0
    ITERATIONS = 1
    TIME = 2
    CALLBACK = 3
    ENERGY_ROSE = 4
    MAJORIZER_ROSE = 5


_MESSAGES = {
    Stop.RUNNING: "running",
    Stop.CONVERGED: "the energy no longer falls by more than the tolerance",
    Stop.ITERATIONS: "reached the limit on iterations or evaluations",
    Stop.TIME: "reached max_seconds",
    Stop.CALLBACK: "stopped by the callback",
    Stop.ENERGY_ROSE: "a step raised the energy and was discarded; check the gradient, or shorten the step",
    Stop.MAJORIZER_ROSE: "the solver did not lower the majorizer; solve the subproblem more accurately",
}


@dataclass(frozen=True, eq=False)
class OptimizeResult(Generic[X]):
    """The best point found and how the run went, under the names of SciPy's result.

    `energies` and `seconds` hold the energy and the time used, at the start and after each accepted step.
    """

    x: X
    status: Stop
    energies: np.ndarray = field(repr=False)
    seconds: np.ndarray = field(repr=False)

    @property
    def fun(self) -> float:
        return float(self.energies[-1])

    @property
    def nit(self) -> int:
        return len(self.energies) - 1

    @property
    def success(self) -> bool:
        return self.status == Stop.CONVERGED

    @property
    def message(self) -> str:
        return _MESSAGES[self.status]

    def __repr__(self) -> str:
        names = ("message", "success", "fun", "nit", "x")
        return "\n".join(f"{name:>8}: {getattr(self, name)}" for name in names)


Callback = Callable[[OptimizeResult], Any]


def negligible(change: float, energy: float, tolerance: float) -> bool:
    """Whether a change of the energy is small enough to stop, by SciPy's `ftol` rule."""
    return abs(change) <= tolerance * max(abs(energy), 1.0)


def start_energy(energy: float) -> float:
    if not math.isfinite(energy):
        raise InputError(f"the energy at the start is {energy}; start where it is finite")
    return energy


def descend(
    step: Callable[[X, int], X | None],
    x0: X,
    energy: Callable[[X], float],
    *,
    max_iterations: int = 500,
    tolerance: float = 1e-9,
    patience: int = 1,
    max_seconds: float | None = None,
    callback: Callback | None = None,
) -> OptimizeResult[X]:
    """Lower `energy` from `x0`, which may be any object, by the proposals `step(x, k)`, k = 0, 1, ...

    `step` must leave x as it is, and returns None when no progress is possible. A proposal whose energy is
    higher, or not finite, is discarded. The run ends once `patience` proposals in a row were discarded or
    gained at most `tolerance` · max(|E|, 1), after `max_iterations` proposals, or after `max_seconds`.
    `callback(result)` sees the run after each accepted step, and ends it by raising StopIteration.
    """
    require_count("max_iterations", max_iterations, 0)
    require_count("patience", patience, 1)
    require_positive("max_seconds", max_seconds)
    if not tolerance >= 0:
        raise InputError(f"the tolerance is {tolerance}; give 0 or more")
    began = time.perf_counter()
    x, energies, seconds, idle = x0, [start_energy(float(energy(x0)))], [0.0], 0

    def result(status: Stop) -> OptimizeResult[X]:
        return OptimizeResult(x, status, np.array(energies), np.array(seconds))

    for k in range(max_iterations):
        proposal = step(x, k)
        if proposal is None:
            return result(Stop.CONVERGED)
        value, elapsed = float(energy(proposal)), time.perf_counter() - began
        accepted = -math.inf < value <= energies[-1]
        flat = negligible(value - energies[-1], energies[-1], tolerance)
        if accepted:
            x = proposal
            energies.append(value)
            seconds.append(elapsed)
            if callback is not None:
                try:
                    callback(result(Stop.RUNNING))
                except StopIteration:
                    return result(Stop.CALLBACK)
        idle = 0 if accepted and not flat else idle + 1
        if idle >= patience:
            return result(Stop.CONVERGED if flat else Stop.ENERGY_ROSE)
        if max_seconds is not None and elapsed >= max_seconds:
            return result(Stop.TIME)
    return result(Stop.ITERATIONS)
