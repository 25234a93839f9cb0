"""A separable problem seen as many small ones: its cells, each a single variable or a block of a few."""

import math
from itertools import product

import numpy as np

from tofrecon._compute import backend_of
from tofrecon.errors import InputError
from tofrecon.optim._problem import Function, Majorizer, Problem


class SeparableCells:
    """Evaluates ρ and R's terms cell by cell. Positions are (block, count), and ρ is (channels, count)."""

    def __init__(self, problem: Problem, example: np.ndarray, block: int = 1) -> None:
        if problem.bounds is None or not all(np.isfinite(bound).all() for bound in problem.bounds):
            raise InputError("this solver searches a box; give the problem finite bounds=(lower, upper)")
        if block > 1 and example.shape[0] != block:
            raise InputError(
                f"u has shape {example.shape}; put each block's {block} variables on its first axis"
            )
        self.problem, self.block = problem, block
        self.xp = xp = backend_of(example).xp
        self._u_shape, self._dtype = example.shape, example.dtype
        self.shape = example.shape[1:] if block > 1 else example.shape
        self.count = math.prod(self.shape)
        lower, upper = (self.split(xp.asarray(bound) + xp.zeros(example.shape)) for bound in problem.bounds)
        self.lower = _rounded_inward(lower, upper, example.dtype)
        self.upper = np.maximum(_rounded_inward(upper, lower, example.dtype), self.lower)
        self.width = self.upper - self.lower
        with np.errstate(all="ignore"):
            self._check_separable("inner", problem.inner)
            if problem.regularizer is not None:
                self._check_separable("regularizer", problem.regularizer)

    def fits(self, problem: Problem, u: np.ndarray) -> bool:
        return problem is self.problem and (u.shape, u.dtype) == (self._u_shape, self._dtype)

    def split(self, u: np.ndarray) -> np.ndarray:
        return u.reshape(self.block, self.count)

    def join(self, position: np.ndarray) -> np.ndarray:
        return position.reshape(self._u_shape).astype(self._dtype, copy=False)

    def place(self, share: np.ndarray) -> np.ndarray:
        """The position at `share`, from 0 to 1, of the way from the lower to the upper bounds."""
        return np.minimum(self.lower + share * self.width, self.upper)

    def channels(self, values: np.ndarray | float, like: np.ndarray) -> np.ndarray:
        """`values`, which broadcast against a ρ(u) `like` this one, as (channels, count)."""
        return (values + self.xp.zeros(like.shape)).reshape(-1, self.count)

    def inner(self, position: np.ndarray) -> np.ndarray:
        return self.problem.inner(self.join(position)).reshape(-1, self.count)

    def penalty(self, position: np.ndarray) -> np.ndarray:
        if self.problem.regularizer is None:
            return self.xp.zeros(self.count)
        return self._by_cell(self.problem.regularizer(self.join(position)))

    def cost(self, majorizer: Majorizer, position: np.ndarray) -> np.ndarray:
        """Each cell's part of the majorizer, up to a constant."""
        return self.data_cost(majorizer, self.problem.inner(self.join(position))) + self.penalty(position)

    def data_cost(self, majorizer: Majorizer, z: np.ndarray) -> np.ndarray:
        return self._by_cell(majorizer.data_terms(z))

    def _by_cell(self, terms: np.ndarray) -> np.ndarray:
        rows = terms.reshape(-1, self.count)
        return rows[0] if len(rows) == 1 else rows.sum(axis=0)

    def _check_separable(self, name: str, function: Function) -> None:
        """Refuse a coupled problem, by moving some cells and checking that the others' terms stay."""
        rng = np.random.default_rng(0)
        first, second = (self.place(self.xp.asarray(rng.random(self.lower.shape))) for _ in range(2))
        before = function(self.join(first))
        shape = np.shape(before)
        if shape[len(shape) - len(self.shape) :] != self.shape:
            raise InputError(
                f"the {name} function returns shape {shape}, but a separable one ends in {self.shape}; "
                "return its terms unsummed, with any channel axes first"
            )
        # Any two cells differ in some bit of their numbers, so each once moves while the other stays.
        for bit, value in product(range((self.count - 1).bit_length()), (0, 1)):
            still = (self.xp.arange(self.count) >> bit) & 1 == value
            after = function(self.join(np.where(still, first, second)))
            old, new = (values.reshape(-1, self.count)[:, still] for values in (before, after))
            if not np.allclose(old, new, rtol=1e-6, atol=1e-12, equal_nan=True):
                raise InputError(
                    f"the {name} function couples entries of u that this solver treats one by one; move the "
                    "coupling into the outer function, or use blocks, Lifting or a solver of your own"
                )


def _rounded_inward(bound: np.ndarray, other: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The nearest numbers to `bound` that `dtype` holds, on the side of the `other` bound."""
    rounded = bound.astype(dtype)
    outside = np.sign(rounded.astype(float) - bound) * np.sign(other - bound) < 0
    return np.where(outside, np.nextafter(rounded, other.astype(dtype)), rounded).astype(float)


class Incumbent:
    """The best position met so far in each cell, and its cost."""

    def __init__(self, position: np.ndarray, cost: np.ndarray) -> None:
        self.position, self.cost = position, cost

    def offer(self, position: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """Take `position` in the cells where it has a lower cost, and return the mask of these cells."""
        better = cost < self.cost
        self.position, self.cost = np.where(better, position, self.position), np.fmin(cost, self.cost)
        return better
