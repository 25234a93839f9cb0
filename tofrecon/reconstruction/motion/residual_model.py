"""How large the null-space residuals of a static pixel are, and the χ² by which a moving one exceeds that.

The model is fitted to a sample of one frame's pixels, robustly, since some of them move. It changes no image.
"""

from dataclasses import dataclass

import numpy as np

from tofrecon._compute import Blank, Table, fused
from tofrecon.model.noise import chi_squared_median
from tofrecon.model.noise_estimation import noise_variance
from tofrecon.reconstruction.motion.exposures import ScaledNoise
from tofrecon.reconstruction.motion.null_space import residuals_of
from tofrecon.reconstruction.motion.probes import probed_places, probes
from tofrecon.reconstruction.motion.resampling import Box

# The fit takes about so many pixels, in so many bins. The median of 200 values of χ² is good to about 10%.
_PIXELS, _BINS = 1600, 8
# Interpolated exposures agree no better than this share of the signal.
INTERPOLATION_ERROR = 0.01
# The share by which the noise model may overstate a bin's variance.
_NOISE_TOLERANCE = 0.5


@dataclass(frozen=True, eq=False)
class ResidualModel:
    """The mean and the variance of one camera's residuals in a static scene.

    Attributes:
        basis, bias: (C, E) and (C,); they allow for exposures of unequal gain and black level.
        least_variance: a floor under the `noise`, for frames that have none.
        model_error: the share of the signal's power that adds to a residual's variance, through harmonics
            and frequencies of unequal strength.
    """

    basis: np.ndarray
    bias: np.ndarray
    noise: ScaledNoise
    least_variance: float
    model_error: float

    @classmethod
    def fitted(
        cls, images: np.ndarray, noise: ScaledNoise, basis: np.ndarray, usable: np.ndarray
    ) -> "ResidualModel":
        """Fit the model to the typical `usable` pixel of `images`, (E, H, W)."""
        if (count := np.count_nonzero(usable)) == usable.size:
            pixels = np.arange(0, count, count // _PIXELS | 1)
        else:
            pixels = np.flatnonzero(usable)[:: count // _PIXELS | 1]
        probed = np.asarray(_probed(*probes(pixels, usable.shape), Table(images), basis))[:, 0]
        (level, power), residuals = probed[:2], probed[2:]
        scale = noise.scale if isinstance(noise.scale, float) else noise.scale.take(pixels)
        expected = noise_variance(level, noise.floor, noise.gain, scale)
        bins = min(_BINS, len(level))
        by_level, by_power = np.argsort(probed[:2])[:, len(level) % bins :].reshape(2, bins, -1)
        bias, trend = _theil_sen(_middles(level[by_level]), _medians(residuals.take(by_level, axis=1)))
        residuals = residuals - (bias[:, None] + trend[:, None] * level)
        squares = np.einsum("cp,cp->p", residuals, residuals) / (len(basis) * chi_squared_median(len(basis)))
        # A flaw of the camera shows at every strength, whereas a moving object may fill the strongest bin.
        strong = by_power[bins // 2 :]
        allowed = np.array([1 - _NOISE_TOLERANCE, 1], np.float32)[:, None, None] * expected[strong]
        bounds, (*_, strongest) = _medians((squares[strong] - allowed) / (power[strong] + 1e-12)).tolist()
        model_error = max(min(strongest, *bounds), 0) + INTERPOLATION_ERROR**2
        least = max(INTERPOLATION_ERROR**2 * float(power[by_power.flat[by_power.size // 2]]), 1e-12)
        basis = basis - trend[:, None] / len(images)
        return cls(basis.astype(np.float32), bias.astype(np.float32), noise, least, model_error)

    def variance_and_misfit(
        self, images: np.ndarray, box: Box | None = None, factor: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give each pixel's variance of a residual, and its reduced χ², which averages 1 if it is static.

        The `images` show this `box` of the frame, and interpolation has scaled their variance by `factor`.
        """
        floor, gain, scale = self.noise
        scale = scale if box is None or isinstance(scale, float) else scale[box]
        numbers = floor, gain, self.least_variance, self.model_error, factor
        return _variance_and_misfit(images, self.basis, self.bias, scale, *numbers)


def power_of(images: np.ndarray) -> np.ndarray:
    """Give each pixel's variance over the exposures, which is half its squared amplitude."""
    return np.square(images - images.mean(axis=0)).mean(axis=0)


@fused
def _probed(grid: Blank, pixels: Table, images: Table, basis: np.ndarray) -> np.ndarray:
    """Give the level, the power and the residuals of some pixels."""
    values = images.at(*probed_places(grid, pixels))
    return np.concatenate([np.stack([values.mean(axis=0), power_of(values)]), residuals_of(basis, values)])


@fused
def _variance_and_misfit(
    images: np.ndarray,
    basis: np.ndarray,
    bias: np.ndarray,
    scale: np.ndarray | float,
    floor: float,
    gain: float,
    least: float,
    model_error: float,
    factor: float,
) -> tuple[np.ndarray, np.ndarray]:
    noise = np.maximum(noise_variance(images.mean(axis=0), floor, gain, scale), least)
    variance = factor * (noise + model_error * power_of(images))
    return variance, np.square(residuals_of(basis, images) - bias[:, None, None]).mean(axis=0) / variance


def _medians(values: np.ndarray) -> np.ndarray:
    return _middles(np.sort(values, axis=-1))


def _middles(ordered: np.ndarray) -> np.ndarray:
    count = ordered.shape[-1]
    return (ordered[..., count // 2] + ordered[..., (count - 1) // 2]) / 2


def _theil_sen(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit an intercept and a slope to each row of `y`, robustly to a bin full of motion (Sen, 1968)."""
    first, second = np.nonzero(x[:, None] > x + 1e-6)
    slope = _medians((y[:, first] - y[:, second]) / (x[first] - x[second])) if first.size else 0 * y[:, 0]
    return _medians(y - slope[:, None] * x), slope
