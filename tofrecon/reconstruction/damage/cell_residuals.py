"""Finding where a frame's exposures disagree over whole regions, beyond what a camera's flaws explain.

The null-space residuals of `motion/null_space.py` are averaged over cells, so that noise hides little.
Only if they are large are harmonics and unequal frequencies fitted to them. This file judges, and tries out
remedies on the cells' sums; `inspection.py` changes the frame.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from tofrecon._compute import Blank, Table, fused, places
from tofrecon.model import Capture, Sensor
from tofrecon.model._filters import box_mean, cell_sums, interpolated, sample_median, sampled_pixels
from tofrecon.model._phasors import phasor_parts
from tofrecon.model.capture import sample_bounds
from tofrecon.model.effects._harmonics import HARMONIC_DEVIATIONS
from tofrecon.reconstruction.motion.exposures import everywhere
from tofrecon.reconstruction.motion.null_space import (
    harmonic_leakage,
    null_basis,
    residuals_of,
    step_basis,
)

# A cell's rows and columns. It is flat, since sensors are read and disturbed row by row.
CELL = (4, 16)
# The columns of a cell's parts, within which the phase hardly changes.
_PART = 2
# A cell counts if this share of its pixels has all samples, so that its mean still averages the noise away.
_LEAST_SHARE = 0.4
# A cell's residuals may be off by this share of a pixel's noise, which is six standard errors of their mean,
# and by this share of its amplitude, which turns the phase by about a hundredth of a radian.
_OF_NOISE, _OF_AMPLITUDE = 0.8, 0.02
# A frame is inconsistent if this share of its cells fails, which is more than moving edges touch.
_WIDESPREAD = 0.1
# A narrow band is damage too, if this share of one row of cells is off by this multiple of the tolerance.
_MOST_OF_A_ROW, _GROSS = 0.75, 4.0
# In a tiny frame, so many cells may fail whatever their share.
_STRAY_CELLS = 3
# A row of cells is reported as damaged if this share of it fails.
_DAMAGED_ROW = 0.25
# Frequencies of equal amplitude have equal levels to this share.
_EQUAL_LEVELS = 0.03
# The number of terms for a difference of levels: it follows a cell's level, its amplitude and a constant.
_LEVEL_TERMS = 3
# The harmonics that are allowed for. Those of a triangle wave are under 2% beyond them.
_ORDERS = np.arange(2, 8)
# Indirect light changes a cell's harmonics by this share.
_INCOHERENT = 0.4
# Noise is measured between pixels this far apart, since cameras may filter it.
_LAG_PX = 3
# Squares of this still fit single precision.
_MOST = 1e16


@dataclass(frozen=True, eq=False)
class CellResiduals:
    """The null-space residuals of one frame, averaged over cells.

    Attributes:
        parts: (F, N, h, 8 w), the samples' sums over the cells' parts, without the pixels that lack any.
        share: (h, w), how many of a cell's pixels are in them.
        noise: (h, w), the variance of a sample.
    """

    sensor: Sensor
    parts: np.ndarray
    share: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, frame: Capture, ignored: np.ndarray | None = None) -> "CellResiduals":
        """Sum a frame's samples over cells, without the `ignored` pixels (H, W)."""
        samples = frame.samples.reshape(-1, *frame.shape)
        ceiling = np.inf if frame.saturation_level is None else frame.saturation_level
        present = everywhere(frame.shape) if ignored is None else ~ignored
        low, high = sample_bounds(frame)
        if not -np.inf < low <= high < ceiling:
            present = present & ((samples > -np.inf) & (samples < ceiling)).all(axis=0)
        samples = samples if present is everywhere(frame.shape) else np.where(present, samples, 0)
        if samples.dtype != np.uint16:
            # In units of a typical sample, single precision suits any scale.
            sizes = np.abs(sampled_pixels(samples, 100).astype(float))
            unit = sample_median(sizes[sizes > 0], 1.0)
            if samples.dtype != np.float32 or not 1 / _MOST < unit**2 < _MOST:
                samples = (np.divide(samples, unit, dtype=float)).clip(-_MOST, _MOST).astype(np.float32)
        parts = cell_sums(samples, (CELL[0], _PART))
        grid = Blank(parts.shape, CELL[0] * _PART)
        tallies = _tallies(
            grid, Table(samples), Table(present), null_basis(frame.sensor), *map(float, frame.shape)
        )
        sums = cell_sums(tallies, (1, CELL[1] // _PART))
        share, noise = _share_and_noise(Blank(sums.shape, math.prod(CELL)), sums).astype(float)
        return cls(frame.sensor, parts.reshape(*frame.samples.shape[:2], *grid.shape), share, noise)

    @property
    def amplitudes(self) -> np.ndarray:
        """Each frequency's mean amplitude in each cell, (F, h, w)."""
        return self._summary[-1 - len(self.parts) : -1]

    @cached_property
    def residuals(self) -> np.ndarray:
        """The cells' residuals in the order of `null_basis`, (C, h, w), less the camera's flaws if large."""
        plain = self._summary[: -1 - len(self.parts)]
        if not self._fails_uncorrected:
            return plain
        weights = self._counted / self._tolerance**2
        flaws = self._flaws(self._means(self.parts.mean(axis=(0, 1), dtype=float)))
        return np.array([_unexplained(*each, weights) for each in zip(plain, flaws, strict=True)])

    @cached_property
    def failing_cells(self) -> np.ndarray:
        """The mask (h, w) of the cells in which a residual exceeds the tolerance."""
        return self._excess(self.residuals) > 1

    @property
    def is_inconsistent(self) -> bool:
        """Whether so many cells fail that the frame counts as damaged."""
        return self._fails_uncorrected and self._fails(self.residuals)

    @property
    def failing_frequencies(self) -> list[int]:
        """The indices of the frequencies whose steps are inconsistent among themselves."""
        count, steps = self.parts.shape[:2]
        own = np.split(self.residuals[: count * (steps - 3)], count)
        return [index for index, each in enumerate(own) if len(each) and self._fails(each)]

    @property
    def failing_rows(self) -> slice:
        """The frame's rows from just above the first row of cells that fails to just below the last."""
        shares = self.failing_cells.sum(axis=1) / np.maximum(self._counted.sum(axis=1), 1)
        failing = np.flatnonzero(shares >= min(_DAMAGED_ROW, shares.max()))
        return slice(max(int(failing[0]) - 1, 0) * CELL[0], (int(failing[-1]) + 2) * CELL[0])

    @cached_property
    def distortion(self) -> np.ndarray:
        """The variance of the samples' error over the squared amplitude, (h, w), from the worst residual."""
        squares = np.maximum((self.residuals**2).max(axis=0) - 4 * self.noise / math.prod(CELL), 0)
        return squares * self._counted / ((self.amplitudes**2).mean(axis=0) + self._tolerance**2)

    def at_pixels(self, cells: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """Interpolate values of cells to the pixels of a frame of this shape."""
        square = cells.astype(np.float32).repeat(CELL[1] // CELL[0], axis=1)
        return interpolated(square, CELL[0], shape)

    def regrouped(self, late: int) -> "CellResiduals":
        """Give the residuals that the frame would have if its first image were exposure number `late`."""
        flat = self.parts.reshape(-1, *self.parts.shape[2:])
        return replace(self, parts=np.roll(flat, late, axis=0).reshape(self.parts.shape))

    def without(self, frequency: int, step: int) -> "CellResiduals":
        """Give the residuals with one exposure replaced by what its frequency's other steps predict."""
        spare, parts = step_basis(self.sensor), self.parts.copy()
        projection = spare[:, step] @ spare
        parts[frequency, step] -= np.tensordot(projection / (projection[step] + 1e-9), parts[frequency], 1)
        return replace(self, parts=parts)

    @cached_property
    def _phasors(self) -> np.ndarray:
        return self.sensor.phasors(self.parts.clip(-_MOST, _MOST).astype(float))

    @cached_property
    def _summary(self) -> np.ndarray:
        """The cells' means of what `_of_parts` gives."""
        grid, sensor = Blank(self.parts.shape, CELL[0] * _PART), self.sensor
        return self._means(_of_parts(grid, self.parts, null_basis(sensor), sensor.demodulation))

    @cached_property
    def _fails_uncorrected(self) -> bool:
        """Whether the frame is inconsistent before the camera's flaws are allowed for."""
        return self._fails(self._summary[: -1 - len(self.parts)])

    @cached_property
    def _counted(self) -> np.ndarray:
        return self.share > _LEAST_SHARE

    @cached_property
    def _tolerance(self) -> np.ndarray:
        noise = _OF_NOISE**2 * self.noise / np.maximum(self.share, 0.1)
        power = (self.amplitudes**2).mean(axis=0)
        # Samples without noise, in cells without light, still have rounding errors.
        rounding = (1e-5 * self._summary[-1]) ** 2 + 1e-150
        return np.sqrt(noise + _OF_AMPLITUDE**2 * (power + 0.01 * sample_median(power)) + rounding)

    def _means(self, parts: np.ndarray) -> np.ndarray:
        return cell_sums(parts, (1, CELL[1] // _PART)) / (math.prod(CELL) * self.share + 1e-9)

    def _excess(self, residuals: np.ndarray) -> np.ndarray:
        return np.abs(residuals).max(axis=0) * self._counted / self._tolerance

    def _fails(self, residuals: np.ndarray) -> bool:
        excess, counted = self._excess(residuals), self._counted
        widespread = np.count_nonzero(excess > 1) > max(_WIDESPREAD * np.count_nonzero(counted), _STRAY_CELLS)
        in_a_band = (excess > _GROSS).sum(axis=1) > max(_MOST_OF_A_ROW * len(excess.T), _STRAY_CELLS)
        return bool(widespread or in_a_band.any())

    def _flaws(self, level: np.ndarray) -> list[np.ndarray]:
        """Give for each residual the terms (count, h, w) of levels and harmonics, at their prior sizes."""
        sensor, lengths = self.sensor, np.abs(self._phasors)
        basis = null_basis(sensor).reshape(-1, *self.parts.shape[:2])
        seen = harmonic_leakage(sensor, null_basis(sensor), _ORDERS) * _harmonic_priors(sensor)
        units, waves = self._phasors / (lengths + 1e-150), {}
        for order in np.flatnonzero(seen.max(axis=(0, 1)) > 1e-6):
            waves[order] = self._means(lengths * units ** int(_ORDERS[order]))
        gains = np.log(self.amplitudes.sum(axis=(1, 2)) + 1e-150)
        unequal = (_EQUAL_LEVELS + np.ptp(gains)) * basis.shape[2] ** 0.5
        levels = np.array(
            [unequal * level, unequal * self.amplitudes.mean(axis=0), np.abs(level).max() + 0 * level]
        )
        flaws = []
        for row, sizes in zip(basis, seen, strict=True):
            own = [sizes[f, order] * waves[order][f] for f, order in np.argwhere(sizes > 1e-6)]
            of_levels = np.abs(row.sum(axis=1)).max() > 1e-6
            flaws.append(np.array([*(of_levels * levels), *np.real(own), *np.imag(own)]))
        return flaws


@fused
def _tallies(
    grid: Blank, samples: Table, present: Table, basis: np.ndarray, height: float, width: float
) -> np.ndarray:
    """Give for each part its pixel count, one pair's squared difference in the residuals, and its weight."""
    top, left = (side * place for side, place in zip((CELL[0], _PART), places(grid), strict=True))
    pixels = ((top + down, left + right) for down in range(CELL[0]) for right in range(_PART))
    count = sum((present.at(y, x) & (y < height) & (x < width)).astype(np.float32) for y, x in pixels)
    other = np.where(left < _LAG_PX, left + width, left) - _LAG_PX
    paired = (present.at(top, left) & present.at(top, other)).astype(np.float32)
    steps = (samples.at(top, left) - samples.at(top, other)).clip(-_MOST, _MOST)
    return np.stack([count, paired * np.square(residuals_of(basis, steps)).mean(axis=0), paired])


@fused
def _share_and_noise(grid: Blank, tallies: np.ndarray) -> np.ndarray:
    squares, pairs = box_mean(tallies[1:], 1)
    return np.stack([tallies[0] / math.prod(CELL), squares / (2 * pairs + 1e-9)])


@fused
def _of_parts(grid: Blank, parts: np.ndarray, basis: np.ndarray, demodulation: np.ndarray) -> np.ndarray:
    """Give each part's residuals, each frequency's amplitude, and the largest sample."""
    parts = np.nan_to_num(parts).clip(-_MOST, _MOST)
    lengths = np.sqrt(np.square(phasor_parts(demodulation, parts)).sum(axis=0))
    images = parts.reshape(-1, *parts.shape[2:])
    largest = -(-abs(images)).min(axis=0)
    return np.concatenate([residuals_of(basis, images), lengths, largest[None]])


def has_residuals(frame: Capture) -> bool:
    """Tell whether a frame has a null space. Depth images and three steps of one frequency have none."""
    return frame.depth_image is None and len(null_basis(frame.sensor)) > 0


def _unexplained(residual: np.ndarray, flaws: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Take the `flaws` out of a residual, by iteratively reweighted ridge regression.

    All cells together count as one measurement, so that no flaw can grow far beyond its prior size.
    """
    left, usual = residual, np.inf
    for _ in range(3):
        robust = weights / (1 + weights * left**2 / usual) / max(np.count_nonzero(weights), 1)
        normal = np.einsum("ihw,jhw->ij", flaws * robust, flaws) + np.eye(len(flaws))
        sizes = np.linalg.lstsq(normal, np.einsum("ihw,hw->i", flaws, robust * residual), rcond=None)[0]
        left = residual - np.einsum("i,ihw->hw", sizes, flaws)
        usual = 4 * max(float(np.median(weights * left**2)), 1)
    harmonics = np.einsum("i,ihw->hw", 0.5 + sizes[_LEVEL_TERMS:] ** 2, flaws[_LEVEL_TERMS:] ** 2)
    return left / np.sqrt(1 + _INCOHERENT**2 * harmonics * weights)


@lru_cache(maxsize=4)
def _harmonic_priors(sensor: Sensor) -> np.ndarray:
    """Give the harmonics' prior sizes, (F, orders), with ample room for those that the sensor states."""
    spectra = np.abs(np.fft.rfft([g.table(64) for g in sensor.waveforms]))
    usual = [
        HARMONIC_DEVIATIONS.get(order, HARMONIC_DEVIATIONS[2] * 4 / order**2) for order in _ORDERS.tolist()
    ]
    return usual + 5 * spectra[:, _ORDERS] / (spectra[:, 1:2] + 1e-12)
