"""Derivatives of a separable problem by central differences, at two evaluations for all entries."""

import numpy as np

from tofrecon.optim._problem import Function, Problem, total
from tofrecon.optim._separable import SeparableCells


class Slopes:
    """The derivatives that the baselines need and the paper's method does not."""

    def __init__(self, problem: Problem, example: np.ndarray) -> None:
        cells = SeparableCells(problem, example)
        self.problem, self.bounds = problem, (cells.join(cells.lower), cells.join(cells.upper))
        self._delta = 1e-6 * cells.join(cells.width)

    def _difference(self, function: Function, u: np.ndarray) -> np.ndarray:
        below, above = (
            np.maximum(u - self._delta, self.bounds[0]),
            np.minimum(u + self._delta, self.bounds[1]),
        )
        return (function(above) - function(below)) / np.maximum(above - below, 1e-300)

    def pull_back(self, jacobian: np.ndarray, slope: np.ndarray | float) -> np.ndarray:
        """Jᵀ · slope, for the diagonal Jacobians of all channels."""
        return (jacobian * slope).reshape(-1, *self._delta.shape).sum(axis=0)

    def inner(self, u: np.ndarray) -> np.ndarray:
        return self._difference(self.problem.inner, u)

    def penalty(self, u: np.ndarray) -> np.ndarray:
        if self.problem.regularizer is None:
            return np.zeros(u.shape)
        return self.pull_back(self._difference(self.problem.regularizer, u), 1.0)

    def penalty_value(self, u: np.ndarray) -> float:
        return 0.0 if self.problem.regularizer is None else total(self.problem.regularizer(u))

    def data_gradient(self, u: np.ndarray) -> np.ndarray:
        return self.pull_back(self.inner(u), self.problem.outer.gradient(self.problem.inner(u)))

    def energy_gradient(self, u: np.ndarray) -> np.ndarray:
        return self.data_gradient(u) + self.penalty(u)
