"""The last pass over a sweep: every pixel's offset (fixed-pattern phase noise), and the dead pixels."""

from dataclasses import dataclass

import numpy as np

from tofrecon.calibration._curve import WaveformTable, phase_errors
from tofrecon.calibration._sweep import Observations
from tofrecon.calibration._weights import directions, ratio
from tofrecon.model import NoiseModel, Sensor

# Noise alone passes this signal-to-noise ratio, summed over the sweep, at 4 pixels in a million.
_LEAST_SNR = 5.0
# A pixel is erratic if more than this share of its frames are outliers.
_MOST_OUTLIERS = 0.6
# Gauss-Newton steps. The arctangent's start is off by no more than the wiggling error.
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class PixelModel:
    """One frequency's fitted waveform and noise, against which each pixel's offset is found.

    Attributes:
        drift_rad, amplitudes, variances: (T, 1), each frame's drift, mean amplitude and residual variance.
    """

    sensor: Sensor
    curve: WaveformTable
    drift_rad: np.ndarray
    amplitudes: np.ndarray
    variances: np.ndarray
    noise: NoiseModel | None

    def fit(self, observed: Observations) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's offset and its variance, which is infinite for a dead pixel."""
        noise = np.zeros(1) if self.noise is None else self.noise.variance(observed.level)
        variances = np.maximum(self.variances, noise)
        errors = phase_errors(observed, self.sensor) * np.exp(-1j * self.drift_rad)
        # A matched filter over the frames tests whether the pixel follows the distances at all.
        matched = observed.valid * self.amplitudes / variances
        total = (matched * errors).sum(axis=0)
        spread = np.sqrt((matched**2 * variances).sum(axis=0) * 2 / len(observed.samples))
        offsets = np.angle(directions(errors).sum(axis=0))
        for _ in range(_ROUNDS):
            misfit = self.curve.compare(observed, offsets + self.drift_rad)
            curvature = misfit.curvature
            inliers = observed.valid * misfit.robust_weight(variances)
            weights = inliers / variances
            information = (weights * curvature).sum(axis=0)
            offsets = offsets + ratio((weights * misfit.pull).sum(axis=0), information)
        alive = np.abs(total) > _LEAST_SNR * spread
        alive &= inliers.sum(axis=0) > (1 - _MOST_OUTLIERS) * observed.valid.sum(axis=0)
        variance = ratio((weights**2 * curvature * noise).sum(axis=0), information**2)
        return offsets, np.where(alive, variance, np.inf)
