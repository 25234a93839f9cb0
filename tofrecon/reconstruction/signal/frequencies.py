"""Comparing a raw frame's modulation frequencies: their gains, and how far they disagree on the depth.

It also holds the maximum-likelihood depth of single pixels, `best_depth`, which other stages use. All
functions only read their arguments.
"""

import math

import numpy as np

from tofrecon._compute.blas import serial_blas
from tofrecon.model import Sensor
from tofrecon.model._filters import sample_median, wide_median
from tofrecon.model._phasors import squared
from tofrecon.model.sensor import fundamentals, offset_images, phasors_tell_phase, without_wiggling

# The bright pixels that a frame's medians are taken from, and those of a grid search that stay in the cache.
_PIXELS, _PIXELS_AT_ONCE = 1500, 512
# The search beyond the stated range covers at most so many of the shortest wraps, which bounds its time.
_MOST_WRAPS_OUTSIDE = 40
# Depths in each shortest wrap of the grid search: enough for a parabola to fit a peak.
_GRID_STEPS_PER_WRAP = 10


def ideal_phasors(sensor: Sensor, phasors: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Correct the phasors (F, count) of the pixels with these flat indices for wiggling and offsets."""
    offsets = sensor.phase_offset_rad.reshape(len(phasors), -1)
    turns = np.exp(-1j * (offsets[:, pixels] if offsets.shape[1] > 1 else offsets))
    return without_wiggling(sensor, phasors) * turns.astype(np.complex64)


def wider_range(sensor: Sensor, bounds: tuple[float, float]) -> tuple[float, float]:
    """Widen `bounds` by the depths around them that the frequencies can tell from those inside."""
    near, far = bounds
    room = min(sensor.unambiguous_range_m - (far - near), _MOST_WRAPS_OUTSIDE * sensor.wrap_lengths_m.min())
    start = max(near - room / 2, 0)
    return (start, start + far - near + room) if room > 1e-3 and phasors_tell_phase(sensor) else bounds


def compare_frequencies(
    sensor: Sensor,
    phasors: np.ndarray,
    variance: np.ndarray,
    bounds: tuple[float, float],
    lit: np.ndarray | None,
) -> tuple[np.ndarray, float]:
    """Estimate the frequencies' gains, with mean 1, and their mismatch.

    The mismatch is the share of a bright pixel's amplitude that neither a depth nor noise explains. Multipath
    and a wrong waveform or offset cause it. `variance` is that of a phasor's real or imaginary part.
    """
    count = len(phasors)
    if count == 1:
        return np.ones(1), 0.0
    pixels = np.arange(variance.size) if lit is None else np.flatnonzero(lit)
    pixels = pixels[:: len(pixels) // (2 * _PIXELS) | 1]
    picked = phasors.reshape(count, -1).take(pixels, axis=1)
    power = squared(picked).sum(axis=0)
    if not (power > 0).any():
        return np.ones(count), 0.0
    is_bright = power >= sample_median(power[power > 0])
    bright = pixels[is_bright]
    z = ideal_phasors(sensor, picked.compress(is_bright, axis=1), bright).astype(complex)
    noise = variance.take(bright) / np.mean(np.abs(fundamentals(sensor)) ** 2)

    squares = squared(z)
    total = squares.sum(axis=0)
    gains = np.sqrt([max(sample_median((square - noise) / total), 1e-4) for square in squares])
    gains /= gains.mean()
    k, z = sensor.wavenumbers, gains[:, None] * z
    explained = overlap(k, z, best_depth(k, z, bounds)) ** 2 / (gains @ gains)
    # Depth and amplitude take up two of the 2F noisy numbers.
    unexplained = np.sort((total - explained - (2 * count - 2) * noise) / total)
    # The lower end of the median's confidence interval: a few noisy pixels show a mismatch by chance.
    return gains, math.sqrt(max(unexplained[max(int(len(total) / 2 - math.sqrt(len(total))), 0)], 0))


def local_mismatch(
    sensor: Sensor, phasors: np.ndarray, gains: np.ndarray, depth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the smooth gain and phase (F, H, W) by which each frequency departs from the others.

    They leave out what a change of the amplitude or of `depth` could do, so correcting them moves no surface.
    """
    k, gains = sensor.wavenumbers[:, None, None], gains[:, None, None]
    z = np.nan_to_num(without_wiggling(sensor, phasors) * np.exp(-1j * (k * depth + offset_images(sensor))))
    length, phase = np.abs(z), np.angle(z)
    common = (gains * length).sum(axis=0) / (gains**2).sum()
    ratio = np.where(length.all(axis=0), length / (gains * common + 1e-12), 1)
    phase = phase - k * (gains**2 * k * phase).sum(axis=0) / ((gains * k) ** 2).sum()
    # The median passes over the pixels that truly straddle an edge.
    return wide_median(ratio), wide_median(phase)


def overlap(wavenumbers: np.ndarray, z: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Correlate phasors z (F, count) with those of a depth: Re Σ_f z_f exp(−i k_f depth)."""
    phases = wavenumbers.astype(np.float32)[:, None] * depth
    return (z.real * np.cos(phases) + z.imag * np.sin(phases)).sum(axis=0)


@serial_blas()
def best_depth(wavenumbers: np.ndarray, z: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """Find the depth of the greatest `overlap`, by a grid search over `bounds` and one Newton step."""
    k = wavenumbers.astype(np.float32)[:, None]
    steps = max(math.ceil(_GRID_STEPS_PER_WRAP * (bounds[1] - bounds[0]) * k.max() / (2 * np.pi)), 2)
    grid = np.linspace(*bounds, steps + 1, dtype=np.float32)
    waves = np.concatenate([np.cos(k * grid), np.sin(k * grid)])
    parts, depth = np.concatenate([z.real, z.imag]).astype(np.float32), np.empty(z.shape[1], z.real.dtype)
    for first in range(0, len(depth), _PIXELS_AT_ONCE):
        some = slice(first, first + _PIXELS_AT_ONCE)
        overlaps = waves.T @ parts[:, some]
        # The grid's error can exceed the difference between two wraps, so the peaks of parabolas compete.
        rise = overlaps[2:] - overlaps[:-2]
        bend = np.maximum(2 * overlaps[1:-1] - overlaps[2:] - overlaps[:-2], np.abs(rise) + 1e-20)
        overlaps[1:-1] += rise * rise / (8 * bend)
        depth[some] = grid[overlaps.argmax(axis=0)]
    slope = (k * (z.imag * np.cos(k * depth) - z.real * np.sin(k * depth))).sum(axis=0)
    return depth + slope / ((k**2 * np.abs(z)).sum(axis=0) + 1e-30)
