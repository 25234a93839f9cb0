"""The noise of raw frames: estimated once, and again as soon as a frame's own scatter contradicts that."""

from dataclasses import replace

import numpy as np

from tofrecon.model import Capture
from tofrecon.model._filters import cell_sums
from tofrecon.model._phasors import squared
from tofrecon.model.noise_estimation import NoiseEstimate
from tofrecon.reconstruction.signal.samples import noise_of

# So many rows are checked, in so many parts along each side of the image.
_ROWS, _PARTS = 24, 3
# The logarithm of the variance may change by the first in the whole image, and by the second in one part.
_OVERALL, _IN_A_PART = 0.2, 0.7


class NoiseTracker:
    """Follows a recording's frames."""

    def __init__(self) -> None:
        self._noise: NoiseEstimate | None = None
        self._layout: tuple[int, ...] = ()
        self._usual = np.zeros(0)

    def noise_for(self, frame: Capture) -> NoiseEstimate:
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
    """In each part, the logarithm of the phases' scatter along the rows, over what the noise explains."""
    rows = np.s_[..., :: max(frame.shape[0] // _ROWS, 1), :]
    samples = np.nan_to_num(np.asarray(frame.samples[rows], np.float32), posinf=0, neginf=0)
    level = samples.mean(axis=(0, 1))
    scale = noise.scale if isinstance(noise.scale, float) else np.asarray(noise.scale[rows])
    variance = replace(noise, scale=scale).variance(level)[:, 1:-1]
    phasors = frame.sensor.phasors(samples - level)
    total = phasors[..., :-2] + phasors[..., 1:-1] + phasors[..., 2:]
    with np.errstate(all="ignore"):
        squares = (
            (phasors[..., 1:-1] * total.conj()).imag ** 2
            * 1.5
            / (squared(total) * frame.sensor.phasor_spread * variance)
        )
        # For normal noise, the mean closeness is 1 / √(1 + the ratio of the variances). No edge can upset it.
        closeness = np.exp(-0.5 * squares)
    down, across = (max(-(-side // _PARTS), 1) for side in variance.shape)
    sums, counts = (
        cell_sums(each.sum(axis=0, dtype=float), (down, across))
        for each in (np.nan_to_num(closeness), ~np.isnan(closeness))
    )
    return np.log(np.maximum(((counts + 20) / (sums + 20 * 0.5**0.5)) ** 2 - 1, 0.01))
