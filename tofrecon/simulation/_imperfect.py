"""Sensors that are not what their captures say."""

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model import FourierSeries, Sensor
from tofrecon.model.calibration import Calibration
from tofrecon.simulation._readout import generator

_HARMONICS = 15
_ROOM_TEMPERATURE_C = 25.0


def imperfect_sensor(
    sensor: Sensor,
    shape: tuple[int, int],
    *,
    harmonic_error: float = 0.05,
    offset_m: float = 0.08,
    pixel_offset_rad: float = 0.05,
    dead_share: float = 0.001,
    drift_m_per_c: float = 0.0,
    step_sign: int = 1,
    seed: int = 0,
) -> Calibration:
    """The true calibration of one flawed specimen of `sensor`, to simulate with and to check fits against.

    Args:
        shape: its resolution, (H, W).
        harmonic_error: harmonic k ≥ 2 of each waveform gains 4 · harmonic_error / k² at a random phase.
        offset_m: the delay of all pixels; it varies by ±25% between the frequencies.
        pixel_offset_rad: the standard deviation of each pixel's own offset.
        dead_share: the share of pixels that do not demodulate.
        drift_m_per_c: how the delay grows above 25 °C.
        step_sign: −1 for a sensor whose steps run the other way.
    """
    if not (0 <= harmonic_error < np.inf and 0 <= pixel_offset_rad < np.inf and 0 <= dead_share < 1):
        raise InputError(
            "harmonic_error and pixel_offset_rad must be at least 0, and dead_share from 0 to below 1"
        )
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(f"a size of {tuple(shape)} is no image; give its rows and columns, both positive")
    rng = generator(seed)
    orders = np.arange(1, _HARMONICS + 1)
    waveforms = []
    for g in sensor.waveforms:
        table = g.table()
        flaws = 4 * harmonic_error / orders**2 * np.exp(2j * np.pi * rng.random(_HARMONICS)) * (orders > 1)
        waveforms.append(
            FourierSeries(2 * np.fft.rfft(table)[orders] / len(table) + flaws * abs(g.fundamental))
        )
    delays = offset_m * sensor.wavenumbers * rng.uniform(0.75, 1.25, len(waveforms))
    offsets = rng.normal(delays[:, None, None], pixel_offset_rad, (len(waveforms), *shape))
    return Calibration(
        Sensor(sensor.frequencies_hz, step_sign * sensor.phase_steps_rad, waveforms, offsets),
        step_sign,
        dead=rng.random(shape) < dead_share,
        drift_rad_per_c=drift_m_per_c * sensor.wavenumbers if drift_m_per_c else None,
        temperature_c=_ROOM_TEMPERATURE_C if drift_m_per_c else None,
    )


def stated_sensor(sensor: Sensor | Calibration) -> Sensor:
    """What a capture says of its sensor. An uncalibrated one knows only frequencies and nominal steps."""
    if isinstance(sensor, Sensor):
        return sensor
    return Sensor(sensor.sensor.frequencies_hz, sensor.step_sign * sensor.sensor.phase_steps_rad)


def true_sensor(sensor: Sensor | Calibration, shape: tuple[int, ...], temperature_c: float | None) -> Sensor:
    """How the sensor behaves at this temperature."""
    if isinstance(sensor, Sensor):
        return sensor
    if sensor.shape != shape:
        raise InputError(
            f"the sensor has {sensor.shape[1]}×{sensor.shape[0]} pixels, but {shape[1]}×{shape[0]} are "
            "simulated; resize the scene to the sensor's size times the upsampling factor"
        )
    return sensor.sensor if temperature_c is None else sensor.sensor_at(temperature_c)


def dead_pixels(sensor: Sensor | Calibration) -> np.ndarray | None:
    return sensor.dead if isinstance(sensor, Calibration) else None
