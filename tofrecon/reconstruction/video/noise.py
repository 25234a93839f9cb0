"""Tracking the noise of a recording's raw frames. They are only read.

The full estimate is slow, so it is repeated only when a quick test on a few rows shows a change.
"""

import numpy as np

from tofrecon._compute import Blank, fused, moved, places, sides
from tofrecon.model import Capture, NoiseModel
from tofrecon.model._phasors import phasor_parts
from tofrecon.model.noise_estimation import NoiseEstimate, noise_variance
from tofrecon.reconstruction.signal.samples import noise_of

# So many rows are checked, in so many parts along each side of the image.
_ROWS, _PARTS = 24, 3
# The logarithm of the variance may change by the first in the whole image, and by the second in one part.
_OVERALL, _IN_A_PART = 0.2, 0.7


class NoiseTracker:
    """Keeps the last noise estimate, and the phase scatter of the frame that it was made from."""

    def __init__(self) -> None:
        self._noise: NoiseEstimate | None = None
        self._layout: tuple[int, ...] = ()
        self._usual = np.zeros(0)

    def noise_for(self, frame: Capture) -> NoiseEstimate:
        """Give a frame's noise: the stated one, the last estimate if that still holds, or a new one."""
        if frame.noise is not None:
            return NoiseEstimate(frame.noise)
        if self._noise is not None and self._layout == frame.samples.shape:
            scatter = _scatter(frame, noise := self._noise.in_frame(frame.sensor, frame.samples))
            if abs((change := scatter - self._usual).mean()) < _OVERALL and np.abs(change).max() < _IN_A_PART:
                return noise
        self._noise, self._layout = noise_of(frame), frame.samples.shape
        self._usual = _scatter(frame, self._noise)
        return self._noise


def _scatter(frame: Capture, noise: NoiseEstimate) -> np.ndarray:
    """Give the logarithm of the phases' variance along the rows over the expected one, in each image part."""
    rows = np.s_[..., :: max(frame.shape[0] // _ROWS, 1), :]
    samples, sensor, line = frame.samples[rows], frame.sensor, noise.model or NoiseModel(1e-20)
    scale = noise.scale if isinstance(noise.scale, float) else noise.scale[rows]
    floor, gain = (float(sensor.phasor_spread * each) for each in (line.floor, line.gain))
    grid = Blank(samples.shape, frame.shape[0] // samples.shape[2])
    tallies = np.asarray(_closeness(grid, samples, sensor.demodulation, floor, gain, scale))
    for axis in 1, 2:
        side = tallies.shape[axis]
        tallies = np.add.reduceat(tallies, np.arange(0, side, -(-side // _PARTS)), axis)
    sums, counts = tallies
    # For normal noise, the mean closeness is 1 / √(1 + the ratio of the variances). No edge can upset it.
    return np.log(np.maximum(((counts + 20) / (sums + 20 * 0.5**0.5)) ** 2 - 1, 0.01))


@fused
def _closeness(
    grid: Blank,
    samples: np.ndarray,
    demodulation: np.ndarray,
    floor: float,
    gain: float,
    scale: np.ndarray | float,
) -> np.ndarray:
    """Sum each phase's exp(−χ² / 2) against its row's neighbours over the frequencies, and count them."""
    variance = noise_variance(samples.mean(axis=(0, 1)), floor, gain, scale)
    real, imaginary = phasor_parts(demodulation, samples)
    phasors = real + 1j * imaginary
    total = moved(phasors, 0, -1) + phasors + moved(phasors, 0, 1)
    turn = (phasors * total.conj() / abs(total)).imag
    closeness, column = np.exp(-0.75 * turn**2 / variance), places(grid)[1]
    counts = ~np.isnan(closeness) & (column > 0) & (column < sides(grid)[1] - 1)
    return np.stack([np.where(counts, closeness, 0).sum(axis=0), counts.astype(np.float32).sum(axis=0)])
