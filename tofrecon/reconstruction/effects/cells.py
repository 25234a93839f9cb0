"""Averaging a frame over square blocks of pixels, the cells, on which its effects are fitted.

Raw samples and depth images both become `Cells`, so that one fit serves both. The signal is only read.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tofrecon._compute import fused, on_host_together, where_resident
from tofrecon.model import Camera, Downsampling
from tofrecon.model._filters import box_mean, cell_areas, cell_sums, filled_from_neighbours
from tofrecon.model._phasors import squared, unit_phasor
from tofrecon.model.effects import Grid, Harmonics
from tofrecon.reconstruction.effects.disagreement import Disagreement
from tofrecon.reconstruction.effects.unknowns import common_offsets
from tofrecon.reconstruction.signal.analysis import Signal
from tofrecon.reconstruction.signal.ranges import Ranges

# Frequencies share one stored amplitude if theirs differ by under so many standard deviations of the noise.
# Independent ones differ by 0.95.
_SAME_AMPLITUDE = 0.5
# A cell's phase is usable from this signal-to-noise ratio.
_LEAST_SNR = 3.0
# Cells grow until a typical one has this signal-to-noise ratio, but at least so many remain.
_TYPICAL_SNR, _FEWEST_CELLS = 7.0, 300
# A depth camera's cell is usable with this share of its pixels.
_FULL = 0.9
# A log phasor's error per rad² of phase variance in its cell, and the reach of light that leaks into a cell.
_MIXING_ERROR, _LEAK_PX = 0.35, 0.08


@dataclass(frozen=True, eq=False)
class Cells:
    """A frame's mean phasors over square blocks of pixels, as if all pixels had the same phase offsets.

    Attributes:
        size: a cell's side in pixels, which is even.
        shape: the frame's, in pixels.
        wavenumbers: (F, 1, 1).
        phasors: (F, h, w), the means.
        noise: (h, w), the variance of their real or imaginary part; huge where a cell lacks samples.
        distortion: (h, w), the variance of errors that do not average out, as from motion compensation.
        spread_m2: (h, w), the variance of the depths within a cell.
        one_amplitude: whether the sensor stores one amplitude for all frequencies.
        depth_m: (h, w), a depth camera's own, which needs no unwrapping.
        darkness: (h, w), the mean of 1 / amplitude as the pixels count in the depth; None without amplitudes.
        has_frequency: whether the wavenumber is the camera's.
        cosines: (h, w), the pixels' depth over `depth_m`, if theirs is Z under an assumed lens.
    """

    size: int
    shape: tuple[int, int]
    wavenumbers: np.ndarray
    phasors: np.ndarray
    noise: np.ndarray
    distortion: np.ndarray
    spread_m2: np.ndarray
    one_amplitude: bool = False
    depth_m: np.ndarray | None = None
    darkness: np.ndarray | None = None
    has_frequency: bool = True
    cosines: np.ndarray | float = 1.0

    @property
    def has_amplitude(self) -> bool:
        """Whether the phasors' lengths were measured."""
        return self.darkness is not None

    @cached_property
    def usable(self) -> np.ndarray:
        """(h, w): the cells with a clear signal."""
        return squared(self.phasors).mean(axis=0) > _LEAST_SNR**2 * self.noise

    @cached_property
    def disagreement(self) -> Disagreement:
        return Disagreement(self.wavenumbers, self.one_amplitude)

    @cached_property
    def phase_variance(self) -> np.ndarray:
        """(F, h, w): the variance of the phases within a cell, in rad²."""
        return np.minimum(self.wavenumbers**2 * self.spread_m2, 100)

    @cached_property
    def mixing_variance(self) -> np.ndarray:
        """(F, h, w): the variance of a log phasor's parts from depths that vary in a cell, and from blur."""
        padded, (height, width) = _padded(self.phasors), self.noise.shape
        steps = sum(
            squared(padded[:, y : y + height, x : x + width] - self.phasors)
            for y, x in ((0, 1), (2, 1), (1, 0), (1, 2))
        )
        leaked = (_LEAK_PX / self.size) ** 2 * steps / (squared(self.phasors) + self.noise)
        return (_MIXING_ERROR * self.phase_variance) ** 2 + leaked


def cells_of(signal: Signal | Ranges, count: int) -> Cells:
    """Average a frame over about `count` cells, or fewer if it is small or dim."""
    return _of_phasors(signal, count) if isinstance(signal, Signal) else _of_ranges(signal, count)


def _of_ranges(ranges: Ranges, count: int) -> Cells:
    half = max(1, round(math.sqrt(math.prod(ranges.shape) / count) / 2))
    quarters = _whole(np.asarray(cell_sums(_present(ranges.bridged, ranges.amplitude), half)), 2)
    (pixels, depth, variance, amplitude, darkness), pairs = 4 * Downsampling(2)(quarters), Downsampling(2)
    areas = 4 * pairs(_whole(cell_areas(ranges.shape, (half, half)), 2))
    counts, k = np.maximum(pixels, 1), ranges.sensor.wavenumbers.astype(np.float32)[:, None, None]
    typical = float(depth.sum() / counts.sum()) or 1.0
    depth, variance, amplitude = (
        np.where(pixels > 0, depth / counts, typical),
        variance / counts**2,
        amplitude / counts,
    )
    steps = np.where(quarters[0] > 0, quarters[1] / np.maximum(quarters[0], 1) - pairs.enlarge(depth), 0)
    spread = np.maximum(pairs(steps**2) - 3 * variance, 0) * (4 / 3)
    # A cell with many holes no longer has its depth at its middle.
    noise = np.where(pixels > _FULL * areas, variance * (k[0] * amplitude) ** 2, np.float32(1e8))
    cosines: np.ndarray | float = 1.0
    if ranges.is_z:
        cosines = Camera.assumed(ranges.shape).scaled(0.5 / half).rays(depth.shape)[..., 2].astype(np.float32)
    depth = depth / cosines
    phasors = np.maximum(amplitude, 1e-6) * unit_phasor(k * depth)
    return Cells(
        2 * half,
        ranges.shape,
        k,
        phasors,
        noise,
        0 * noise,
        spread,
        depth_m=depth,
        darkness=None if ranges.amplitude is None else np.where(pixels > 0, darkness / counts, 1),
        has_frequency=ranges.has_frequency,
        cosines=cosines,
    )


@fused
def _present(bridged: np.ndarray, amplitude: np.ndarray | None) -> np.ndarray:
    """Stack 1, the depth, its variance, the amplitude and its inverse; all are 0 where there is no depth."""
    ones = 0 * bridged[0] + 1
    light = ones if amplitude is None else amplitude
    return np.where(np.isnan(ones), 0, np.stack([ones, *bridged, light, 1 / light]))


def _of_phasors(signal: Signal, count: int) -> Cells:
    phasors, sensor = signal.filled_phasors, signal.sensor
    if sensor.phase_offset_rad.ndim == 3:
        # Each pixel's own offset goes before the pixels are pooled, and its harmonics turn along.
        turned = signal.ideal_phasors * unit_phasor(common_offsets(sensor))[:, None, None]
        phasors = Harmonics(np.zeros(0))(turned, Grid(sensor, signal.shape))
    pixels, variance = math.prod(signal.shape), signal.phasor_variance
    power = max(signal.typical(where_resident(lambda v, a: a**2 / v, variance, signal.amplitude)), 1e-3)
    area = max(pixels / count, min(_TYPICAL_SNR**2 / power, pixels / _FEWEST_CELLS))
    half = max(1, round(math.sqrt(area) / 2))
    if (missing := where_resident(lambda z: (z == 0).any(axis=0), phasors)).any():
        # A dead pixel takes its neighbours' light, and a larger hole spoils its cell.
        phasors, among_others = filled_from_neighbours(phasors, missing)
        spare = 2 * box_mean(np.where(missing, 0, variance), 1)
        variance = np.where(missing, np.where(among_others, spare, np.float32(1e8)), variance)
    more = where_resident(lambda v, more: more + 0 * v, variance, signal.correction_variance)
    quarters, noise, distortion, some_variance = on_host_together(
        _block_means(phasors, half, 2 * half),
        *(_block_means(each, 2 * half, 2 * half) for each in (variance, more)),
        variance[::7, ::7],
    )
    pairs = Downsampling(2)
    means, noise = pairs(quarters), noise / (2 * half) ** 2
    k = signal.sensor.wavenumbers.astype(np.float32)[:, None, None]

    # A quarter's phase against its cell's, times both lengths, is k × its depth × the cell's power.
    crossed = (quarters * pairs.enlarge(means.conj())).imag
    steepness = (k**2 * squared(means)).sum(axis=0) + noise * (k**2).sum() + 1e-20
    depths = (k * crossed).sum(axis=0) / pairs.enlarge(steepness)
    # The quarters' means hide a quarter of a slope's variance.
    spread = np.maximum(pairs(depths**2) - 3 * noise / steepness, 0) * (4 / 3)
    # Those slopes miss a jump of half a wrap, but it shortens the mean.
    lengths, deviation = pairs(np.abs(quarters)), np.sqrt(noise)
    lost = (lengths - np.abs(means) - 2 * deviation) / (lengths + deviation)
    spread = np.maximum(spread, (2 * lost / k**2).max(axis=0))

    # Lengths that agree far better than the noise allows are one stored number.
    lengths, deviation = np.abs(phasors[:, ::7, ::7]), np.sqrt(some_variance)
    shared = len(k) > 1 and np.median(np.abs(np.diff(lengths, axis=0)) / deviation) < _SAME_AMPLITUDE
    return Cells(
        2 * half,
        signal.shape,
        k,
        means,
        noise,
        distortion,
        spread,
        bool(shared),
        darkness=1 / (np.abs(means[0]) + np.sqrt(np.minimum(noise, np.median(noise)))),
    )


def _block_means(images: np.ndarray, side: int, cell: int) -> np.ndarray:
    """Average over blocks of this `side`, on the images' device, after padding to whole cells."""
    return where_resident(lambda fine: Downsampling(side)(_whole(fine, cell)), images)


def _whole(images: np.ndarray, size: int) -> np.ndarray:
    """Pad images to a multiple of `size`, by repeating the border."""
    missing = [(0, -side % size) for side in images.shape[-2:]]
    return np.pad(images, [(0, 0)] * (images.ndim - 2) + missing, mode="edge") if np.any(missing) else images


def _padded(images: np.ndarray) -> np.ndarray:
    return np.pad(images, [(0, 0)] * (images.ndim - 2) + [(1, 1)] * 2, mode="edge")
