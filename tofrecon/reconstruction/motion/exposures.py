"""A frame's samples as finite images of order 1 that can be interpolated, and the way back to a `Capture`.

The frame itself is never changed.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from tofrecon._compute import frozen, fused
from tofrecon.model import Capture
from tofrecon.model._filters import masked_mean, sample_median, sampled_pixels
from tofrecon.model.capture import sample_bounds
from tofrecon.model.noise_estimation import NoiseEstimate

# No sensor spans this many typical amplitudes. Such a sample is a code or damage.
_ABSURD = 1e7
# Single precision still serves a frame whose level and amplitude are within this factor of another's unit.
_SAME_SCALE = 1e3


class ScaledNoise(NamedTuple):
    """A frame's noise model in the unit of its `Exposures`. The fields are `noise_variance`'s arguments."""

    floor: float
    gain: float
    scale: np.ndarray | float


@dataclass(frozen=True, eq=False)
class Exposures:
    """One frame's exposures, each as an image.

    Attributes:
        images: (F N, H, W), finite float32 samples, less `level` and over `unit`.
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
        """Scale a frame by its typical level and amplitude, or by the pair `scale` if that is near them."""
        samples = frame.samples.reshape(-1, *frame.shape)
        level, unit = _typical(samples)
        if scale and max(unit / scale[1], scale[1] / unit, abs(level - scale[0]) / unit) < _SAME_SCALE:
            level, unit = scale
        with np.errstate(over="ignore", invalid="ignore"):
            if samples.itemsize > 4 or samples.dtype.kind == "i":
                images = ((samples - level) / unit).astype(np.float32)
            else:
                images = _scaled(samples, -level, 1 / unit, 0.0)
        ceiling = np.inf if frame.saturation_level is None else frame.saturation_level
        low, high = sample_bounds(frame)
        if level - _ABSURD * unit < low <= high < min(ceiling, level + _ABSURD * unit):
            return cls(frame, images, level, unit, None, None)
        saturated, unknown = samples >= ceiling, ~(np.abs(images) < _ABSURD)
        missing = unknown & ~saturated
        if unknown.any():
            images = np.where(unknown, np.float32(np.nan), images)
            images[unknown] = masked_mean(images, 1)[unknown]
        return cls(
            frame, images, level, unit, *(mask if mask.any() else None for mask in (missing, saturated))
        )

    @cached_property
    def usable(self) -> np.ndarray:
        """The mask (H, W) of the pixels that have all their samples."""
        usable = everywhere(self.frame.shape)
        for mask in (self.missing, self.saturated):
            if mask is not None:
                usable = usable & ~mask.any(axis=0)
        return usable

    def scaled_noise(self, noise: NoiseEstimate, factor: float = 1.0) -> ScaledNoise:
        """Convert the frame's noise to the unit of `images`, with this `factor` on its variance."""
        if noise.model is None:
            return ScaledNoise(0.0, 0.0, 1.0)
        floor = (noise.model.floor + noise.model.gain * self.level) / self.unit**2
        return ScaledNoise(factor * floor, factor * noise.model.gain / self.unit, noise.scale)

    def capture(self) -> Capture:
        """Give the frame with these images as its samples, in its own unit."""
        if np.result_type(self.frame.samples.dtype, np.float32) == np.float32:
            samples = _scaled(self.images, 0.0, self.unit, self.level)
        else:
            samples = self.images.astype(float) * self.unit + self.level
        for mask, code in (self.missing, np.nan), (self.saturated, np.inf):
            if mask is not None:
                samples = np.where(mask, samples.dtype.type(code), samples)
        return replace(self.frame, samples=samples.reshape(self.frame.samples.shape))

    def with_offsets(self, sign: int) -> "Exposures":
        """Take the fixed-pattern phase offsets off (−1), so that pixels can trade places, or add them (1)."""
        sensor = self.frame.sensor
        if sensor.phase_offset_rad.ndim < 3:
            return self
        images = self.images.reshape(self.frame.samples.shape)
        angles = (sign * sensor.phase_offset_rad).astype(np.float32)
        change = sensor.phasors(images) * (np.cos(angles) - 1 + 1j * np.sin(angles))
        steps = sensor.phase_steps_rad.astype(np.float32)[:, None, None]
        images = images + change.real[:, None] * np.cos(steps) - change.imag[:, None] * np.sin(steps)
        return replace(self, images=images.reshape(self.images.shape))


@lru_cache(2)
def everywhere(shape: tuple[int, int]) -> np.ndarray:
    """Give the mask of all pixels, always as the same object, so that a GPU gets it once."""
    return frozen(np.ones(shape, bool))


@fused
def _scaled(images: np.ndarray, before: float, factor: float, after: float) -> np.ndarray:
    return (images + before) * factor + after


def _typical(samples: np.ndarray) -> tuple[float, float]:
    """Give the median level and amplitude of some pixels."""
    pixels = sampled_pixels(samples, 200).astype(float)
    low, high = np.fmin.reduce(pixels) / 2, np.fmax.reduce(pixels) / 2
    varies = np.isfinite(low) & np.isfinite(high) & (high > low)
    if not varies.any():
        return 0.0, 1.0
    return sample_median(high[varies] + low[varies]), sample_median(high[varies] - low[varies])
