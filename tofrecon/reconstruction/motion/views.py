"""A raw frame's samples averaged over coarse cells, to tell cheaply how it differs from earlier frames.

A `View` is a small copy. It keeps no reference to the frame.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tofrecon._compute import Blank, fused
from tofrecon.model import Capture, Sensor
from tofrecon.model._filters import cell_areas, cell_sums, sample_median
from tofrecon.model.noise_estimation import NoiseEstimate
from tofrecon.reconstruction.motion.flow import CELL, SAME, ZERO_FLOW, Look, Match, matched

# A cell has changed once its samples differ from another frame's by so many standard deviations, which noise
# hardly reaches, and by this share of their amplitude, by which a source's power drifts.
_SIGMAS, _DRIFT = 3.0, 0.02
# The source's falloff may change the amplitude of a surface that has moved by this share.
SAME_AMPLITUDE = 0.25
# Squares of this many standard deviations still fit single precision.
_MOST = 1e15


@dataclass(frozen=True, eq=False)
class View:
    """The samples' `means` over cells, (F, N, h, w), and the variance of those means, `noise`, (h, w).

    A missing sample counts as 0.
    """

    sensor: Sensor
    shape: tuple[int, int]
    means: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, frame: Capture, noise: NoiseEstimate) -> "View":
        with np.errstate(over="ignore", invalid="ignore"):
            samples = frame.samples if frame.samples.dtype.char in "fH" else frame.samples.astype(np.float32)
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
        """The shape that two views must share to be compared."""
        return self.means.shape

    @cached_property
    def noise_level(self) -> float:
        """A typical cell's variance, over its power."""
        return sample_median(self.noise / (self._power + self.noise + 1e-300))

    def changed_cells(self, earlier: "View", share: float = _DRIFT) -> np.ndarray:
        """Mark the cells that differ by more than their noise and this share of their amplitude, (h, w)."""
        tolerance = _SIGMAS**2 * (self.noise + earlier.noise) + share**2 * earlier._power
        return np.square(self.means - earlier.means).mean(axis=(0, 1)) > tolerance

    def matched(self, earlier: "View", start: np.ndarray = ZERO_FLOW) -> Match:
        """Fit the flow from this view to an earlier one."""
        noise = self.sensor.phasor_spread * float(self.noise.mean())
        return matched(self._look(noise), earlier._look(noise), self.shape, start)

    @cached_property
    def _waves(self) -> np.ndarray:
        return self.means - self.means.sum(axis=1, keepdims=True) / self.means.shape[1]

    @cached_property
    def _power(self) -> np.ndarray:
        return np.einsum("fnhw,fnhw->hw", self._waves, self._waves) / math.prod(self.means.shape[:2])

    def _look(self, noise: float) -> Look:
        unit = math.sqrt(noise) or 1.0
        grid, waves = Blank(self.means.shape, CELL**2), (self._waves / unit).clip(-_MOST, _MOST)
        features, power = map(np.asarray, _features(grid, waves, self.sensor.demodulation))
        return Look(features, _SIGMAS * 2 / power, power * (power > _SIGMAS**2))


@fused
def _features(grid: Blank, waves: np.ndarray, demodulation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the phasors' direction and log length, (2 F + 1, h, w), and their power.

    The `waves` are in standard deviations of a phasor's parts.
    """
    parts = np.einsum("pn,fnhw->pfhw", demodulation, waves)
    power = np.square(parts).sum(axis=0).mean(axis=0) + 2
    length = np.log(power) * (SAME / SAME_AMPLITUDE / 2 * (2 * len(waves) + 1) ** 0.5)
    return np.concatenate([*(parts / np.sqrt(power)), length[None]]), power
