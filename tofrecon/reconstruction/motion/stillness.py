"""What the exposures of a still scene satisfy, whatever its depth and the camera's offsets or optics."""

from dataclasses import dataclass

import numpy as np

from tofrecon._compute import Blank, Table, fused
from tofrecon.model import Sensor
from tofrecon.model.noise import chi_squared_median
from tofrecon.model.sensor import cosine_design
from tofrecon.reconstruction.motion.probes import probed_places, probes

_PIXELS, _BINS = 1600, 8
# Interpolated exposures agree no better than this share of the signal.
_PRECISION = 0.01
# A bin's median is right to within this share.
_NOISE_TOLERANCE = 0.5


def wave_fit(sensor: Sensor) -> np.ndarray:
    """(E, 2 F + 1): each frequency's cosine and sine over the exposures, and their common level."""
    waves = np.kron(np.eye(len(sensor.frequencies_hz)), cosine_design(sensor.phase_steps_rad)[:, :2])
    return np.column_stack([waves, np.ones(len(waves))])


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
        noise: (H, W), the variance of a sample, unless it is below `least_noise`.
        slack: a check's variance is that plus this share of the signal's power, for harmonics and for
            frequencies of unequal strength.
    """

    checks: np.ndarray
    bias: np.ndarray
    noise: np.ndarray
    least_noise: float
    slack: float

    @classmethod
    def fitted(
        cls, images: np.ndarray, noise: np.ndarray, checks: np.ndarray, usable: np.ndarray
    ) -> "Stillness":
        """From the typical `usable` pixel of `images`, (E, H, W)."""
        if (count := np.count_nonzero(usable)) == usable.size:
            pixels = np.arange(0, count, count // _PIXELS | 1)
        else:
            pixels = np.flatnonzero(usable)[:: count // _PIXELS | 1]
        probed = np.asarray(_probed(*probes(pixels, usable.shape), Table(images), Table(noise), checks))[:, 0]
        (level, power, expected), residuals = probed[:3], probed[3:]
        bins = min(_BINS, len(level))
        by_level, by_power = np.argsort(probed[:2])[:, len(level) % bins :].reshape(2, bins, -1)
        bias, trend = _line(_middles(level[by_level]), _medians(residuals.take(by_level, axis=1)))
        residuals = residuals - (bias[:, None] + trend[:, None] * level)
        squares = np.einsum("cp,cp->p", residuals, residuals) / (
            len(checks) * chi_squared_median(len(checks))
        )
        # A flaw of the camera shows at every strength, whereas a moving object may fill the strongest bin.
        strong = by_power[bins // 2 :]
        excess = (
            squares[strong]
            - np.array([1 - _NOISE_TOLERANCE, 1], np.float32)[:, None, None] * expected[strong]
        )
        bounds, (*_, strongest) = _medians(excess / (power[strong] + 1e-12)).tolist()
        slack = max(min(strongest, *bounds), 0) + _PRECISION**2
        least = max(_PRECISION**2 * float(power[by_power.flat[by_power.size // 2]]), 1e-12)
        checks = checks - trend[:, None] / len(images)
        return cls(checks.astype(np.float32), bias.astype(np.float32), noise, least, slack)

    def judged(
        self, images: np.ndarray, box: tuple[slice, slice] = (slice(None), slice(None)), gain: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The checks' variance, and their χ² per check, which is 1 on average for a still pixel.

        The `images` show this box, and have this multiple of the usual variance.
        """
        return _judged(images, self.noise[box], self.least_noise, self.checks, self.bias, self.slack, gain)


@fused
def _probed(grid: Blank, pixels: Table, images: Table, noise: Table, checks: np.ndarray) -> np.ndarray:
    """At these pixels: the level, the power, the noise and the checks."""
    at = probed_places(grid, pixels)
    values = images.at(*at)
    known = np.stack([values.mean(axis=0), power_of(values), noise.at(*at)])
    return np.concatenate([known, np.einsum("ce,ehw->chw", checks, values)])


@fused
def _judged(
    images: np.ndarray,
    noise: np.ndarray,
    least: float,
    checks: np.ndarray,
    bias: np.ndarray,
    slack: float,
    gain: float,
) -> tuple[np.ndarray, np.ndarray]:
    variance = gain * (np.maximum(noise, least) + slack * power_of(images))
    residuals = np.einsum("ce,ehw->chw", checks, images) - bias[:, None, None]
    return variance, (residuals * residuals).mean(axis=0) / variance


def power_of(images: np.ndarray) -> np.ndarray:
    """Each pixel's variance over the exposures."""
    return np.square(images - images.mean(axis=0)).mean(axis=0)


def _medians(values: np.ndarray) -> np.ndarray:
    return _middles(np.sort(values, axis=-1))


def _middles(ordered: np.ndarray) -> np.ndarray:
    count = ordered.shape[-1]
    return (ordered[..., count // 2] + ordered[..., (count - 1) // 2]) / 2


def _line(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Theil and Sen's intercept and slope for each row of `y`, which a bin full of motion does not sway."""
    first, second = np.nonzero(x[:, None] > x + 1e-6)
    slope = _medians((y[:, first] - y[:, second]) / (x[first] - x[second])) if first.size else 0 * y[:, 0]
    return _medians(y - slope[:, None] * x), slope
