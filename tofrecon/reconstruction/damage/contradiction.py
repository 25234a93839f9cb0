"""How far a frame's exposures contradict each other over whole regions, beyond what a camera's flaws explain.

Each frequency's level and wave take up three of its steps. The spare steps, and the differences between the
frequencies' levels, are checks that vanish at any depth.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from tofrecon._compute import Blank, Table, fused, places
from tofrecon.model import Capture, Sensor
from tofrecon.model._filters import box_mean, cell_sums, glance, interpolated, sample_median
from tofrecon.model.capture import sample_bounds
from tofrecon.model.effects._harmonics import HARMONIC_DEVIATIONS
from tofrecon.model.sensor import cosine_design
from tofrecon.reconstruction.motion.exposures import everywhere

# Rows and columns of a cell, and the columns of its parts, within which the phase hardly changes.
CELL, _PART = (4, 16), 2
# A cell's checks may be off by this share of a pixel's noise, and by this share of its amplitude.
_OF_NOISE, _OF_AMPLITUDE = 0.8, 0.02
# The share of all cells that raises an alarm. So does most of one row of cells, if it is off by this factor.
_WIDESPREAD, _MOST_OF_A_ROW, _GROSS = 0.1, 0.75, 4.0
# Frequencies of equal amplitude have equal levels to this share.
_EQUAL_LEVELS = 0.03
# Their levels follow a cell's level, its amplitude and a constant.
_LEVEL_FLAWS = 3
_ORDERS = np.arange(2, 8)
# Indirect light changes a cell's harmonics by this share.
_INCOHERENT = 0.4
# Noise is measured between pixels this far apart, since cameras may filter it.
_LAG = 3
# Squares of this still fit single precision.
_MOST = 1e16


@dataclass(frozen=True, eq=False)
class Contradiction:
    """The checks of one frame.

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
    def of(cls, frame: Capture, ignored: np.ndarray | None = None) -> "Contradiction":
        """Without the `ignored` pixels (H, W)."""
        samples = frame.samples.reshape(-1, *frame.shape)
        ceiling = np.inf if frame.saturation_level is None else frame.saturation_level
        present = everywhere(frame.shape) if ignored is None else ~ignored
        low, high = sample_bounds(frame)
        if not -np.inf < low <= high < ceiling:
            present = present & ((samples > -np.inf) & (samples < ceiling)).all(axis=0)
        samples = samples if present is everywhere(frame.shape) else np.where(present, samples, 0)
        if samples.dtype != np.uint16:
            # In units of a typical sample, single precision suits any scale.
            sizes = np.abs(glance(samples, 100).astype(float))
            unit = sample_median(sizes[sizes > 0], 1.0)
            if samples.dtype != np.float32 or not 1 / _MOST < unit**2 < _MOST:
                samples = (np.divide(samples, unit, dtype=float)).clip(-_MOST, _MOST).astype(np.float32)
        parts = cell_sums(samples, (CELL[0], _PART))
        grid = Blank(parts.shape, CELL[0] * _PART)
        tallies = _tallies(
            grid, Table(samples), Table(present), _checks(frame.sensor), *map(float, frame.shape)
        )
        sums = cell_sums(tallies, (1, CELL[1] // _PART))
        share, noise = _share_and_noise(Blank(sums.shape, math.prod(CELL)), sums).astype(float)
        return cls(frame.sensor, parts.reshape(*frame.samples.shape[:2], *grid.shape), share, noise)

    @property
    def amplitudes(self) -> np.ndarray:
        """(F, h, w)."""
        return self._summary[-1 - len(self.parts) : -1]

    @cached_property
    def residuals(self) -> np.ndarray:
        """(C, h, w): each frequency's own checks in turn, and then those of the levels."""
        plain = self._summary[: -1 - len(self.parts)]
        if not self._is_suspect:
            return plain
        weights = self._counted / self._tolerance**2
        flaws = self._flaws(self._means(self.parts.mean(axis=(0, 1), dtype=float)))
        return np.array([_unexplained(*each, weights) for each in zip(plain, flaws, strict=True)])

    @cached_property
    def cells(self) -> np.ndarray:
        """(h, w): those that fail a check."""
        return self._excess(self.residuals) > 1

    @property
    def is_alarming(self) -> bool:
        return self._is_suspect and self._raises_alarm(self.residuals)

    @property
    def frequencies(self) -> list[int]:
        """Those whose own checks raise an alarm."""
        count, steps = self.parts.shape[:2]
        own = np.split(self.residuals[: count * (steps - 3)], count)
        return [index for index, checks in enumerate(own) if len(checks) and self._raises_alarm(checks)]

    @property
    def rows(self) -> slice:
        """Of the frame, from just above the first row of cells that fails to just below the last."""
        shares = self.cells.sum(axis=1) / np.maximum(self._counted.sum(axis=1), 1)
        failing = np.flatnonzero(shares >= min(0.25, shares.max()))
        return slice(max(int(failing[0]) - 1, 0) * CELL[0], (int(failing[-1]) + 2) * CELL[0])

    @cached_property
    def distortion(self) -> np.ndarray:
        """(h, w): the variance of the samples' error over the squared amplitude, from the worst check."""
        squares = np.maximum((self.residuals**2).max(axis=0) - 4 * self.noise / math.prod(CELL), 0)
        return squares * self._counted / ((self.amplitudes**2).mean(axis=0) + self._tolerance**2)

    def at_pixels(self, cells: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """Interpolated between the cells' middles."""
        square = cells.astype(np.float32).repeat(CELL[1] // CELL[0], axis=1)
        return interpolated(square, CELL[0], shape)

    def regrouped(self, late: int) -> "Contradiction":
        """If the frame's first image were its exposure number `late`."""
        flat = self.parts.reshape(-1, *self.parts.shape[2:])
        return replace(self, parts=np.roll(flat, late, axis=0).reshape(self.parts.shape))

    def without(self, frequency: int, step: int) -> "Contradiction":
        """With that exposure as the frequency's other steps predict it."""
        spare, parts = _spare(self.sensor), self.parts.copy()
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
        return self._means(_of_parts(grid, self.parts, _checks(sensor), sensor.demodulation))

    @cached_property
    def _is_suspect(self) -> bool:
        """Whether the checks fail before the camera's flaws are allowed for."""
        return self._raises_alarm(self._summary[: -1 - len(self.parts)])

    @cached_property
    def _counted(self) -> np.ndarray:
        return self.share > 0.4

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

    def _raises_alarm(self, residuals: np.ndarray) -> bool:
        excess, counted = self._excess(residuals), self._counted
        widespread = np.count_nonzero(excess > 1) > max(_WIDESPREAD * np.count_nonzero(counted), 3)
        return bool(
            widespread or ((excess > _GROSS).sum(axis=1) > max(_MOST_OF_A_ROW * len(excess.T), 3)).any()
        )

    def _flaws(self, level: np.ndarray) -> list[np.ndarray]:
        """For each check, what unequal frequencies and harmonics may put there, (count, h, w) deviations."""
        sensor, lengths = self.sensor, np.abs(self._phasors)
        checks = _checks(sensor).reshape(-1, *self.parts.shape[:2])
        seen = np.abs(checks @ np.exp(1j * _ORDERS * sensor.phase_steps_rad[:, None])) * _harmonics(sensor)
        units, waves = self._phasors / (lengths + 1e-150), {}
        for order in np.flatnonzero(seen.max(axis=(0, 1)) > 1e-6):
            waves[order] = self._means(lengths * units ** int(_ORDERS[order]))
        gains = np.log(self.amplitudes.sum(axis=(1, 2)) + 1e-150)
        unequal = (_EQUAL_LEVELS + np.ptp(gains)) * checks.shape[2] ** 0.5
        levels = np.array(
            [unequal * level, unequal * self.amplitudes.mean(axis=0), np.abs(level).max() + 0 * level]
        )
        flaws = []
        for check, sizes in zip(checks, seen, strict=True):
            own = [sizes[f, order] * waves[order][f] for f, order in np.argwhere(sizes > 1e-6)]
            of_levels = np.abs(check.sum(axis=1)).max() > 1e-6
            flaws.append(np.array([*(of_levels * levels), *np.real(own), *np.imag(own)]))
        return flaws


@fused
def _tallies(
    grid: Blank, samples: Table, present: Table, checks: np.ndarray, height: float, width: float
) -> np.ndarray:
    """For each part: its pixels, the checks' squared difference in one pair, and whether that pair counts."""
    top, left = (side * place for side, place in zip((CELL[0], _PART), places(grid), strict=True))
    pixels = ((top + down, left + right) for down in range(CELL[0]) for right in range(_PART))
    count = sum((present.at(y, x) & (y < height) & (x < width)).astype(np.float32) for y, x in pixels)
    other = np.where(left < _LAG, left + width, left) - _LAG
    paired = (present.at(top, left) & present.at(top, other)).astype(np.float32)
    steps = (samples.at(top, left) - samples.at(top, other)).clip(-_MOST, _MOST)
    return np.stack([count, paired * np.square(np.einsum("ce,ehw->chw", checks, steps)).mean(axis=0), paired])


@fused
def _share_and_noise(grid: Blank, tallies: np.ndarray) -> np.ndarray:
    squares, pairs = box_mean(tallies[1:], 1)
    return np.stack([tallies[0] / math.prod(CELL), squares / (2 * pairs + 1e-9)])


@fused
def _of_parts(grid: Blank, parts: np.ndarray, checks: np.ndarray, demodulation: np.ndarray) -> np.ndarray:
    """The checks, each frequency's amplitude, and the largest sample."""
    parts = np.nan_to_num(parts).clip(-_MOST, _MOST)
    lengths = np.sqrt(np.square(np.einsum("pn,fnhw->pfhw", demodulation, parts - parts[:, :1])).sum(axis=0))
    images = parts.reshape(-1, *parts.shape[2:])
    largest = -(-abs(images)).min(axis=0)
    return np.concatenate([np.einsum("ce,ehw->chw", checks, images), lengths, largest[None]])


def has_checks(frame: Capture) -> bool:
    """Three steps of one frequency have none, and nor has a depth camera."""
    return frame.depth_image is None and len(_checks(frame.sensor)) > 0


def _unexplained(check: np.ndarray, flaws: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The cells count as one measurement, so that no flaw can grow far beyond its deviation."""
    left, usual = check, np.inf
    for _ in range(3):
        robust = weights / (1 + weights * left**2 / usual) / max(np.count_nonzero(weights), 1)
        normal = np.einsum("ihw,jhw->ij", flaws * robust, flaws) + np.eye(len(flaws))
        sizes = np.linalg.lstsq(normal, np.einsum("ihw,hw->i", flaws, robust * check), rcond=None)[0]
        left = check - np.einsum("i,ihw->hw", sizes, flaws)
        usual = 4 * max(float(np.median(weights * left**2)), 1)
    harmonics = np.einsum("i,ihw->hw", 0.5 + sizes[_LEVEL_FLAWS:] ** 2, flaws[_LEVEL_FLAWS:] ** 2)
    return left / np.sqrt(1 + _INCOHERENT**2 * harmonics * weights)


@lru_cache(maxsize=4)
def _spare(sensor: Sensor) -> np.ndarray:
    """(N − 3, N), orthonormal."""
    return np.linalg.svd(cosine_design(sensor.phase_steps_rad).T)[2][3:]


@lru_cache(maxsize=4)
def _checks(sensor: Sensor) -> np.ndarray:
    """(C, F N), orthonormal."""
    count, level = len(sensor.frequencies_hz), np.linalg.pinv(cosine_design(sensor.phase_steps_rad))[2]
    differences = np.linalg.svd(np.ones((1, count)))[2][1:]
    return np.vstack(
        [np.kron(np.eye(count), _spare(sensor)), np.kron(differences, level / np.linalg.norm(level))]
    )


@lru_cache(maxsize=4)
def _harmonics(sensor: Sensor) -> np.ndarray:
    """(F, orders): their deviations, which leave ample room for those that the sensor states."""
    spectra = np.abs(np.fft.rfft([g.table(64) for g in sensor.waveforms]))
    usual = [
        HARMONIC_DEVIATIONS.get(order, HARMONIC_DEVIATIONS[2] * 4 / order**2) for order in _ORDERS.tolist()
    ]
    return usual + 5 * spectra[:, _ORDERS] / (spectra[:, 1:2] + 1e-12)
