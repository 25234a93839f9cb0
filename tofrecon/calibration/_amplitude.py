"""Evidence on the waveform from the way in which the amplitude wiggles with distance.

With N even steps, harmonics mN − 1 and mN + 1 alias onto the first (Lange, "3D Time-of-Flight Distance
Measurement with Custom Solid-State Image Sensors in CMOS/CCD-Technology", 2000), and make both the phase and
the amplitude wiggle. A fit with free amplitudes cannot see the second wiggle, and so leaves one combination
of each pair undetermined. That combination does not change a single pixel's depth, but it matters where
pixels mix. It can be found if each amplitude is a frame's factor times a pixel's factor, and the pixels of a
frame differ in phase.
"""

import numpy as np

from tofrecon.calibration._curve import Misfit
from tofrecon.calibration._harmonics import TABLE_PHASES
from tofrecon.calibration._weights import ratio, robust_weight
from tofrecon.model.posterior import Evidence

# Rounds of alternating least squares. A product of two factors converges at once, but for its outliers.
_ROUNDS = 3
# The pixels' phases must differ by this many times the variance of their estimated offsets.
_LEAST_SPREAD = 10.0
# The largest error in the amplitude's wiggle, relative to the amplitude, that uneven lighting may cause.
_TOLERANCE = 0.05
# The factor by which the mean χ² may exceed 1 because the noise is only estimated.
_NOISE_MARGIN = 1.15


class AmplitudeModel:
    """A robust fit of amplitude = frame's factor × pixel's factor, and its residuals.

    `scaling` is the second table of `WaveformTable.sensitivities`.
    """

    def __init__(self, misfit: Misfit, weight: np.ndarray, scaling: np.ndarray) -> None:
        self._offset_variance = 1 / np.median((weight * misfit.curvature).sum(axis=0))
        amplitude, weight = misfit.amplitude, weight * misfit.energy
        pixel, robust = np.ones(amplitude.shape[1]), weight
        for _ in range(_ROUNDS):
            frame = ratio((robust * amplitude) @ pixel, robust @ pixel**2)
            pixel = ratio(frame @ (robust * amplitude), frame**2 @ robust)
            expected = np.outer(frame, pixel)
            residuals = weight * (amplitude - expected) ** 2
            robust = weight * robust_weight(residuals / max(2 * np.median(residuals[weight > 0]), 1))
        self._misfit, self._scaling = misfit, scaling
        self._weight = robust * expected**2
        self._excess = self._contrast(ratio(amplitude - expected, expected)[..., None])[:, 0]

    @property
    def has_spread(self) -> bool:
        """Whether the pixels of a frame differ enough in phase."""
        return self._spread() > _LEAST_SPREAD * len(self._misfit.residual) ** 2 * self._offset_variance

    @property
    def fits(self) -> bool:
        """Whether the lighting is even enough, judged once the waveform has been fitted with this model."""
        allowed = _NOISE_MARGIN + _TOLERANCE**2 * self._spread() * self._weight[self._weight > 0].mean()
        return bool(self._mean_squared_residual() < allowed)

    def equations(self) -> Evidence:
        """The normal equations of the amplitudes' residuals. The drift's row and column are 0."""
        columns = np.pad(self._contrast(self._scaling[self._misfit.node]), ((0, 0), (1, 0)))
        variance = max(self._mean_squared_residual(), 1)
        return Evidence(columns.T @ columns / variance, self._excess @ columns / variance)

    def _mean_squared_residual(self) -> float:
        return float(self._excess @ self._excess) / max(int(np.count_nonzero(self._weight)), 1)

    def _spread(self) -> float:
        """The variance of the lowest wiggle, exp(iNφ), that no frame's or pixel's factor absorbs."""
        wiggle = np.exp(1j * len(self._misfit.residual) * TABLE_PHASES)[self._misfit.node, None].view(float)
        return float(np.sum(self._contrast(wiggle) ** 2) / self._weight.sum())

    def _contrast(self, values: np.ndarray) -> np.ndarray:
        """Remove each frame's and each pixel's mean from values (T, P, M), and give weighted rows."""
        weight = self._weight
        for _ in range(2):
            values = values - ratio(weight[:, None] @ values, weight.sum(axis=1)[:, None, None])
            values -= ratio(np.einsum("tp,tpm->pm", weight, values), weight.sum(axis=0)[:, None])
        return (np.sqrt(weight)[..., None] * values).reshape(weight.size, -1)
