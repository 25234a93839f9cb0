"""How much of a frame's scene an earlier frame has shown, and where. Both are compared on coarse cells."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from tofrecon._compute import Blank, Table, fused, moved, places, sides
from tofrecon.model import Capture, Sensor
from tofrecon.model._filters import cell_areas, cell_sums
from tofrecon.model.noise_estimation import NoiseEstimate

CELL = 8
# A cell has changed once its samples are this far from another frame's: in standard deviations, beyond this
# share of their amplitude.
_SIGMAS, _DRIFT = 3.0, 0.02
# A surface that has moved in the image keeps its phasors' direction to the first share. The source's falloff
# may change their length by the second, and interpolation misses them by a share of the step to a neighbour.
_SAME_PHASE, _SAME_LENGTH, _OF_STEP = 0.04, 0.25, 0.25
# The steps from the last frame's flow that are tried, the shortest first, and the spacing of the cells tried.
_STEPS, _SPARSE = (
    np.array(sorted(product(range(-2, 3), repeat=2), key=lambda step: math.hypot(*step)), "f").T,
    3,
)
_ITERATIONS, _CONVERGED_PX = 4, 2.0
# A cell's shift is known this well beforehand, in cells: that of the middle, then of the other terms.
_LEEWAY = np.array([10.0, 0.3, 0.3, 0.3, 0.3, 0.3])
_PRIOR_PRECISION = np.diag(np.tile(_LEEWAY**-2.0, 2))
# Squares of this many standard deviations still fit single precision.
_MOST = 1e15


def shifts_of(flow: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """Down and right, for factors on each product of two of 1, the column and the row."""
    return [
        a[0, 0] + columns * (a[0, 1] + a[1, 1] * columns + a[1, 2] * rows) + rows * (a[0, 2] + a[2, 2] * rows)
        for a in flow
    ]


@dataclass(frozen=True, eq=False)
class View:
    """`means`, (F, N, h, w), are the samples' over cells, and `noise`, (h, w), is their variance.

    A missing sample counts as 0.
    """

    sensor: Sensor
    shape: tuple[int, int]
    means: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, frame: Capture, noise: NoiseEstimate) -> "View":
        with np.errstate(over="ignore", invalid="ignore"):
            samples = (
                frame.samples
                if frame.samples.dtype == np.uint16
                else frame.samples.astype(np.float32, copy=False)
            )
            sums = cell_sums(samples, CELL)
            if not np.isfinite(sums).all():
                sums = cell_sums(np.where(np.isfinite(samples), samples, np.float64(0)), CELL)
        areas = cell_areas(frame.shape, (CELL, CELL))
        means = np.divide(sums, areas, dtype=float)
        scale = (
            noise.scale
            if isinstance(noise.scale, float)
            else np.asarray(cell_sums(noise.scale, CELL)) / areas
        )
        variance = noise.correlation * replace(noise, scale=scale).variance(means.mean(axis=(0, 1))) / areas
        return cls(frame.sensor, frame.shape, means, variance)

    @property
    def layout(self) -> tuple[int, ...]:
        """Only views of one layout can be compared."""
        return self.means.shape

    def changed_cells(self, earlier: "View", share: float = _DRIFT) -> np.ndarray:
        """(h, w): those that differ by more than their noise and this share of their amplitude."""
        tolerance = _SIGMAS**2 * (self.noise + earlier.noise) + share**2 * earlier._power
        return np.square(self.means - earlier.means).mean(axis=(0, 1)) > tolerance

    def novelty(self, earlier: "View") -> float:
        """The share of the lit cells that are new, or more if those are bright, however the rest moved.

        They are followed by a search, and robust Gauss-Newton steps (Lucas and Kanade, 1981).
        """
        terms, noise = np.zeros((2, len(_LEEWAY))), self.noise
        grid, floor = Blank(noise.shape, CELL**2), self.sensor.phasor_spread * float(noise.mean())
        (own, slack, own_noise), (old, _, old_noise) = self._features(floor), earlier._features(floor)
        mapping, (basis, products) = _on_cells(CELL, self.shape), _monomials(noise.shape, self.shape)

        def flow() -> np.ndarray:
            return (terms @ mapping).reshape(2, 3, 3)

        rows, columns = (-(-side // _SPARSE) for side in noise.shape)
        trials = Blank((len(_STEPS.T), rows * columns), _SPARSE * CELL)
        costs = _trial_costs(
            trials, Table(own), Table(slack), Table(old), Table(_STEPS[:, None]), flow(), columns
        )
        terms[:, 0] += _STEPS[:, costs.sum(axis=1).argmin()]
        for _ in range(_ITERATIONS):
            parts, novel = _linearized(grid, own, slack, Table(old), flow())
            parts = parts.reshape(len(parts), -1)
            blocks = (parts[:4] @ products).reshape(2, 2, len(basis.T), -1)
            precision = blocks.swapaxes(1, 2).reshape(terms.size, -1) + _PRIOR_PRECISION
            step = np.linalg.solve(precision, (parts[4:] @ basis - terms / _LEEWAY**2).ravel())
            terms += step.reshape(terms.shape)
            if CELL**2 * (step @ step) < _CONVERGED_PX**2:
                break
        lit = np.minimum(own_noise, old_noise) < _SIGMAS**-2
        light = (lit * np.maximum(self._power, earlier._power)).ravel()
        of_cells = float(np.count_nonzero(lit & novel)) / (int(np.count_nonzero(lit)) or 1)
        # A bright object changes the light everywhere, but a few bright edges always match badly.
        return max(of_cells, float(light @ novel.ravel() / (light.sum() + 1e-300)) ** 2)

    @cached_property
    def _waves(self) -> np.ndarray:
        return self.means - self.means.sum(axis=1, keepdims=True) / self.means.shape[1]

    @cached_property
    def _power(self) -> np.ndarray:
        return np.einsum("fnhw,fnhw->hw", self._waves, self._waves) / math.prod(self.means.shape[:2])

    def _features(self, noise: float) -> tuple[np.ndarray, ...]:
        unit = math.sqrt(noise) or 1.0
        grid, waves = Blank(self.means.shape, CELL**2), (self._waves / unit).clip(-_MOST, _MOST)
        return _features(grid, waves, self.sensor.demodulation)


@fused
def _features(grid: Blank, waves: np.ndarray, demodulation: np.ndarray) -> tuple[np.ndarray, ...]:
    """(2 F + 1, h, w), the phasors' direction and log length; how far they may be off; and their noise.

    The `waves` are in standard deviations of a phasor's parts.
    """
    parts = np.einsum("pn,fnhw->pfhw", demodulation, waves)
    power = np.square(parts).sum(axis=0).mean(axis=0) + 2
    length = np.log(power) * (_SAME_PHASE / _SAME_LENGTH / 2 * (2 * len(waves) + 1) ** 0.5)
    features = np.concatenate([*(parts / np.sqrt(power)), length[None]])
    steps = (moved(features, *way) - features for way in ((0, 1), (0, -1), (1, 0), (-1, 0)))
    steepness = sum(np.square(step).mean(axis=0) for step in steps) / 2
    return features, _SAME_PHASE**2 + _SIGMAS * 2 / power + _OF_STEP**2 * steepness, 1 / power


@fused
def _trial_costs(
    grid: Blank, own: Table, slack: Table, old: Table, steps: Table, flow: np.ndarray, columns: int
) -> np.ndarray:
    """For each of the `steps` from the flow, and each cell of a sparse grid with so many `columns`."""
    trial, index = places(grid)
    line = np.floor((index + 0.5) / columns)
    here = _SPARSE * line, _SPARSE * (index - columns * line)
    ways = zip(here, shifts_of(flow, *here), steps.at(0, trial), strict=True)
    found = old.at(*(np.rint(place + shift) + step for place, shift, step in ways))
    return np.log(1 + np.square(found - own.at(*here)).mean(axis=0) / slack.at(*here))


@fused
def _linearized(
    grid: Blank, own: np.ndarray, slack: np.ndarray, old: Table, flow: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's 2×2 curvature and its pull, from bilinear values; and which cells have no match."""
    y, x = (place + shift for place, shift in zip(places(grid), shifts_of(flow, *places(grid)), strict=True))
    (top, left), (height, width) = (np.floor(y), np.floor(x)), sides(grid)
    values = [[old.at(top + i, left + j) for j in (0, 1)] for i in (0, 1)]
    across = [second - first for first, second in values]
    lines = [first + (x - left) * rise for (first, _), rise in zip(values, across, strict=True)]
    slopes = lines[1] - lines[0], across[0] + (y - top) * (across[1] - across[0])
    residual = own - (lines[0] + (y - top) * slopes[0])
    misfit, inside = (
        np.square(residual).mean(axis=0) / slack,
        (y > -1) & (y < height) & ((x > -1) & (x < width)),
    )
    pairs = [(a, b) for a in slopes for b in slopes] + [(a, residual) for a in slopes]
    parts = np.stack([(a * b).mean(axis=0) for a, b in pairs]) * (inside / (slack * (1 + misfit)))
    return parts, ~(inside & (misfit < 1))


@lru_cache(8)
def _on_cells(side: int, shape: tuple[int, int]) -> np.ndarray:
    """(6, 9): each of a flow's monomials as factors for `shifts_of`, which reads the upper triangle."""
    height, width = shape
    one, x, y = np.array(
        [[max(shape), 0, 0], [side - width, 2 * side, 0], [side - height, 0, 2 * side]]
    ) / max(shape)
    products = np.array([np.outer(a, b) for a, b in ((one, one), (one, x), (one, y), (x, x), (x, y), (y, y))])
    return (np.triu(products) + np.triu(products.swapaxes(1, 2), 1)).reshape(len(products), -1)


@lru_cache(4)
def _monomials(counts: tuple[int, ...], shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """(cells, 6), and (cells, 36) for the products of two."""
    factors = _on_cells(CELL, shape).reshape(-1, 3, 3)
    basis = np.array(shifts_of(factors, *np.indices(counts).reshape(2, -1)), np.float32).T
    return basis, (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
