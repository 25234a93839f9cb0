"""Filling in saturated and missing samples from a pixel's other phase steps, by least squares.

A sinusoid has three unknowns, so three steps of a frequency are needed. The samples are changed in place.
"""

import numpy as np

from tofrecon.model import Sensor
from tofrecon.model.sensor import cosine_design, without_wiggling

# A fit with over this many times the variance of a complete pixel's is not used: its steps nearly coincide.
_MOST_INFLATION = 30.0
# Harmonics are small, so this many fixed-point iterations suffice for them.
_HARMONIC_ROUNDS = 4
# This bounds the memory of the 3×3 systems.
_PIXELS_AT_ONCE = 8192


def repair(sensor: Sensor, samples: np.ndarray) -> np.ndarray:
    """Replace NaN in `samples` (F, N, H, W) by the waveform that fits the pixel's other steps.

    Without this, one clipped peak would cost a frequency its phasor and at least one measurement.
    Returns the factor (H, W) by which the noise's variance grows.
    """
    missing = np.isnan(samples)
    inflation = np.ones(samples.shape[2:], np.float32)
    if not missing.any():
        return inflation
    partial = missing.any(axis=1) & ((~missing).sum(axis=1) >= 3)
    rows, columns = np.nonzero(partial.any(axis=0))
    for first in range(0, len(rows), _PIXELS_AT_ONCE):
        y, x = (index[first : first + _PIXELS_AT_ONCE] for index in (rows, columns))
        samples[..., y, x], inflation[y, x] = _completed(sensor, samples[..., y, x])
    return inflation


def _completed(sensor: Sensor, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill in samples (F, N, pixels), and give the factor on each pixel's variance."""
    steps, present = sensor.phase_steps_rad, ~np.isnan(samples)
    design = cosine_design(steps)
    normal = np.einsum("fnp,nij->fpij", present, design[:, :, None] * design[:, None])
    inverse, complete = np.linalg.inv(normal + 1e-9 * np.eye(3)), np.linalg.inv(design.T @ design)
    inflation = (inverse[..., 0, 0] + inverse[..., 1, 1]) / (complete[0, 0] + complete[1, 1])
    determined = inflation < _MOST_INFLATION
    inverse[~determined] = 0

    # Each round fits a cosine to what the waveform of the round before leaves over.
    wave = np.zeros(samples.shape)
    for _ in range(_HARMONIC_ROUNDS):
        sums = np.einsum("fnp,ni->fpi", np.where(present, samples - wave, 0), design)
        fitted = wave + np.einsum("ni,fpi->fnp", design, np.einsum("fpij,fpj->fpi", inverse, sums))
        filled = np.where(present, samples, fitted)
        phasors = without_wiggling(sensor, sensor.phasors(filled))
        wave = np.array(
            [abs(z) * g(np.angle(z) + steps[:, None]) for g, z in zip(sensor.waveforms, phasors, strict=True)]
        )
    return np.where(determined[:, None], filled, samples), np.where(determined, inflation, 1).mean(axis=0)
