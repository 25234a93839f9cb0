"""The chance that phase unwrapping has chosen the wrong wrap for a pixel.

The frequencies decide how alike two wraps look, and the signal-to-noise ratio how well they are told apart.
The chance is the Chernoff bound exp(−Δχ² / 8) / 2 for the most similar wrap in range. It changes no depth.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tofrecon._compute import Table, frozen, fused
from tofrecon.model import Sensor
from tofrecon.model._filters import box_mean, box_sum, in_cells, region_mean
from tofrecon.model.sensor import fundamentals
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.quality.residuals import Residuals

# A method that pools its neighbours is credited with the signal of a window of this radius, in pixels.
_POOL_RADIUS = 2
# In weak light the unwrapper pools more. Where the window's squared signal-to-noise ratio is below the second
# throughout 3×3 cells of the first's side, it is credited with the third times as many pixels.
_CELL, _WEAK, _WEAK_CREDIT = 8, 20.0, 3.0
# A wrap is flagged as ambiguous if another lies within so many standard deviations.
_WRAP_SIGMAS = 5.0
# `Signal.stray_variance` is a generous bound, and is divided by this to give a likely value.
_STRAY_DISCOUNT = 500


@dataclass(frozen=True, eq=False)
class OtherWrap:
    """The most similar other wrap of each sensor pixel, as images (H, W).

    Attributes:
        ambiguous: where it fits nearly as well as the chosen one.
        chance: that it is the true one.
        shift_m: its distance from the chosen one.
    """

    ambiguous: np.ndarray
    chance: np.ndarray
    shift_m: np.ndarray


def other_wrap(job: Job, fit: Residuals, pooled: bool) -> OtherWrap:
    """Compare each pixel's wrap with the most similar other. A `pooled` depth has used its neighbours."""
    signal, radius = job.signal, _POOL_RADIUS * pooled
    depth = fit.depth[:: job.factor, :: job.factor]
    distance, shift = _nearest_alias(job, depth, signal.gains)
    # Where a frequency is missing throughout the window, the others repeat sooner.
    if not signal.is_whole or signal.known_amplitude is not None:
        seen = signal.informative.sum(axis=1, dtype=np.uint8) >= 2
        seen = seen if seen.all() else box_sum(seen, radius)
        for subset in () if seen.all() else np.unique(seen[:, ~seen.all(axis=0)], axis=1).T:
            pixels = (seen == subset[:, None, None]).all(axis=0)
            found = _nearest_alias(job, depth[None, pixels], signal.gains * subset)
            distance, shift = np.array(distance), np.array(shift)
            distance[pixels], shift[pixels] = (each[0] for each in found)
    snr_squared, around = _pooled(fit.amplitude, signal.variance, signal.present_share, radius), None
    if radius and min(signal.shape) >= 3 * _CELL:
        around = Table(region_mean(snr_squared, (_CELL, _CELL), 1))
    stray = signal.stray_variance if signal.mismatch else None
    return OtherWrap(*_odds(snr_squared, around, distance, fit.amplitude, stray), shift)


@fused
def _odds(
    snr_squared: np.ndarray,
    around: Table | None,
    distance: np.ndarray,
    amplitude: np.ndarray,
    stray: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the `OtherWrap`'s mask and chance, from the Δχ² `distance` at a signal-to-noise ratio of 1."""
    if around is not None:
        snr_squared = np.where(
            in_cells(snr_squared, around, _CELL) < _WEAK, _WEAK_CREDIT * snr_squared, snr_squared
        )
    if stray is not None:
        # Pooling averages noise, but no stray light.
        snr_squared = snr_squared / (1 + snr_squared * stray / (_STRAY_DISCOUNT * amplitude**2 + 1e-12))
    separation = snr_squared * distance
    return separation < _WRAP_SIGMAS**2, np.exp(np.maximum(separation / -8, -20)) / 2


@fused
def _pooled(
    amplitude: np.ndarray, variance: np.ndarray, present: np.ndarray | float, radius: int
) -> np.ndarray:
    """Sum the squared signal-to-noise ratio over each pixel's window."""
    return (2 * radius + 1) ** 2 * box_mean(amplitude**2 / variance * present, radius)


def _nearest_alias(job: Job, depth: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the Δχ² of the most similar other wrap in range, for amplitude = noise = 1, and its shift."""
    near, far = map(float, job.bounds)
    return _within_reach(depth, *_aliases(job.signal.sensor, tuple(gains.tolist()), far - near), near, far)


@lru_cache(8)
def _aliases(sensor: Sensor, gains: tuple[float, ...], span_m: float) -> tuple[Table, float]:
    """Tabulate the answers of `_nearest_alias` by how far a depth can move, and give the table's step."""
    step = float(sensor.wrap_lengths_m.min()) / 128
    shifts = step * np.arange(math.ceil(span_m / step) + 2)
    weights = len(sensor.phase_steps_rad) * np.abs(gains * fundamentals(sensor)) ** 2
    distance = weights @ (1 - np.cos(sensor.wavenumbers[:, None] * shifts))
    # An exact alias is met only to within the grid's step.
    distance = np.where(distance < distance[1], 0, distance)
    # Shifts below half the shortest wrap stay in the same valley.
    nearest = np.minimum.accumulate(np.where(shifts < 64 * step, 1e6, distance))
    shift = np.maximum.accumulate(shifts * (np.diff(nearest, prepend=np.inf) < 0))
    return Table(frozen(np.array([[nearest], [shift]]))), step


@fused
def _within_reach(
    depth: np.ndarray, aliases: Table, step: float, near: float, far: float
) -> tuple[np.ndarray, np.ndarray]:
    distance, shift = aliases.at(0, np.floor(np.maximum(depth - near, far - depth) / step + 1))
    return distance, shift
