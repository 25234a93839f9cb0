"""A capture of a scene."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import repeat

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model import Capture, Downsampling, ForwardModel, Glare, Motion, Sensor, Trapezoid
from tofrecon.model._checks import finite_array, require_shape
from tofrecon.model._holes import filled
from tofrecon.model.calibration import Calibration
from tofrecon.model.scene import Scene
from tofrecon.simulation import _readout
from tofrecon.simulation._bounces import bounce
from tofrecon.simulation._exposure import Exposure
from tofrecon.simulation._imperfect import dead_pixels, stated_sensor, true_sensor
from tofrecon.simulation._moving import MovingScene
from tofrecon.simulation._readout import PAPER_AMPLITUDE, PAPER_NOISE, FrameLight
from tofrecon.simulation._renderings import Phasors, Transient

PAPER_SENSOR = Sensor([90e6, 120e6], 4, Trapezoid())

_FRAME_RATE_HZ = 30.0
# The two ends of a range that spans a whole period would give the same samples.
_USABLE_SHARE_OF_PERIOD = 0.98
_SMALLEST_MARGIN_M = 0.5


def simulate(
    scene: Scene | Transient | Phasors,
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
        scene: or a renderer's light. With Gaussian noise, its median pixel gets the paper's amplitude.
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
    shape = scene.shape[0] // upsample, scene.shape[1] // upsample
    if not all(shape):
        raise InputError(
            f"a scene of {scene.shape[1]}×{scene.shape[0]} pixels is smaller than one sensor pixel; "
            f"use an upsampling factor below {upsample}"
        )
    fine = upsample * shape[0], upsample * shape[1]
    actual, stated = true_sensor(sensor, shape, temperature_c), stated_sensor(sensor)
    _readout.check_sample_count(stated, frames or 1, shape)
    if glare is None and isinstance(sensor, Calibration):
        glare = sensor.glare
    lens = glare if glare is None or isinstance(glare, Glare) else Glare.typical(glare, shape)
    model = _readout.camera_model(actual, shape, imaging.blur_px / upsample, lens)
    known: Scene | None
    if isinstance(scene, Scene):
        known = _cropped(scene, fine)
        lights, truth = _scene_lights(known, model, noise, frames, motion, multipath)
    elif motion or multipath:
        raise InputError("a rendering stands still and has its own multipath; leave out motion and multipath")
    else:
        lights = repeat(_rendered_light(scene, fine, actual, model, noise), frames or 1)
        known = _rendered_scene(scene, fine)
        truth = None if known is None else known.distance_m
    is_direct = isinstance(scene, Scene) and not multipath
    samples = []
    for done, light in enumerate(lights):
        samples.append(_readout.read_out(light, dead_pixels(sensor), noise, rng))
        if progress:
            progress(done + 1, frames or 1)
    amplitude_known = isinstance(sensor, Sensor) and not isinstance(noise, Exposure) and is_direct
    return Capture(
        samples[0] if frames is None else np.stack(samples),
        stated,
        amplitude=np.full(len(stated.frequencies_hz), PAPER_AMPLITUDE) if amplitude_known else None,
        camera=scene.camera and scene.camera.scaled(1 / upsample),
        depth_range_m=None if known is None else _search_range(known, stated.unambiguous_range_m),
        saturation_level=noise.saturation_level if isinstance(noise, Exposure) else None,
        upsample=upsample,
        blur_px=blur_px,
        ground_truth_m=None if truth is None else truth.astype(np.float32, copy=False),
        has_multipath=False if is_direct else None,
        timestamps_s=None if frames is None else np.arange(frames) / _FRAME_RATE_HZ,
        temperature_c=None if temperature_c is None else np.full(frames or (), temperature_c, float),
    )


def _scene_lights(
    scene: Scene,
    model: ForwardModel,
    noise: float | Exposure,
    frames: int | None,
    motion: Motion | None,
    multipath: bool,
) -> tuple[Iterator[FrameLight], np.ndarray | None]:
    """Each frame's light, and the ground truth."""
    whole, albedo = filled(scene.distance_m), np.ones(scene.shape) if scene.albedo is None else scene.albedo
    typical = _readout.typical_return(whole, albedo) if isinstance(noise, Exposure) or multipath else None

    def illuminate(distance_m: np.ndarray, albedo: np.ndarray) -> FrameLight:
        bounced = bounce(distance_m, albedo, scene.camera, model.sensor.wavenumbers) if multipath else None
        return _readout.illuminate(distance_m, albedo, model, noise, typical, bounced)

    if motion is None:
        return repeat(illuminate(whole, albedo), frames or 1), scene.distance_m
    factor = scene.shape[0] // model.shape[0]
    moving = MovingScene(scene.distance_m, albedo, motion, model.sensor, factor, illuminate)
    truth = np.array([moving.distance_m(frame) for frame in range(frames or 0)], np.float32)
    return map(moving.light, range(frames or 1)), truth if frames else scene.distance_m


def _rendered_light(
    rendering: Transient | Phasors,
    shape: tuple[int, int],
    sensor: Sensor,
    model: ForwardModel,
    noise: float | Exposure,
) -> FrameLight:
    samples, total = rendering._response(sensor, shape)
    if not (total > 0).any():
        raise InputError("the rendering holds no light; check its source, and that its bins cover the scene")
    returned = FrameLight(model.imaged(samples), model.imaged(total))
    # A rendering does not tell the albedo, so the ambient light is the same everywhere.
    return _readout.exposed(returned, 1.0, sensor, noise, float(np.median(total[total > 0])))


def _rendered_scene(rendering: Transient | Phasors, shape: tuple[int, int]) -> Scene | None:
    """The surfaces that a rendering shows, if they are known."""
    if rendering.distance_m is not None:
        scene = Scene(rendering.distance_m)
        require_shape("the ground truth", scene.distance_m, rendering.shape)
        return _cropped(scene, shape)
    return _cropped(Scene(rendering.first_return_m()), shape) if isinstance(rendering, Transient) else None


def _cropped(scene: Scene, shape: tuple[int, int]) -> Scene:
    albedo = None if scene.albedo is None else scene.albedo[: shape[0], : shape[1]]
    return replace(scene, distance_m=scene.distance_m[: shape[0], : shape[1]], albedo=albedo)


def _search_range(scene: Scene, period_m: float) -> tuple[float, float]:
    """The scene with margins, as a user would guess it; less than one period wherever the scene is."""
    if scene.depth_range_m:
        return scene.depth_range_m
    near, far = scene.extent_m
    extent = far - near
    usable = max(_USABLE_SHARE_OF_PERIOD * period_m, (extent + period_m) / 2)
    margin = max(min(max(extent / 4, _SMALLEST_MARGIN_M), (usable - extent) / 2), 0)
    return max(math.floor(1e3 * (near - margin)) / 1e3, 0), math.ceil(1e3 * (far + margin)) / 1e3
