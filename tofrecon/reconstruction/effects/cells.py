"""A frame at the coarse resolution on which its effects are fitted."""

import math
from dataclasses import dataclass

import numpy as np

from tofrecon.model import Cosine, Downsampling
from tofrecon.model._phasors import squared, turns
from tofrecon.model.sensor import offset_images, straightened
from tofrecon.reconstruction.signal.analysis import Signal

# Amplitudes that agree this closely are one stored number.
_SAME_AMPLITUDE = 2e-3
# How far a quarter's phasors may be from a cell's, relative to their length, and still be of its surface.
_LIKENESS = 0.12
# A cell counts half where its phases vary by this many rad². A quarter that is like no cell tends to 0.
_MIXED, _FALLBACK = 0.03, 0.02


@dataclass(frozen=True, eq=False)
class Cells:
    """Square blocks of pixels, with the stated waveform and offsets taken out of their phasors.

    Attributes:
        size: a cell's side in pixels, which is even.
        shape: the frame's.
        wavenumbers: (F, 1, 1).
        phasors: (F, h, w), the means; `quarters` has those at twice the resolution.
        noise: (h, w), the variance of their real or imaginary part; huge where a cell lacks samples.
        spread_m2: (h, w), the variance of the depths within a cell.
        one_amplitude: whether the sensor stores one amplitude for all frequencies.
    """

    size: int
    shape: tuple[int, int]
    wavenumbers: np.ndarray
    phasors: np.ndarray
    quarters: np.ndarray
    noise: np.ndarray
    spread_m2: np.ndarray
    one_amplitude: bool

    def to_pixels(self, images: np.ndarray) -> np.ndarray:
        """Images (..., h, w) at the frame's resolution, interpolated between the cells of one surface."""
        height, width = self.noise.shape
        enlarged = np.empty((*images.shape[:-2], 2 * height, 2 * width), images.dtype)
        trust = 1 / (1 + (self.spread_m2 * float(self.wavenumbers.max()) ** 2 / _MIXED) ** 2)
        padded, phasors, trust = (_padded(a) for a in (images, self.phasors, trust))
        lengths = squared(phasors).sum(axis=0)
        for i, j in np.ndindex(2, 2):
            own, total, weights = np.ascontiguousarray(self.quarters[:, i::2, j::2]), 0, _FALLBACK
            slack = _LIKENESS**2 * squared(own).sum(axis=0) + 16 * len(own) * self.noise
            for dy, dx, share in (0, 0, 9), (2 * i - 1, 0, 3), (0, 2 * j - 1, 3), (2 * i - 1, 2 * j - 1, 1):
                at = ..., slice(1 + dy, 1 + dy + height), slice(1 + dx, 1 + dx + width)
                unlike = squared(own - phasors[at]).sum(axis=0) / (slack + _LIKENESS**2 * lengths[at])
                weight = share * trust[at] / (1 + unlike * unlike)
                total, weights = total + weight * padded[at], weights + weight
            enlarged[..., i::2, j::2] = total * (1 / weights)
        return Downsampling(self.size // 2).enlarge(enlarged)[..., : self.shape[0], : self.shape[1]]


def plain_phasors(signal: Signal) -> np.ndarray:
    """(F, H, W): a exp(i k d), as far as the stated waveform and offsets tell; 0 where unusable."""
    sensor, phasors = signal.sensor, signal.phasors
    if np.isnan(phasors).any():
        phasors = np.nan_to_num(phasors)
    if not all(isinstance(g, Cosine) for g in sensor.waveforms):
        phasors = straightened(sensor, phasors)
    return phasors * turns(-offset_images(sensor)) if sensor.phase_offset_rad.any() else phasors


def cells_of(signal: Signal, count: int) -> Cells:
    """About `count` cells, or fewer if the frame has not four pixels for each."""
    phasors = plain_phasors(signal)
    half = max(1, round(math.sqrt(math.prod(signal.shape) / count) / 2))
    variance = np.where((phasors == 0).any(axis=0), np.float32(1e8), signal.phasor_variance)
    quarters, pairs = Downsampling(half)(_whole(phasors, 2 * half)), Downsampling(2)
    means, noise = pairs(quarters), Downsampling(2 * half)(_whole(variance, 2 * half)) / (2 * half) ** 2
    k = signal.sensor.wavenumbers.astype(np.float32)[:, None, None]

    # A quarter's phase against its cell's, times both lengths, is k × its depth × the cell's power.
    crossed = (quarters * pairs.enlarge(means.conj())).imag
    steepness = (k**2 * squared(means)).sum(axis=0) + noise * (k**2).sum() + 1e-20
    depths = (k * crossed).sum(axis=0) / pairs.enlarge(steepness)
    # The quarters' means hide a quarter of a slope's variance.
    spread = np.maximum(pairs(depths**2) - 3 * noise / steepness, 0) * (4 / 3)

    lengths = np.abs(phasors[:, ::7, ::7])
    shared = len(k) > 1 and np.mean(np.ptp(lengths, axis=0) <= _SAME_AMPLITUDE * lengths[0]) > 0.9
    return Cells(2 * half, signal.shape, k, means, quarters, noise, spread, bool(shared))


def _whole(images: np.ndarray, size: int) -> np.ndarray:
    missing = [(0, -side % size) for side in images.shape[-2:]]
    return np.pad(images, [(0, 0)] * (images.ndim - 2) + missing, mode="edge") if np.any(missing) else images


def _padded(images: np.ndarray) -> np.ndarray:
    return np.pad(images, [(0, 0)] * (images.ndim - 2) + [(1, 1)] * 2, mode="edge")
