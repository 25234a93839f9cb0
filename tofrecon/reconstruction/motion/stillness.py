"""What the exposures of a still scene satisfy, whatever its depth and the camera's offsets or optics."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tofrecon._compute import fused
from tofrecon.model import Sensor
from tofrecon.model.noise import chi_squared_median
from tofrecon.model.sensor import cosine_design

_PIXELS, _BINS = 1600, 8
# Interpolated exposures agree no better than this share of the signal.
_PRECISION = 0.01
# A bin's median is right to within this share.
_NOISE_TOLERANCE = 0.5


def wave_fit(sensor: Sensor) -> np.ndarray:
    """(E, 2 F + 1): each frequency's cosine and sine over the exposures, and their common level."""
    waves = np.kron(np.eye(len(sensor.frequencies_hz)), cosine_design(sensor.phase_steps_rad)[:, :2])
    return np.column_stack([waves, np.ones(len(waves))])


@lru_cache(4)
def motion_checks(sensor: Sensor, times: tuple[float, ...]) -> np.ndarray:
    """(C, E): orthonormal combinations that vanish for a still pixel, and not for one that changes.

    With four steps they are I₀ − I₁ + I₂ − I₃ and the difference between the frequencies' levels.
    Three steps of one frequency have none.
    """
    still = wave_fit(sensor)
    drifting = np.array(times)[:, None] * still
    vectors, sizes, _ = np.linalg.svd(
        drifting - still @ np.linalg.pinv(still) @ drifting, full_matrices=False
    )
    return vectors.T[sizes > 1e-3]


@dataclass(frozen=True, eq=False)
class Stillness:
    """The checks of one camera, and their noise.

    Attributes:
        checks, bias: (C, E) and (C,); they allow for exposures of unequal gain and black level.
        noise: (H, W), the variance of a sample.
        slack: a check's variance is that plus this share of the signal's power, for harmonics and for
            frequencies of unequal strength.
    """

    checks: np.ndarray
    bias: np.ndarray
    noise: np.ndarray
    slack: float

    @classmethod
    def fitted(
        cls, images: np.ndarray, noise: np.ndarray, checks: np.ndarray, usable: np.ndarray
    ) -> "Stillness":
        """From the typical `usable` pixel of `images`, (E, H, W)."""
        stride = np.count_nonzero(usable) // _PIXELS | 1
        pixels = np.arange(0, usable.size, stride) if usable.all() else np.flatnonzero(usable)[::stride]
        values, expected = images.reshape(len(images), -1).take(pixels, axis=1), noise.take(pixels)
        level, power = values.mean(axis=0), values.var(axis=0)
        residuals = np.einsum("ce,ep->cp", checks.astype(np.float32), values)
        bins = min(_BINS, len(level))
        by_level, by_power = (
            np.argsort(each)[len(level) % bins :].reshape(bins, -1) for each in (level, power)
        )
        bias, trend = _line(_medians(level[by_level]), _medians(residuals[:, by_level]))
        residuals -= bias[:, None] + trend[:, None] * level
        squares = (residuals**2).mean(axis=0) / chi_squared_median(len(checks))
        # A flaw of the camera shows at every strength, whereas a moving object may fill the strongest bin.
        bounds = _medians(((squares - (1 - _NOISE_TOLERANCE) * expected) / (power + 1e-12))[by_power])
        strongest = _medians(((squares - expected) / (power + 1e-12))[by_power[-1]])
        slack = max(float(min(strongest, bounds[bins // 2 :].min())), 0) + _PRECISION**2
        noise = np.maximum(noise, np.float32(max(_PRECISION**2 * float(_medians(power)), 1e-12)))
        checks = checks - trend[:, None] / len(images)
        return cls(checks.astype(np.float32), bias.astype(np.float32), noise, slack)

    def judged(
        self, images: np.ndarray, box: tuple[slice, slice] = (slice(None), slice(None)), gain: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The checks' variance, and their χ² per check, which is 1 on average for a still pixel.

        The `images` show this box, and have this multiple of the usual variance.
        """
        return _judged(images, self.noise[box], self.checks, self.bias, self.slack, gain)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """(C, P), of samples (E, P)."""
        return np.einsum("ce,ep->cp", self.checks, values) - self.bias[:, None]


@fused
def _judged(
    images: np.ndarray, noise: np.ndarray, checks: np.ndarray, bias: np.ndarray, slack: float, gain: float
) -> tuple[np.ndarray, np.ndarray]:
    variance = gain * (noise + slack * power_of(images))
    residuals = np.einsum("ce,ehw->chw", checks, images) - bias[:, None, None]
    return variance, (residuals * residuals).mean(axis=0) / variance


def power_of(images: np.ndarray) -> np.ndarray:
    """Each pixel's variance over the exposures."""
    return np.square(images - images.mean(axis=0)).mean(axis=0)


def _medians(values: np.ndarray) -> np.ndarray:
    ordered, count = np.sort(values, axis=-1), values.shape[-1]
    return (ordered[..., count // 2] + ordered[..., (count - 1) // 2]) / 2


def _line(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Theil and Sen's intercept and slope for each row of `y`, which a bin full of motion does not sway."""
    first, second = np.nonzero(x[:, None] > x + 1e-6)
    slope = _medians((y[:, first] - y[:, second]) / (x[first] - x[second])) if first.size else 0 * y[:, 0]
    return _medians(y - slope[:, None] * x), slope
