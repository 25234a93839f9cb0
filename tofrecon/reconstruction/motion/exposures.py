"""A frame's samples as plain images that can be moved about, and the way back."""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon.model import Capture
from tofrecon.model._filters import masked_mean
from tofrecon.model.noise_estimation import NoiseEstimate

# No sensor spans this many typical amplitudes. Such a sample is a code or damage.
_ABSURD = 1e7
_SAME_SCALE = 1e3


@dataclass(frozen=True, eq=False)
class Exposures:
    """`images`, (F N, H, W): finite float32 samples, less `level` and over `unit`.

    Attributes:
        missing, saturated: which of them only stand in for a sample; None if there is none.
    """

    frame: Capture
    images: np.ndarray
    level: float
    unit: float
    missing: np.ndarray | None
    saturated: np.ndarray | None

    @classmethod
    def of(cls, frame: Capture, scale: tuple[float, float] | None = None) -> "Exposures":
        """The level and unit are those of a typical pixel, or `scale` if that is not far from them."""
        samples = frame.samples.reshape(-1, *frame.shape)
        level, unit = _typical(samples)
        if scale and max(unit / scale[1], scale[1] / unit, abs(level - scale[0]) / unit) < _SAME_SCALE:
            level, unit = scale
        with np.errstate(over="ignore", invalid="ignore"):
            images = np.subtract(samples, level, dtype=np.result_type(samples.dtype, np.float32))
            images *= 1 / unit
            images = images.astype(np.float32, copy=False)
        ceiling = np.inf if frame.saturation_level is None else frame.saturation_level
        if samples.max() < ceiling and -_ABSURD < images.min() <= images.max() < _ABSURD:
            return cls(frame, images, level, unit, None, None)
        saturated, unknown = samples >= ceiling, ~(np.abs(images) < _ABSURD)
        missing = unknown & ~saturated
        if unknown.any():
            images[unknown] = np.nan
            images[unknown] = masked_mean(images, 1)[unknown]
        return cls(
            frame, images, level, unit, *(mask if mask.any() else None for mask in (missing, saturated))
        )

    @property
    def usable(self) -> np.ndarray:
        """(H, W): the pixels that have all their samples."""
        usable = np.ones(self.frame.shape, bool)
        for mask in (self.missing, self.saturated):
            if mask is not None:
                usable &= ~mask.any(axis=0)
        return usable

    def variance(self, noise: NoiseEstimate) -> np.ndarray:
        """(H, W): that of `images`, under the frame's noise."""
        level = self.images.mean(axis=0).astype(float) * self.unit + self.level
        return (noise.variance(level) / self.unit**2).astype(np.float32)

    def capture(self) -> Capture:
        samples = self.images.astype(np.result_type(self.frame.samples.dtype, np.float32))
        samples *= self.unit
        samples += self.level
        for mask, code in (self.missing, np.nan), (self.saturated, np.inf):
            if mask is not None:
                samples[mask] = code
        return replace(self.frame, samples=samples.reshape(self.frame.samples.shape))

    def turned(self, sign: int) -> "Exposures":
        """With each pixel's own phase offset taken off (−1), so that pixels can trade places, or put back."""
        sensor = self.frame.sensor
        if sensor.phase_offset_rad.ndim < 3:
            return self
        images = self.images.reshape(self.frame.samples.shape)
        angles = (sign * sensor.phase_offset_rad).astype(np.float32)
        change = sensor.phasors(images) * (np.cos(angles) - 1 + 1j * np.sin(angles))
        steps = sensor.phase_steps_rad.astype(np.float32)[:, None, None]
        images = images + change.real[:, None] * np.cos(steps) - change.imag[:, None] * np.sin(steps)
        return replace(self, images=images.reshape(self.images.shape))


def _typical(samples: np.ndarray) -> tuple[float, float]:
    pixels = samples.reshape(len(samples), -1)[:, :: samples[0].size // 500 | 1].astype(float)
    low, high = np.fmin.reduce(pixels) / 2, np.fmax.reduce(pixels) / 2
    varies = np.isfinite(low) & np.isfinite(high) & (high > low)
    if not varies.any():
        return 0.0, 1.0
    return float(np.median(high[varies] + low[varies])), float(np.median(high[varies] - low[varies]))
