"""The paper's 16 test problems (section 5.1), built around a known global minimizer."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from tofrecon.errors import InputError
from tofrecon.optim._checks import require_count
from tofrecon.optim._outer import kullback_leibler, least_squares, truncated_quadratic
from tofrecon.optim._problem import Function, Problem

CASES = tuple(row + column for row in "1234" for column in "abcd")

# What the paper leaves open; `synthetic_problem` lists these choices.
_BAND = 2.0
_SPLINE_RANGE = 10.0
_POISSON_FLOOR = 1e-3
_SCALE_SAMPLES = 1001


@dataclass(frozen=True, eq=False)
class SyntheticProblem:
    """One case, its global minimizer u* and minimum E*, and the `scale` Ẽ, the median of E − E*."""

    case: str
    problem: Problem
    minimizer: np.ndarray
    minimum: float
    scale: float

    def relative_gap(self, energy: float | np.ndarray) -> np.ndarray:
        """(E − E*) / Ẽ. Rounding can put E below E*, which counts as 0."""
        return np.maximum(energy - self.minimum, 0) / self.scale


def _rastrigin(x: np.ndarray) -> np.ndarray:
    return x * x - 10 * np.cos(2 * np.pi * x)


def _saturating(x: np.ndarray) -> np.ndarray:
    return x * x / (1 + x * x)


def _negative_sinc(x: np.ndarray) -> np.ndarray:
    return -np.sinc(x)


_PENALTIES: dict[str, Function] = {"1": np.square, "2": _saturating, "3": _negative_sinc, "4": _rastrigin}


def require_case(case: str) -> None:
    if case not in CASES:
        raise InputError(f"there is no case {case!r}; give a row 1 to 4 and a column a to d, such as 3a")


def synthetic_problem(case: str, *, size: int = 150, seed: int = 0) -> SyntheticProblem:
    """F(Aρ(u)) + Σ r(uᵢ − uᵢ*) with data Aρ(u*), for a case from "1a" to "4d".

    The row chooses ρ and r, the column F and A. With one seed, a row shares its ρ and a column its A and u*.

    Where the paper (section 5.1) leaves a detail open, these are the choices:

    - The local A has normal entries times exp(−(i − j)² / 8), and 0 beyond 12 from the diagonal.
    - The full A has random singular vectors, and singular values uniform in [1 / ln n, 1].
    - The spline is natural and cubic, through 12 evenly spaced values: 10 at both ends, and the others
      uniform in [−10, 10]. sinc is sin(πx) / (πx).
    - Column b needs A ≥ 0 and ρ > 0. It takes A's absolute values, u in [0.001, 3], and ρ shifted up to a
      minimum of 1.
    - Column d truncates at √λ, the standard deviation of the data. The slope falls linearly to 0 between
      ¾ √λ and 4/3 √λ.
    - Ẽ is the median over 1,001 uniform points.

    −sinc and Rastrigin's function are not 0 at 0, so E* is n · r(0), unlike in the paper's text.
    """
    require_case(case)
    require_count("the size", size, 6)
    require_count("the seed", seed, 0)
    row, column = case[0], case[1]
    matrix_rng, spline_rng, point_rng = np.random.default_rng(seed).spawn(3)
    bounds = (_POISSON_FLOOR if column == "b" else -3.0, 3.0)
    inner: Function = np.exp if row == "1" else _rastrigin if row == "2" else _spline(spline_rng, bounds)
    penalty = _PENALTIES[row]
    matrix = _local_matrix(matrix_rng, size) if column in "ab" else _full_matrix(matrix_rng, size)
    if column == "b":
        matrix, inner = abs(matrix), _positive(inner, bounds)
    minimizer = point_rng.uniform(*bounds, size)
    data = matrix @ inner(minimizer)
    if column == "d":
        outer = truncated_quadratic(matrix, data, float(data.std()))
    else:
        outer = (kullback_leibler if column == "b" else least_squares)(matrix, data)
    problem = Problem(outer, inner, lambda u: penalty(u - minimizer), bounds)
    minimum = size * float(penalty(np.zeros(())))
    samples = point_rng.uniform(*bounds, (_SCALE_SAMPLES, size))
    return SyntheticProblem(
        case, problem, minimizer, minimum, float(np.median([*map(problem, samples)])) - minimum
    )


def _spline(rng: np.random.Generator, bounds: tuple[float, float]) -> Function:
    """A natural cubic spline through 12 random values, the two at the ends raised so that it is coercive."""
    values = rng.uniform(-_SPLINE_RANGE, _SPLINE_RANGE, 12)
    values[[0, -1]] = _SPLINE_RANGE
    return CubicSpline(np.linspace(*bounds, 12), values, bc_type="natural")


def _positive(inner: Function, bounds: tuple[float, float]) -> Function:
    """ρ shifted, where it dips below 1, to a minimum of 1: the Kullback-Leibler divergence needs ρ > 0."""
    shift = max(1 - inner(np.linspace(*bounds, 10_001)).min(), 0)
    return lambda u: inner(u) + shift


def _local_matrix(rng: np.random.Generator, size: int) -> np.ndarray:
    """Normal entries whose spread falls off from the diagonal like a Gaussian."""
    offset = np.subtract.outer(np.arange(size), np.arange(size))
    return rng.normal(size=(size, size)) * np.where(
        abs(offset) <= 6 * _BAND, np.exp(-0.5 * (offset / _BAND) ** 2), 0
    )


def _full_matrix(rng: np.random.Generator, size: int) -> np.ndarray:
    """n/3 × n, with random singular vectors and singular values uniform in [1/log n, 1]."""
    left, _, right = np.linalg.svd(rng.normal(size=(size // 3, size)), full_matrices=False)
    return left * rng.uniform(1 / np.log(size), 1, size // 3) @ right
