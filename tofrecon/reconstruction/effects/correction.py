"""A signal with light taken out of it."""

from dataclasses import replace

import numpy as np

from tofrecon._compute import fused
from tofrecon.reconstruction.signal.analysis import Signal, amplitude_of


def corrected(signal: Signal, change: np.ndarray, variance_factor: np.ndarray | float) -> Signal:
    """The signal with `change` (F, H, W) added to its phasors, and a cosine of that to its measurements."""
    sensor = signal.sensor
    response = (sensor.difference_matrix @ np.exp(1j * sensor.phase_steps_rad))[:, None, None]
    measurements, phasors = _added(signal.measurements, signal.phasors, change, response)
    signal = replace(
        signal, measurements=measurements, phasors=phasors, variance=signal.variance * variance_factor
    )
    return replace(signal, amplitude=amplitude_of(signal, signal.gains), known_amplitude=None)


@fused
def _added(
    measurements: np.ndarray, phasors: np.ndarray, change: np.ndarray, response: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return measurements + (response * change[:, None]).real, phasors + change
