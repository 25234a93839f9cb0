"""A signal with light taken out of it."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from tofrecon._compute import fused
from tofrecon.model import Sensor
from tofrecon.reconstruction.signal.analysis import Signal, amplitude_of


def corrected(
    signal: Signal, change: np.ndarray, variance_factor: np.ndarray | float, is_relative: bool = False
) -> Signal:
    """The signal with `change` (F, H, W) added to its phasors, and a cosine of that to its measurements.

    One that `is_relative` is a multiple of the phasors.
    """
    sensor, images = signal.sensor, (signal.measurements, signal.phasors, signal.variance)
    response = _response(sensor)
    measurements, phasors, variance = _added(*images, change, variance_factor, response, is_relative)
    signal = replace(signal, measurements=measurements, phasors=phasors, variance=variance)
    return replace(signal, amplitude=amplitude_of(signal, signal.gains), known_amplitude=None)


@lru_cache(4)
def _response(sensor: Sensor) -> np.ndarray:
    """(C, 1, 1): the measurements are the real part of this times a phasor."""
    return (sensor.difference_matrix @ np.exp(1j * sensor.phase_steps_rad))[:, None, None]


@fused
def _added(
    measurements: np.ndarray,
    phasors: np.ndarray,
    variance: np.ndarray,
    change: np.ndarray,
    variance_factor: np.ndarray | float,
    response: np.ndarray,
    is_relative: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    change = change * np.nan_to_num(phasors) if is_relative else change
    return measurements + (response * change[:, None]).real, phasors + change, variance * variance_factor
