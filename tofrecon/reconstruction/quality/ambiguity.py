"""How firmly the data choose a pixel's wrap."""

import math

import numpy as np

from tofrecon.model.sensor import fundamentals
from tofrecon.reconstruction._filters import box_mean
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.signal.analysis import Signal

# The stray variance is a generous bound; the doubt about a wrap takes this small a part of it.
_STRAY_DISCOUNT = 500


def weigh_wraps(job: Job, depth: np.ndarray, amplitude: np.ndarray, radius: int) -> np.ndarray:
    """The χ² between each depth and the most similar other wrap in range, over a window of this radius."""
    signal, enlarge = job.signal, job.imaging.enlarge
    distance = _alias_distance(job, depth, signal.gains)
    # Where a frequency is missing throughout the window, the others repeat sooner.
    seen = signal.informative.sum(axis=1, dtype=np.uint16) >= 2
    if not seen.all():
        seen = box_mean(seen.astype(np.float32), radius) > 0
        for subset in np.unique(seen[:, ~seen.all(axis=0)], axis=1).T:
            pixels = enlarge((seen == subset[:, None, None]).all(axis=0))
            distance[pixels] = _alias_distance(job, depth[pixels], signal.gains * subset)
    return enlarge(_strength(signal, amplitude, radius)) * distance


def _strength(signal: Signal, amplitude: np.ndarray, radius: int) -> np.ndarray:
    """The squared signal-to-noise ratio behind a pixel's wrap. Pooling averages noise, but no stray light."""
    strength = amplitude**2 / signal.variance
    if signal.flags.any():
        strength *= (~np.isnan(signal.measurements)).mean(axis=(0, 1), dtype=np.float32)
    strength = (2 * radius + 1) ** 2 * box_mean(strength, radius)
    return strength / (1 + strength * signal.stray_variance / (_STRAY_DISCOUNT * amplitude**2 + 1e-12))


def _alias_distance(job: Job, depth: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """That χ² for one pixel with amplitude = noise = 1."""
    sensor, (near, far) = job.signal.sensor, job.bounds
    step = sensor.wrap_lengths_m.min() / 128
    shifts = step * np.arange(math.ceil((far - near) / step) + 2)
    weights = len(sensor.phase_steps_rad) * np.abs(gains * fundamentals(sensor)) ** 2
    distance = weights @ (1 - np.cos(sensor.wavenumbers[:, None] * shifts))
    # Shifts below half the shortest wrap stay in the same valley.
    nearest = np.minimum.accumulate(np.where(shifts < 64 * step, 1e6, distance))
    # An exact alias is met only to within the grid's step.
    nearest = np.where(nearest < distance[1], 0, nearest).astype(np.float32)
    reach = np.maximum(depth - near, far - depth)
    return nearest[(reach / step + 1).astype(np.int32)]
