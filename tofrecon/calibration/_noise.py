"""The noise model, from what the waveform leaves unexplained."""

import numpy as np

from tofrecon.calibration._waveform import LEAST_NOISE, WaveformFit
from tofrecon.calibration._weights import ratio, robust_mean
from tofrecon.model import NoiseModel

_MOST_BINS = 24
_FEWEST_IN_BIN = 100
# Shot noise makes no pixel's variance this many times its frame's median.
_SPIKE = 200.0


def noise_samples(fit: WaveformFit) -> np.ndarray:
    """Rows of level, squared noise and amplitude, from pairs of neighbouring pixels.

    A wrongly measured position or stray light moves both neighbours alike, and cancels.
    """
    observed, misfit = fit.observed, fit.misfit(fit.estimate)
    usable = observed.valid & (misfit.variance < _SPIKE * fit.frame_variances(misfit))
    stiffness = usable * misfit.stiffness
    # Fitting the pixel's offset has already taken this share out of the residual.
    kept = 1 - ratio(stiffness, stiffness.sum(axis=0))
    first, second = np.moveaxis(np.stack([misfit.pull, stiffness, kept]).reshape(3, -1, 2), -1, 0)
    phase_gap = ratio(first[0], first[1]) - ratio(second[0], second[1])
    squared = ratio(phase_gap**2, ratio(first[2], first[1]) + ratio(second[2], second[1]))
    rows = np.stack([observed.level.reshape(-1, 2).mean(axis=1), squared, misfit.amplitude.ravel()[::2]], 1)
    return rows[usable.reshape(-1, 2).all(axis=1)]


def fit_noise(rows: np.ndarray) -> NoiseModel | None:
    """variance = floor + gain × level; None for a sweep without noise, or too small to tell."""
    if len(rows) < _FEWEST_IN_BIN or np.median(rows[:, 1]) <= (LEAST_NOISE * np.median(rows[:, 2])) ** 2:
        return None
    bins = np.array_split(rows[np.argsort(rows[:, 0])], min(len(rows) // _FEWEST_IN_BIN, _MOST_BINS))
    levels = np.array([part[:, 0].mean() for part in bins])
    variances = np.array([robust_mean(part[:, 1]) for part in bins])
    constant = NoiseModel(float(variances.mean()))
    if len(bins) < 4 or variances.min() <= 0 or np.ptp(levels) <= 1e-6 * np.abs(levels).max():
        return constant
    (gain, middle), covariance = np.polyfit(levels - levels.mean(), variances, 1, w=1 / variances, cov=True)
    floor = middle - gain * levels.mean()
    if gain > 4 * np.sqrt(covariance[0, 0]) and floor + gain * levels.min() > 0:
        return NoiseModel(float(floor), float(gain))
    return constant
