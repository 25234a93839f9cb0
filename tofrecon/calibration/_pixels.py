"""Every pixel's offset, and whether it works at all."""

from dataclasses import dataclass

import numpy as np

from tofrecon.calibration._curve import Curve, phase_errors
from tofrecon.calibration._sweep import Observations
from tofrecon.calibration._weights import directions, ratio
from tofrecon.model import NoiseModel, Sensor

# Noise alone passes this signal-to-noise ratio, summed over the sweep, at 4 pixels in a million.
_LEAST_SNR = 5.0
# A pixel is erratic if more than this share of its frames are outliers.
_MOST_OUTLIERS = 0.6
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class PixelModel:
    """What the sampled pixels told about one frequency. The arrays are (T, 1)."""

    sensor: Sensor
    curve: Curve
    drift_rad: np.ndarray
    amplitudes: np.ndarray
    variances: np.ndarray
    noise: NoiseModel | None

    def fit(self, observed: Observations) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's offset and its variance, which is infinite for a dead pixel."""
        noise = np.zeros(1) if self.noise is None else self.noise.variance(observed.level)
        variances = np.maximum(self.variances, noise)
        errors = phase_errors(observed, self.sensor) * np.exp(-1j * self.drift_rad)
        matched = observed.valid * self.amplitudes / variances
        total = (matched * errors).sum(axis=0)
        spread = np.sqrt((matched**2 * variances).sum(axis=0) * 2 / len(observed.samples))
        offsets = np.angle(directions(errors).sum(axis=0))
        for _ in range(_ROUNDS):
            misfit = self.curve.compare(observed, offsets + self.drift_rad)
            stiffness = misfit.stiffness
            trusted = observed.valid * misfit.trust(variances)
            weights = trusted / variances
            information = (weights * stiffness).sum(axis=0)
            offsets = offsets + ratio((weights * misfit.pull).sum(axis=0), information)
        alive = np.abs(total) > _LEAST_SNR * spread
        alive &= trusted.sum(axis=0) > (1 - _MOST_OUTLIERS) * observed.valid.sum(axis=0)
        variance = ratio((weights**2 * stiffness * noise).sum(axis=0), information**2)
        return offsets, np.where(alive, variance, np.inf)
