"""A capture of a scene."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import repeat

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model import Capture, Downsampling, Glare, Motion, Sensor, Trapezoid
from tofrecon.model._checks import finite_array
from tofrecon.model._holes import filled
from tofrecon.model.calibration import Calibration
from tofrecon.model.scene import Scene
from tofrecon.simulation import _readout
from tofrecon.simulation._bounces import bounce
from tofrecon.simulation._imperfect import dead_pixels, stated_sensor, true_sensor
from tofrecon.simulation._moving import MovingScene
from tofrecon.simulation._readout import PAPER_AMPLITUDE, PAPER_NOISE, Exposure

PAPER_SENSOR = Sensor([90e6, 120e6], 4, Trapezoid())

_FRAME_RATE_HZ = 30.0
# The two ends of a range that spans a whole period would give the same samples.
_USABLE_SHARE_OF_PERIOD = 0.98
_SMALLEST_MARGIN_M = 0.5


def simulate(
    scene: Scene,
    *,
    sensor: Sensor | Calibration = PAPER_SENSOR,
    upsample: int = 2,
    blur_px: float = 0.0,
    noise: float | Exposure = PAPER_NOISE,
    frames: int | None = None,
    temperature_c: float | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
    motion: Motion | None = None,
    multipath: bool = False,
    glare: Glare | float | None = None,
) -> Capture:
    """The raw capture of a scene, with its ground truth. The defaults are the paper's experiment.

    Holes are filled from their nearest neighbours for the samples, and stay NaN in the ground truth.
    The depth range is the scene plus a margin on each side: a quarter of its extent, and at least 0.5 m. The
    margins shrink to keep the range within the unambiguous range.

    Args:
        sensor: a `Calibration` stands for an uncalibrated camera: the samples follow it, but the
            capture states only the frequencies and nominal steps.
        upsample: scene pixels per sensor pixel along each side. Left-over rows and columns are cut off.
        blur_px: the optics' Gaussian blur, in scene pixels.
        noise: the standard deviation on difference measurements that span ±1, or a realistic `Exposure`.
        frames: make a sequence at 30 frames a second, each with its own noise.
        temperature_c: recorded in the capture; it moves the offsets of a sensor that drifts.
        motion: moves the scene from exposure to exposure. A sequence then has a ground truth for each frame.
        multipath: let the light bounce between the surfaces, which needs the scene's camera. The amplitude
            then follows albedo, distance and incidence with either kind of noise, and is not stated.
        glare: the lens's, or the share of light in that of a typical lens; by default a `Calibration`'s own.
            The capture does not state it.
    """
    imaging = Downsampling(upsample, blur_px)
    _readout.check_noise(noise)
    rng = _readout.generator(seed)
    if frames is not None and frames < 1:
        raise InputError(f"a sequence needs at least 1 frame, not {frames}")
    if temperature_c is not None:
        finite_array("the temperature", temperature_c)
    scene = _whole_blocks(scene, upsample)
    shape = scene.shape[0] // upsample, scene.shape[1] // upsample
    albedo = np.ones(scene.shape) if scene.albedo is None else scene.albedo
    actual, stated = true_sensor(sensor, shape, temperature_c), stated_sensor(sensor)
    _readout.check_sample_count(stated, frames or 1, shape)
    whole, truth = filled(scene.distance_m), scene.distance_m.astype(np.float32)
    typical = _readout.typical_return(whole, albedo) if isinstance(noise, Exposure) or multipath else None
    if glare is None and isinstance(sensor, Calibration):
        glare = sensor.glare
    lens = glare if glare is None or isinstance(glare, Glare) else Glare.typical(glare, shape)
    model = _readout.camera_model(actual, shape, imaging.blur_px / upsample, lens)

    def illuminate(distance_m: np.ndarray, albedo: np.ndarray) -> _readout.Light:
        bounced = bounce(distance_m, albedo, scene.camera, actual.wavenumbers) if multipath else None
        return _readout.illuminate(distance_m, albedo, model, noise, typical, bounced)

    if motion is None:
        lights: Iterator[_readout.Light] = repeat(illuminate(whole, albedo), frames or 1)
    else:
        moving = MovingScene(scene.distance_m, albedo, motion, actual, upsample, illuminate)
        lights = map(moving.light, range(frames or 1))
        if frames is not None:
            truth = np.array([moving.distance_m(frame) for frame in range(frames)], np.float32)
    samples = []
    for done, light in enumerate(lights):
        samples.append(_readout.read_out(light, dead_pixels(sensor), noise, rng))
        if progress:
            progress(done + 1, frames or 1)
    amplitude_known = isinstance(sensor, Sensor) and not isinstance(noise, Exposure) and not multipath
    return Capture(
        samples[0] if frames is None else np.stack(samples),
        stated,
        amplitude=np.full(len(stated.frequencies_hz), PAPER_AMPLITUDE) if amplitude_known else None,
        camera=scene.camera and scene.camera.scaled(1 / upsample),
        depth_range_m=scene.depth_range_m or _search_range(*scene.extent_m, stated.unambiguous_range_m),
        saturation_level=noise.saturation_level if isinstance(noise, Exposure) else None,
        upsample=upsample,
        blur_px=blur_px,
        ground_truth_m=truth,
        has_multipath=None if multipath else False,
        timestamps_s=None if frames is None else np.arange(frames) / _FRAME_RATE_HZ,
        temperature_c=None if temperature_c is None else np.full(frames or (), temperature_c, float),
    )


def _whole_blocks(scene: Scene, factor: int) -> Scene:
    height, width = (side - side % factor for side in scene.shape)
    if not height or not width:
        raise InputError(
            f"a scene of {scene.shape[1]}×{scene.shape[0]} pixels is smaller than one sensor pixel; "
            f"use an upsampling factor below {factor}"
        )
    albedo = None if scene.albedo is None else scene.albedo[:height, :width]
    return replace(scene, distance_m=scene.distance_m[:height, :width], albedo=albedo)


def _search_range(near: float, far: float, period_m: float) -> tuple[float, float]:
    """The scene with margins, as a user would guess it; less than one period wherever the scene is."""
    extent = far - near
    usable = max(_USABLE_SHARE_OF_PERIOD * period_m, (extent + period_m) / 2)
    margin = max(min(max(extent / 4, _SMALLEST_MARGIN_M), (usable - extent) / 2), 0)
    return max(math.floor(1e3 * (near - margin)) / 1e3, 0), math.ceil(1e3 * (far + margin)) / 1e3
