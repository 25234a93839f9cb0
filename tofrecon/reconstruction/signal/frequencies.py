"""How the frequencies of a real frame relate: their gains, and how far they contradict each other."""

import math

import numpy as np

from tofrecon.model import Sensor
from tofrecon.model.sensor import fundamentals, samples_at_phases
from tofrecon.reconstruction._filters import wide_median

_PIXELS = 1500
_GRID_STEPS_PER_WRAP = 16


def offset_images(sensor: Sensor) -> np.ndarray:
    """The phase offsets, shaped to broadcast against (F, H, W)."""
    offsets = sensor.phase_offset_rad
    return offsets if offsets.ndim == 3 else offsets[:, None, None]


def straightened(sensor: Sensor, phasors: np.ndarray) -> np.ndarray:
    """Measured phasors (F, ...) as a exp(iφ), without the wiggle that a waveform's harmonics cause."""
    phases = np.linspace(0, 2 * np.pi, 256, endpoint=False)
    ideal = sensor.phasors(samples_at_phases(sensor, phases))
    corrected = []
    for z, seen in zip(phasors, ideal, strict=True):
        # A narrow pulse can fall between all steps.
        visible = np.abs(seen) > 1e-3 * np.abs(seen).max()
        factors = np.exp(1j * phases[visible]) / seen[visible]
        corrected.append(z * np.interp(np.angle(z), np.angle(seen[visible]), factors, period=2 * np.pi))
    return np.array(corrected, np.complex64)


def compare_frequencies(
    sensor: Sensor,
    phasors: np.ndarray,
    variance: np.ndarray,
    bounds: tuple[float, float],
    lit: np.ndarray | None,
) -> tuple[np.ndarray, float]:
    """The gains, with mean 1, and the share of a bright pixel's length that no depth explains, beyond noise.

    Multipath and a wrong waveform or offset cause that mismatch. `variance` is that of a phasor's two parts.
    """
    count = len(phasors)
    pixels = np.arange(variance.size) if lit is None else np.flatnonzero(lit)
    pixels = pixels[:: len(pixels) // (2 * _PIXELS) | 1]
    power = (np.abs(phasors.reshape(count, -1)[:, pixels]) ** 2).sum(axis=0)
    if count == 1 or not (power > 0).any():
        return np.ones(count), 0.0
    bright = pixels[power >= np.median(power[power > 0])]
    z = straightened(sensor, phasors.reshape(count, -1)[:, bright])
    offsets = sensor.phase_offset_rad.reshape(count, -1)
    z = z * np.exp(-1j * (offsets[:, bright] if offsets.shape[1] > 1 else offsets))
    noise = variance.ravel()[bright] / np.mean(np.abs(fundamentals(sensor)) ** 2)

    squares = np.abs(z) ** 2
    gains = np.sqrt(np.maximum(np.median((squares - noise) / squares.sum(axis=0), axis=1), 1e-4))
    gains /= gains.mean()
    explained = _best_overlap(sensor.wavenumbers, gains[:, None] * z, bounds) ** 2 / (gains @ gains)
    # Depth and amplitude take up two of the 2F noisy numbers.
    unexplained = (squares.sum(axis=0) - explained - (2 * count - 2) * noise) / squares.sum(axis=0)
    return gains, math.sqrt(max(float(np.median(unexplained)), 0))


def local_mismatch(
    sensor: Sensor, phasors: np.ndarray, gains: np.ndarray, depth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The smooth gain and phase (F, H, W) by which each frequency departs from the others near `depth`.

    They leave out what a change of amplitude or depth could do, so correcting for them moves no surface.
    """
    k, gains = sensor.wavenumbers[:, None, None], gains[:, None, None]
    z = np.nan_to_num(straightened(sensor, phasors) * np.exp(-1j * (k * depth + offset_images(sensor))))
    length, phase = np.abs(z), np.angle(z)
    common = (gains * length).sum(axis=0) / (gains**2).sum()
    ratio = np.where(length.all(axis=0), length / (gains * common + 1e-12), 1)
    phase = phase - k * (gains**2 * k * phase).sum(axis=0) / ((gains * k) ** 2).sum()
    # The median passes over the pixels that truly straddle an edge.
    return wide_median(ratio), wide_median(phase)


def _best_overlap(wavenumbers: np.ndarray, z: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """max over d of Re Σ_f z_f exp(−i k_f d), by a grid and one Newton step."""
    k = wavenumbers[:, None]
    steps = math.ceil(_GRID_STEPS_PER_WRAP * (bounds[1] - bounds[0]) * k.max() / (2 * np.pi))
    grid = np.linspace(*bounds, steps + 1)
    # einsum rather than a matrix product, whose BLAS threads would spin on and slow the kernels.
    turns = np.concatenate([np.cos(k * grid), np.sin(k * grid)]).astype(np.float32)
    depth = grid[
        np.einsum("fp,fd->pd", np.concatenate([z.real, z.imag]).astype(np.float32), turns).argmax(axis=1)
    ]
    turned = z * np.exp(-1j * k * depth)
    depth = depth + (k * turned.imag).sum(axis=0) / (k**2 * np.abs(z)).sum(axis=0)
    return (z * np.exp(-1j * k * depth)).real.sum(axis=0)
