"""The optical flow of the camera's movement between two frames, and the share of the view that is new.

The flow is a quadratic in x and y, as that of a moving plane is (Bergen et al., 1992). It is fitted to cells
of pixels, for raw samples and depth images alike. It serves to reuse a keyframe's fit, and moves no samples.
"""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from tofrecon._compute import Blank, Table, fused, moved, places, sides

# A cell's side in pixels. Its mean has an eighth of their noise, and a keyframe's fit has no finer detail.
CELL = 8
# A surface that has moved keeps its features to this much, which for a phasor's direction is in radians.
SAME = 0.04
# Interpolation between cells misses a feature by this share of the step to a neighbour.
_INTERPOLATION_SHARE = 0.25
# The changes from the last frame's flow that are tried, in cells. The shortest is first, to win a tie.
_STEPS = np.array(sorted(product(range(-2, 3), repeat=2), key=lambda step: math.hypot(*step)), "f").T
# They are tried on one cell in so many along each axis, since they only start the fit.
_SPARSE = 3
# The fit starts within a cell, and needs to be right to a quarter of one.
_ITERATIONS, _CONVERGED_PX = 4, 2.0
# The prior standard deviation of each term, in cells. A camera's movement mostly shifts the view as a whole.
_PRIOR_CELLS = np.array([10.0, 0.3, 0.3, 0.3, 0.3, 0.3])
_PRIOR_PRECISION = np.diag(np.tile(_PRIOR_CELLS**-2.0, 2))
# A flow's terms in cells: down and right, for 1, x, y, x², xy and y².
ZERO_FLOW = np.zeros((2, len(_PRIOR_CELLS)))


class Look(NamedTuple):
    """What cells are matched by: `features` (n, h, w), their variance, and each cell's light or else 0."""

    features: np.ndarray
    noise: np.ndarray
    light: np.ndarray


class Match(NamedTuple):
    """The `flow` to an earlier frame, and the share of lit cells that are new; more if those are bright."""

    flow: np.ndarray
    new_share: float


def matched(own: Look, old: Look, shape: tuple[int, int], start: np.ndarray = ZERO_FLOW) -> Match:
    """Fit the flow by a search around `start` and robust Gauss-Newton steps (Lucas and Kanade, 1981)."""
    terms, grid, earlier = start.copy(), Blank(own.noise.shape, CELL**2), Table(old.features)
    variance, (basis, products) = (
        _feature_variance(grid, own.features, own.noise),
        _monomials(own.noise.shape, shape),
    )
    rows, columns = (-(-side // _SPARSE) for side in own.noise.shape)
    trials, tables = (
        Blank((len(_STEPS.T), rows * columns), _SPARSE * CELL),
        (Table(own.features), Table(variance), earlier),
    )
    costs = _trial_costs(trials, *tables, Table(_STEPS[:, None]), _factors(terms, CELL, shape), columns)
    terms[:, 0] += _STEPS[:, np.asarray(costs).sum(axis=1).argmin()]
    for _ in range(_ITERATIONS):
        parts, unmatched = map(
            np.asarray, _linearized(grid, own.features, variance, earlier, _factors(terms, CELL, shape))
        )
        parts = parts.reshape(len(parts), -1)
        blocks = (parts[:4] @ products).reshape(2, 2, len(basis.T), -1)
        precision = blocks.swapaxes(1, 2).reshape(terms.size, -1) + _PRIOR_PRECISION
        step = np.linalg.solve(precision, (parts[4:] @ basis - terms / _PRIOR_CELLS**2).ravel())
        terms += step.reshape(terms.shape)
        if CELL**2 * (step @ step) < _CONVERGED_PX**2:
            break
    light = np.maximum(own.light, old.light).ravel()
    of_cells = np.count_nonzero(light * unmatched.ravel()) / (int(np.count_nonzero(light)) or 1)
    # A bright object changes the light everywhere, but a few bright edges always match badly.
    return Match(
        terms, max(float(of_cells), float(light @ unmatched.ravel() / (light.sum(dtype=float) + 1e-300)) ** 2)
    )


def sources(flow: np.ndarray, side: int, shape: tuple[int, int], counts: tuple[int, ...]) -> np.ndarray:
    """Give the row and column that each cell came from, (2, h, w), for cells of this `side` in pixels."""
    rows, columns = np.ogrid[: counts[0], : counts[1]]
    down, right = _shifts(_factors(flow, side, shape) * (CELL / side), rows, columns)
    return np.array([rows + down, columns + right])


def _factors(flow: np.ndarray, side: int, shape: tuple[int, int]) -> np.ndarray:
    return (flow @ _on_cells(side, shape)).reshape(2, 3, 3)


def _shifts(flow: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """Give the shifts down and right, from factors on each product of two of 1, the column and the row."""
    return [
        a[0, 0] + columns * (a[0, 1] + a[1, 1] * columns + a[1, 2] * rows) + rows * (a[0, 2] + a[2, 2] * rows)
        for a in flow
    ]


@fused
def _feature_variance(grid: Blank, features: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Give the variance by which each cell's features may differ from those of its match."""
    steps = (moved(features, *way) - features for way in ((0, 1), (0, -1), (1, 0), (-1, 0)))
    return SAME**2 + noise + _INTERPOLATION_SHARE**2 * sum(np.square(step).mean(axis=0) for step in steps) / 2


@fused
def _trial_costs(
    grid: Blank, own: Table, variance: Table, old: Table, steps: Table, flow: np.ndarray, columns: int
) -> np.ndarray:
    """Give the Cauchy loss of each of the `steps` from the flow, in each cell of a sparse grid."""
    trial, index = places(grid)
    line = np.floor((index + 0.5) / columns)
    here = _SPARSE * line, _SPARSE * (index - columns * line)
    ways = zip(here, _shifts(flow, *here), steps.at(0, trial), strict=True)
    found = old.at(*(np.rint(place + shift) + step for place, shift, step in ways))
    return np.log(1 + np.square(found - own.at(*here)).mean(axis=0) / variance.at(*here))


@fused
def _linearized(
    grid: Blank, own: np.ndarray, variance: np.ndarray, old: Table, flow: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each cell's 2×2 normal matrix and right-hand side, and the mask of cells without a match."""
    y, x = (place + shift for place, shift in zip(places(grid), _shifts(flow, *places(grid)), strict=True))
    (top, left), (height, width) = (np.floor(y), np.floor(x)), sides(grid)
    values = [[old.at(top + i, left + j) for j in (0, 1)] for i in (0, 1)]
    across = [second - first for first, second in values]
    lines = [first + (x - left) * rise for (first, _), rise in zip(values, across, strict=True)]
    slopes = lines[1] - lines[0], across[0] + (y - top) * (across[1] - across[0])
    residual = own - (lines[0] + (y - top) * slopes[0])
    misfit, inside = (
        np.square(residual).mean(axis=0) / variance,
        (y > -1) & (y < height) & ((x > -1) & (x < width)),
    )
    pairs = [(a, b) for a in slopes for b in slopes] + [(a, residual) for a in slopes]
    parts = np.stack([(a * b).mean(axis=0) for a, b in pairs]) * (inside / (variance * (1 + misfit)))
    return parts, ~(inside & (misfit < 1))


@lru_cache(8)
def _on_cells(side: int, shape: tuple[int, int]) -> np.ndarray:
    """Give a flow's monomials as factors for `_shifts`, (6, 9), which reads their upper triangle."""
    height, width = shape
    one, x, y = np.array(
        [[max(shape), 0, 0], [side - width, 2 * side, 0], [side - height, 0, 2 * side]]
    ) / max(shape)
    products = np.array([np.outer(a, b) for a, b in ((one, one), (one, x), (one, y), (x, x), (x, y), (y, y))])
    return (np.triu(products) + np.triu(products.swapaxes(1, 2), 1)).reshape(len(products), -1)


@lru_cache(4)
def _monomials(counts: tuple[int, ...], shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Give the monomials at each cell, (cells, 6), and their products in pairs, (cells, 36)."""
    factors = _on_cells(CELL, shape).reshape(-1, 3, 3)
    basis = np.array(_shifts(factors, *np.indices(counts).reshape(2, -1)), np.float32).T
    return basis, (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
