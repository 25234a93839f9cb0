"""A calibration sweep."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.model import Camera, Capture, Sensor
from tofrecon.model._checks import finite_array, require_shape
from tofrecon.model.calibration import Calibration
from tofrecon.simulation import _readout
from tofrecon.simulation._exposure import Exposure
from tofrecon.simulation._imperfect import dead_pixels, stated_sensor, true_sensor
from tofrecon.simulation._readout import PAPER_NOISE, FrameLight

_NEAREST_M = 0.5
# The factors between which a frame's amplitude, and apart from it its background, is drawn.
_BRIGHTNESS = (0.7, 1.3)


def simulate_sweep(
    sensor: Sensor | Calibration,
    distances_m: ArrayLike | int = 30,
    *,
    shape: tuple[int, int] | None = None,
    camera: Camera | None = None,
    noise: float | Exposure = PAPER_NOISE,
    temperatures_c: ArrayLike | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Capture:
    """One frame at each known distance, each with an amplitude and a background of its own.

    Args:
        sensor: as in `simulate`.
        distances_m: the positions, or their number: spread unevenly over the longest period, from 0.5 m.
        shape: the resolution, (H, W); by default that of the sensor's per-pixel offsets.
        camera: with it, the distances are the Z of a wall that faces the camera. Without it, all pixels see
            the same distance, as with electrical delay steps.
        noise: as in `simulate`. An `Exposure` is set anew at each position, unless its light is absolute.
        temperatures_c: one for each position.
    """
    _readout.check_noise(noise)
    rng = _readout.generator(seed)
    stated = stated_sensor(sensor)
    offsets = (sensor if isinstance(sensor, Sensor) else sensor.sensor).phase_offset_rad
    size = offsets.shape[1:] if shape is None else tuple(shape)
    if len(size) != 2 or min(size) < 1:
        raise InputError("a sweep needs a resolution; give shape=(rows, columns), both positive")
    if isinstance(distances_m, int | np.integer):
        _readout.check_sample_count(stated, int(distances_m), size)
        # Even spacing can show a higher frequency the same few phases again and again.
        places = np.arange(distances_m) + rng.random(max(int(distances_m), 0))
        distances_m = _NEAREST_M + places / max(places.size, 1) * stated.wrap_lengths_m.max()
    distances = finite_array("distances_m", distances_m)
    if distances.ndim != 1 or not distances.size or distances.min() <= 0:
        raise InputError("a sweep needs at least one position, and positive distances in metres")
    _readout.check_sample_count(stated, len(distances), size)
    temperatures = None if temperatures_c is None else finite_array("temperatures_c", temperatures_c)
    if temperatures is not None:
        require_shape("temperatures_c", temperatures, distances.shape)
    albedo = np.ones(size)
    slant = albedo if camera is None else camera.z_to_radial(albedo)
    samples = []
    for index, distance in enumerate(distances):
        actual = true_sensor(sensor, size, None if temperatures is None else temperatures[index])
        light = _readout.illuminate(distance * slant, albedo, _readout.camera_model(actual, size), noise)
        signal, background = rng.uniform(*_BRIGHTNESS, 2)
        # The background is never too dim to carry the modulation.
        light = FrameLight(signal * light.modulated, max(signal, background) * light.steady)
        samples.append(_readout.read_out(light, dead_pixels(sensor), noise, rng))
        if progress:
            progress(index + 1, len(distances))
    return Capture(
        np.stack(samples),
        stated,
        camera=camera,
        saturation_level=noise.saturation_level if isinstance(noise, Exposure) else None,
        temperature_c=temperatures,
        reference_distance_m=distances if camera is None else None,
        wall_distance_m=None if camera is None else distances,
    )
