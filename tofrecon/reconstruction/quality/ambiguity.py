"""How firmly the data choose a pixel's wrap."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tofrecon._compute import Table, frozen, fused
from tofrecon.model import Sensor
from tofrecon.model._filters import box_mean, box_sum, in_cells, region_mean
from tofrecon.model.sensor import fundamentals
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.quality.fit import Fit

# A method that pools its neighbours is credited with the evidence of a window of this radius.
_POOL_RADIUS = 2
# Where that evidence is weak throughout 3×3 cells, it pools so many times as many pixels.
_CELL, _WEAK, _WEAK_CREDIT = 8, 20.0, 3.0
_WRAP_SIGMAS = 5.0
# The stray variance is a generous bound; the chance of another wrap takes this small a part of it.
_STRAY_DISCOUNT = 500


@dataclass(frozen=True, eq=False)
class OtherWrap:
    """Images (H, W) on the most similar other wrap: the chance that it is the true one, and how far."""

    ambiguous: np.ndarray
    chance: np.ndarray
    shift_m: np.ndarray


def other_wrap(job: Job, fit: Fit, pooled: bool) -> OtherWrap:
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
    strength, around = _pooled(fit.amplitude, signal.variance, signal.present_share, radius), None
    if radius and min(signal.shape) >= 3 * _CELL:
        around = Table(region_mean(strength, (_CELL, _CELL), 1))
    stray = signal.stray_variance if signal.mismatch else None
    return OtherWrap(*_odds(strength, around, distance, fit.amplitude, stray), shift)


@fused
def _odds(
    strength: np.ndarray,
    around: Table | None,
    distance: np.ndarray,
    amplitude: np.ndarray,
    stray: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    if around is not None:
        strength = np.where(in_cells(strength, around, _CELL) < _WEAK, _WEAK_CREDIT * strength, strength)
    if stray is not None:
        # Pooling averages noise, but no stray light.
        strength = strength / (1 + strength * stray / (_STRAY_DISCOUNT * amplitude**2 + 1e-12))
    evidence = strength * distance
    return evidence < _WRAP_SIGMAS**2, np.exp(np.maximum(evidence / -8, -20)) / 2


@fused
def _pooled(
    amplitude: np.ndarray, variance: np.ndarray, present: np.ndarray | float, radius: int
) -> np.ndarray:
    """The squared signal-to-noise ratio behind a pixel's wrap."""
    return (2 * radius + 1) ** 2 * box_mean(amplitude**2 / variance * present, radius)


def _nearest_alias(job: Job, depth: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The χ² to the most similar other wrap in range, for amplitude = noise = 1, and the way there."""
    near, far = map(float, job.bounds)
    return _within_reach(depth, *_aliases(job.signal.sensor, tuple(gains.tolist()), far - near), near, far)


@lru_cache(8)
def _aliases(sensor: Sensor, gains: tuple[float, ...], span_m: float) -> tuple[Table, float]:
    """Those two for each multiple of a step that the depth could move by, and that step."""
    step = float(sensor.wrap_lengths_m.min()) / 128
    shifts = step * np.arange(math.ceil(span_m / step) + 2)
    weights = len(sensor.phase_steps_rad) * np.abs(gains * fundamentals(sensor)) ** 2
    distance = weights @ (1 - np.cos(sensor.wavenumbers[:, None] * shifts))
    # An exact alias is met only to within the grid's step.
    distance = np.where(distance < distance[1], 0, distance)
    # Shifts below half the shortest wrap stay in the same valley.
    nearest = np.minimum.accumulate(np.where(shifts < 64 * step, 1e6, distance))
    way = np.maximum.accumulate(shifts * (np.diff(nearest, prepend=np.inf) < 0))
    return Table(frozen(np.array([[nearest], [way]]))), step


@fused
def _within_reach(
    depth: np.ndarray, aliases: Table, step: float, near: float, far: float
) -> tuple[np.ndarray, np.ndarray]:
    distance, way = aliases.at(0, np.floor(np.maximum(depth - near, far - depth) / step + 1))
    return distance, way
