"""How precisely a sensor will measure a wall, and how often it will take the wrong wrap."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.model import Calibration, Sensor
from tofrecon.model._checks import depth_interval, finite_array
from tofrecon.simulation import _readout
from tofrecon.simulation._decoder import DistanceSearch
from tofrecon.simulation._exposure import Exposure

REFLECTANCES = 0.1, 0.3, 0.9

_DISTANCES = 60
_DRAWS = 16384
MOST_WRAPS = 100
# A pixel counts as saturated once its brightest sample is within this many standard deviations of the limit.
_SATURATION_SIGMAS = 2


@dataclass(frozen=True, eq=False)
class Prediction:
    """What one pixel achieves on a wall that faces it. The images have shape (reflectances, distances).

    Attributes:
        sensor, exposure, depth_range_m: what it holds for.
        precision_m: the RMS error of the measurements that are on the right wrap.
        wrong_wrap_share: of the measurements that are off by over half the shortest wrap.
        mean_error_m: the mean absolute error of all measurements.
        saturated: where samples saturate. The other figures are those of a pixel that does not.
    """

    sensor: Sensor
    exposure: Exposure
    depth_range_m: tuple[float, float]
    distances_m: np.ndarray
    reflectances: np.ndarray
    precision_m: np.ndarray
    wrong_wrap_share: np.ndarray
    mean_error_m: np.ndarray
    saturated: np.ndarray


def predict(
    sensor: Sensor | Calibration,
    exposure: Exposure,
    depth_range_m: tuple[float, float],
    *,
    distances_m: ArrayLike | int = _DISTANCES,
    reflectances: ArrayLike = REFLECTANCES,
    draws: int = _DRAWS,
) -> Prediction:
    """The precision and the rate of wrong wraps of single pixels, without any smoothing or multipath.

    Args:
        sensor: of a `Calibration`, the frequencies, steps, waveforms and mean offsets count.
        exposure: with absolute light, as from `Exposure.absolute`.
        depth_range_m: the interval that is searched. Of distances with the same samples, the nearest wins.
        distances_m: those of the wall, or their number: one in each of so many equal parts of the range.
        draws: of the noise, for each distance and reflectance. It is rounded up to a power of two.
    """
    sensor = _uniform(sensor.sensor if isinstance(sensor, Calibration) else sensor)
    near, far = depth_interval(depth_range_m)
    if exposure.white_e is None:
        raise InputError("a prediction needs absolute light; give the exposure white_e")
    if far - near > MOST_WRAPS * sensor.wrap_lengths_m.min():
        raise InputError(
            f"the range spans over {MOST_WRAPS} wraps; give it in metres, or lower the frequencies"
        )
    if isinstance(distances_m, int | np.integer):
        # Even spacing can meet the same phase of a waveform's wiggles again and again.
        parts = np.arange(distances_m)
        places = parts + np.random.default_rng(0).uniform(0.05, 0.95, parts.size)
        distances_m = near + (far - near) * places / max(parts.size, 1)
    distances = finite_array("distances_m", distances_m).ravel()
    albedos = finite_array("reflectances", reflectances).ravel()
    if not distances.size or distances.min() <= 0 or distances.min() < near or distances.max() > far:
        raise InputError(f"the distances must be positive, and within the range of {near:g} to {far:g} m")
    if not albedos.size or albedos.min() <= 0 or albedos.max() > 1:
        raise InputError("reflectances are shares above 0 and up to 1, such as 0.1 0.9")

    walls, albedo = np.meshgrid(distances, albedos)
    model = _readout.camera_model(sensor, (len(albedos), len(distances)))
    light = _readout.illuminate(walls, albedo, model, exposure)
    electrons = light.steady + light.modulated
    decoder = DistanceSearch(sensor, exposure, near, min(far, near + sensor.unambiguous_range_m))
    signals, means = (each.reshape(-1, walls.size).T for each in (light.modulated, electrons))
    errors = list(decoder.errors(walls.ravel(), signals, means, draws))
    precision, wrong, mean = np.transpose(errors).reshape(3, *walls.shape)
    highest = electrons + _SATURATION_SIGMAS * np.sqrt(exposure.variance_e(electrons))
    saturated = (highest >= exposure.full_well_e).any(axis=(0, 1))
    return Prediction(sensor, exposure, (near, far), distances, albedos, precision, wrong, mean, saturated)


def _uniform(sensor: Sensor) -> Sensor:
    """The sensor with each frequency's mean offset. Known offsets only shift the wiggling in distance."""
    turns = np.exp(1j * sensor.phase_offset_rad).reshape(len(sensor.frequencies_hz), -1)
    return Sensor(
        sensor.frequencies_hz, sensor.phase_steps_rad, sensor.waveforms, np.angle(turns.mean(axis=1))
    )
