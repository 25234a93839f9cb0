"""Fitting the waveform's harmonics directly, where five or more phase steps measure them.

That works at one frequency too. Harmonics that alias onto the first and cause the wiggling error (Lindner et
al., 2010) are left to the fit of the effects. It only reads the signal.
"""

import numpy as np

from tofrecon.model import FourierSeries, Waveform
from tofrecon.model._phasors import squared
from tofrecon.model.sensor import without_wiggling
from tofrecon.reconstruction.signal.analysis import Signal

# The harmonics that are fitted. They fall as 1 / n², which is also their prior.
_ORDERS = np.arange(2, 14)
# The pixels that are sampled, the fewest bright ones among them, and the signal-to-noise ratio of those.
_PIXELS, _FEWEST_PIXELS, _LEAST_SNR = 3000, 50, 5.0
# Harmonics are kept if they lower χ² by the first, and one reaches the second as a share of the fundamental.
_LEAST_GAIN, _SMALLEST = 100.0, 3e-3


def with_measured_harmonics(signal: Signal) -> tuple[Waveform, ...] | None:
    """Fit each frequency's waveform as a cosine with harmonics; None if the sensor's own explain the data."""
    sensor, count = signal.sensor, len(signal.gains)
    if len(sensor.difference_matrix) <= 2:
        return None
    stride = signal.variance.size // _PIXELS | 1
    phasors, measured = (
        a.reshape(*a.shape[:-2], -1)[..., ::stride] for a in (signal.phasors, signal.measurements)
    )
    variance = signal.variance.ravel()[::stride]
    clear = (squared(phasors) > _LEAST_SNR**2 * variance).all(axis=0) & np.isfinite(measured).all(axis=(0, 1))
    if clear.sum() < _FEWEST_PIXELS:
        return None
    # Harmonics that fold onto the first have no measurement of their own.
    steps = np.exp(1j * _ORDERS * sensor.phase_steps_rad[:, None])
    folded = np.abs(sensor.phasors(steps.real[None])[0]) + np.abs(sensor.phasors(steps.imag[None])[0]) > 0.1
    responses = sensor.difference_matrix @ steps
    own = ~folded & (np.abs(responses).max(axis=0) > 0.1)
    orders, series, explained = _ORDERS[own], np.zeros((count, _ORDERS[-1]), complex), 0.0
    for index, (g, z) in enumerate(
        zip(sensor.waveforms, without_wiggling(sensor, phasors[:, clear]), strict=True)
    ):
        phase, scale = np.angle(z), np.abs(z) / np.sqrt(2 * variance[clear])
        known = sensor.difference_matrix @ g(phase + sensor.phase_steps_rad[:, None])
        left = (scale * (measured[index][:, clear] / np.abs(z) - known)).ravel()
        waves = (responses[:, None, own] * (scale[:, None] * np.exp(1j * orders * phase[:, None]))).reshape(
            left.size, -1
        )
        design, weights = np.hstack([waves.real, -waves.imag]), np.ones(left.size)
        for _ in range(3):
            weighted = design.T * weights
            parts = np.linalg.solve(weighted @ design + np.diag(np.tile(orders, 2) ** 4.0), weighted @ left)
            squares = (left - design @ parts) ** 2
            weights = 1 / (1 + squares / (9 * np.median(squares) + 1e-12))
        explained += float(weights @ (design @ parts) ** 2)
        series[index, 0] = 1
        series[index, orders - 1] += [1, 1j] @ parts.reshape(2, -1)
    if explained < _LEAST_GAIN or np.abs(series[:, orders - 1]).max(initial=0) < _SMALLEST:
        return None
    return tuple(FourierSeries(tuple(row)) for row in series)
