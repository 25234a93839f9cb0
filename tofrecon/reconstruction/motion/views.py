"""How much of a frame's scene an earlier frame has shown, and where. Both are compared on coarse cells."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from tofrecon._compute import Table
from tofrecon.model import Capture, Sensor
from tofrecon.model._filters import cell_areas, cell_sums
from tofrecon.model._phasors import squared

CELL = 8
# A cell has changed once its samples are this far from another frame's: in standard deviations, beyond this
# share of their amplitude.
_SIGMAS, _DRIFT = 3.0, 0.02
# A surface that has moved in the image keeps its phasors' direction to the first share. The source's falloff
# may change their length by the second, and interpolation misses them by a share of the step to a neighbour.
_SAME_PHASE, _SAME_LENGTH, _OF_STEP = 0.04, 0.25, 0.25
# In cells, how far from the last frame's flow this one's is looked for.
_REACH = 2
_ITERATIONS, _CONVERGED_PX = 4, 2.0
# A cell's shift is known this well beforehand, in cells: that of the middle, then of the other terms.
_LEEWAY = np.array([10.0, 0.3, 0.3, 0.3, 0.3, 0.3])


@dataclass(frozen=True, eq=False)
class Flow:
    """From each pixel to its place in an earlier frame: the quadratic field of a camera that turns or moves.

    Attributes:
        terms: (2, 6), the pixels down and right for 1, x, y, x², xy and y², from −1 to 1 over the frame.
    """

    terms: np.ndarray

    def at_cells(self, side: int, counts: tuple[int, ...], shape: tuple[int, int]) -> np.ndarray:
        """(2, h, w): the shifts at the middles of so many cells of a frame."""
        return np.einsum("at,thw->ahw", self.terms.astype(np.float32), _monomials(side, counts, shape))


@dataclass(frozen=True, eq=False)
class Match:
    """`novelty` is the share of the lit cells that are new, or more if those are bright."""

    flow: Flow
    novelty: float


@dataclass(frozen=True, eq=False)
class View:
    """`means`, (F, N, h, w), are those of a frame's samples over cells. A missing sample counts as 0."""

    sensor: Sensor
    shape: tuple[int, int]
    means: np.ndarray

    @classmethod
    def of(cls, frame: Capture) -> "View":
        with np.errstate(over="ignore", invalid="ignore"):
            samples = (
                frame.samples
                if frame.samples.dtype == np.uint16
                else frame.samples.astype(np.float32, copy=False)
            )
            sums = cell_sums(samples, CELL)
            if not np.isfinite(sums).all():
                sums = cell_sums(np.where(np.isfinite(samples), samples, np.float64(0)), CELL)
        return cls(frame.sensor, frame.shape, sums.astype(float) / cell_areas(frame.shape, (CELL, CELL)))

    def cell_noise(self, variance: np.ndarray) -> np.ndarray:
        """(h, w): the variance of the `means`, from that of a sample (H, W)."""
        return cell_sums(variance, CELL).astype(float) / cell_areas(self.shape, (CELL, CELL)) ** 2

    def changed_share(self, earlier: "View", noise: np.ndarray) -> float:
        """That of the cells which differ where they stand. `noise` is a `cell_noise`."""
        if self.means.shape != earlier.means.shape:
            return 1.0
        tolerance = 2 * _SIGMAS**2 * noise + _DRIFT**2 * earlier._power
        return float(np.mean(np.square(self.means - earlier.means).mean(axis=(0, 1)) > tolerance))

    def matched(self, earlier: "View", noise: np.ndarray, start: Flow | None = None) -> Match:
        """By a search around the flow `start`, and robust Gauss-Newton steps (Lucas and Kanade, 1981)."""
        terms = np.zeros((2, len(_LEEWAY))) if start is None else start.terms / CELL
        if self.means.shape != earlier.means.shape:
            return Match(Flow(0 * terms), 1.0)
        floor = self.sensor.phasor_spread * float(noise.mean())
        (own, own_noise), (old, old_noise) = self._features(floor), earlier._features(floor)
        grid, basis = np.indices(noise.shape), _monomials(CELL, noise.shape, self.shape)
        slack = _SAME_PHASE**2 + _SIGMAS * 2 * own_noise + _OF_STEP**2 * _steepness(own)

        def places() -> np.ndarray:
            return grid + np.einsum("at,thw->ahw", terms, basis)

        some, steps = np.s_[..., ::3, ::3], np.indices((2 * _REACH + 1,) * 2).reshape(2, -1) - _REACH
        steps = steps[:, np.argsort(np.hypot(*steps), kind="stable")]
        tried = Table(old).at(*np.rint(places()[some])[:, None] + steps[..., None, None])
        costs = np.log1p(np.square(tried - own[some][:, None]).mean(axis=0) / slack[some])
        terms[:, 0] += steps[:, costs.sum(axis=(1, 2)).argmin()]
        for _ in range(_ITERATIONS):
            found, slopes, inside = _sampled(old, places())
            misfit = np.square(found - own).mean(axis=0) / slack
            weighted = slopes * (inside / (slack * (1 + misfit) * len(own)))
            curvature = np.einsum("akhw,bkhw->abhw", weighted, slopes)
            flat = basis.reshape(len(basis), -1)
            normal = np.einsum("abtp,sp->atbs", curvature.reshape(2, 2, 1, -1) * flat, flat)
            pull = (
                np.einsum("ahw,thw->at", (weighted * (own - found)).sum(axis=1), basis) - terms / _LEEWAY**2
            )
            precision = normal.reshape(terms.size, -1) + np.diag(np.tile(_LEEWAY**-2.0, 2))
            step = np.linalg.solve(precision, pull.ravel()).reshape(terms.shape)
            terms += step
            if CELL * np.linalg.norm(step) < _CONVERGED_PX:
                break
        lit = np.minimum(own_noise, old_noise) < _SIGMAS**-2
        light, novel = np.maximum(self._power, earlier._power), ~(inside & (misfit < 1))
        of_cells, of_power = (
            float((each * novel).sum() / (each.sum() + 1e-300)) for each in (lit, lit * light)
        )
        # A bright object changes the light everywhere, but a few bright edges always match badly.
        return Match(Flow(CELL * terms), max(of_cells, of_power**2))

    @cached_property
    def light(self) -> np.ndarray:
        """The mean level, and the mean swing about it."""
        return np.array([self.means.mean(), np.sqrt(self._power).mean()])

    @cached_property
    def _power(self) -> np.ndarray:
        return self.means.var(axis=1).mean(axis=0)

    @cached_property
    def _phasors(self) -> np.ndarray:
        return self.sensor.phasors(self.means)

    def _features(self, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """(2 F + 1, h, w), the phasors' direction and their log length; and the noise's variance in those."""
        power = squared(self._phasors).mean(axis=0) + 2 * noise + 1e-300
        units = self._phasors / np.sqrt(power)
        length = np.log(power) * (_SAME_PHASE / _SAME_LENGTH / 2 * (2 * len(units) + 1) ** 0.5)
        return np.concatenate([units.real, units.imag, length[None]]).astype(np.float32), noise / power


def _steepness(images: np.ndarray) -> np.ndarray:
    """The mean square of the steps to a cell's neighbours, summed over the two axes."""
    total = np.zeros(images.shape[1:], np.float32)
    for view, steps in (total, np.diff(images, axis=1)), (total.T, np.diff(images).swapaxes(1, 2)):
        squares = np.square(steps).mean(axis=0) / 2
        view[1:] += squares
        view[:-1] += squares
    return total


def _sampled(images: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bilinear values (K, h, w), their slopes (2, K, h, w), and which `places` lie in the images."""
    whole = np.floor(places)
    down, right = (places - whole).astype(np.float32)
    corners = np.indices((2, 2))[..., None, None]
    values = Table(images).at(*whole[:, None, None] + corners)
    across = values[:, :, 1] - values[:, :, 0]
    lines = values[:, :, 0] + right * across
    slopes = lines[:, 1] - lines[:, 0], across[:, 0] + down * (across[:, 1] - across[:, 0])
    inside = (places > -1) & (places < np.reshape(images.shape[1:], (2, 1, 1)))
    return lines[:, 0] + down * slopes[0], np.array(slopes), inside[0] & inside[1]


@lru_cache(4)
def _monomials(side: int, counts: tuple[int, ...], shape: tuple[int, int]) -> np.ndarray:
    places = side * (2 * np.indices(counts, np.float32) + 1) - np.array(shape, np.float32)[:, None, None]
    y, x = places / max(shape)
    return np.array([1 + 0 * x, x, y, x * x, x * y, y * y])
