"""A signal with light taken out of it."""

from dataclasses import replace

import numpy as np

from tofrecon.model._filters import masked_mean
from tofrecon.model._phasors import squared
from tofrecon.model.sensor import fundamentals
from tofrecon.reconstruction.signal.analysis import Signal


def corrected(signal: Signal, change: np.ndarray, variance_factor: np.ndarray | float) -> Signal:
    """The signal with `change` (F, H, W) added to its phasors, and a cosine of that to its measurements."""
    sensor = signal.sensor
    response = (sensor.difference_matrix @ np.exp(1j * sensor.phase_steps_rad)).astype(np.complex64)
    measurements = signal.measurements + (response[:, None, None] * change[:, None]).real
    phasors, phasor_variance = signal.phasors + change, signal.phasor_variance * variance_factor
    strength = masked_mean(squared(phasors).mean(axis=0) - 2 * phasor_variance, 1)
    amplitude = np.sqrt(
        np.maximum(strength, 0) / float(np.mean(np.abs(signal.gains * fundamentals(sensor)) ** 2))
    )
    return replace(
        signal,
        measurements=measurements,
        phasors=phasors,
        variance=signal.variance * variance_factor,
        amplitude=amplitude,
        known_amplitude=None,
    )
