"""One frame's way from samples to a result: damage, motion, signal, effects, method, quality."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from tofrecon._compute import Backend, Resident, on_host, resident
from tofrecon.errors import InputError
from tofrecon.model import Capture, Downsampling, ForwardModel, Result, Sensor
from tofrecon.model._filters import box_mean
from tofrecon.model.capture import radial_depth
from tofrecon.model.effects import Blur, Gains, Multipath, PhaseOffsets, Scattering
from tofrecon.model.motion import centred_times
from tofrecon.model.noise_estimation import NoiseEstimate
from tofrecon.reconstruction._job import Finding, Job, Progress
from tofrecon.reconstruction._keyframe import Keyframe
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.damage.inspection import inspected
from tofrecon.reconstruction.effects.removal import CameraEffects, learn_camera, remove_effects
from tofrecon.reconstruction.methods import per_pixel
from tofrecon.reconstruction.methods.auto.method import auto
from tofrecon.reconstruction.methods.paper import paper
from tofrecon.reconstruction.motion.alignment import align
from tofrecon.reconstruction.motion.still import Still
from tofrecon.reconstruction.quality.assessment import assess
from tofrecon.reconstruction.signal.analysis import Signal, analyse
from tofrecon.reconstruction.signal.depth_camera import without_wraps

_METHODS = {
    "auto": auto,
    "paper": paper,
    "closed-form": per_pixel.closed_form,
    "matched": per_pixel.matched,
    "filtered": per_pixel.filtered,
}
_MAX_WRAPS = 500
# Noise alone has a power of 1.
_LIT_POWER, _LIT_SHARE = 2.0, 0.05


def reconstruct_frame(
    backend: Backend,
    frame: Capture | Still,
    settings: Settings,
    progress: Progress,
    camera: CameraEffects | None = None,
    start: np.ndarray | None = None,
    key: Keyframe | None = None,
    noise: NoiseEstimate | None = None,
) -> Result:
    """Earlier frames may have shown the `camera`, its `noise`, and in `key` the scene; or this one has to."""
    still = stilled(frame, settings, noise)
    frame = still.capture
    job = still.weigh(plain_job(backend, still, settings, progress, start, key, noise))
    job = remove_effects(job, frame, settings, camera, key.scene if key else None)
    if (radial := radial_depth(frame)) is not None:
        # The camera has seen more than its images show, so what it rejected stays rejected.
        job = job.with_finding(Finding({}, no_depth=np.isnan(radial)))
        job = replace(job, signal=without_wraps(job.signal, radial, job.bounds[1]))
    estimate = _METHODS[settings.method](job)
    job = replace(job, signal=estimate.signal or job.signal)
    signal = job.signal
    parameters: dict[str, Any] = {
        "upsample": int(job.factor),
        "depth_range_m": list(job.bounds),
        "device": backend.name.lower(),
        "frequencies_hz": frame.sensor.frequencies_hz.tolist(),
        "noise_floor": signal.noise.model and signal.noise.model.floor,
        "noise_gain": signal.noise.model and signal.noise.model.gain,
        "mismatch": signal.mismatch,
        "motion": settings.motion,
        "temporal": bool(settings.temporal),
        "fast": bool(settings.fast),
        **{name: value for finding in job.findings for name, value in finding.parameters.items()},
        **estimate.parameters,
    }
    if settings.exposure_times is not None:
        parameters["exposure_times"] = list(settings.exposure_times)
    parameters.pop("notes", None)
    if notes := [note for finding in job.findings for note in finding.parameters.get("notes") or ()]:
        parameters["notes"] = notes
    images = assess(job, estimate)
    if frame.calibration_error:
        images["uncertainty_m"] = np.hypot(images["uncertainty_m"], frame.calibration_error(images["depth"]))
    return Result(
        method=settings.method,
        parameters=parameters,
        energy=estimate.energy,
        camera=frame.camera.scaled(job.factor) if frame.camera and job.factor > 1 else frame.camera,
        timestamps_s=frame.timestamps_s,
        timestamps_ns=frame.timestamps_ns,
        frame_id=frame.frame_id,
        depth_is_z=frame.depth_is_z,
        model=_model(job, frame),
        **images,
    )


def _model(job: Job, frame: Capture) -> ForwardModel:
    """That of the job's frequencies, with all that was stated or found."""
    sensor = job.signal.sensor
    gains, offsets, blur = _stated(sensor, tuple(job.signal.gains.tolist()), job.imaging.blur_px / job.factor)
    light = [
        replace(each, components=on_host(each.components)) if isinstance(each, Multipath) else each
        for each in job.removed
        if not isinstance(each, Scattering)
    ]
    glare = [each for each in job.removed if isinstance(each, Scattering)]
    effects = gains, *light, offsets
    return ForwardModel(sensor.without_offsets(), frame.shape, effects, optics=(blur, *glare))


@lru_cache(2)
def _stated(sensor: Sensor, gains: tuple[float, ...], blur_px: float) -> tuple[Gains, PhaseOffsets, Blur]:
    """The same for most frames of a recording."""
    offsets = PhaseOffsets(np.zeros(len(gains)), sensor.phase_offset_rad)
    return Gains(np.log(gains)), offsets, Blur(np.array([blur_px]))


def stilled(frame: Capture | Still, settings: Settings, noise: NoiseEstimate | None = None) -> Still:
    """The frame checked and with its exposures aligned, unless it is already. Only for the method "auto"."""
    if isinstance(frame, Still):
        capture = _on_device(frame.capture)
        return frame if capture is frame.capture else replace(frame, capture=capture)
    frame = _on_device(frame)
    if settings.method != "auto":
        return Still(frame)
    if settings.motion == "off":
        return inspected(frame, Still)
    return inspected(frame, lambda sound: align(sound, settings.exposure_times, noise))


def _on_device(frame: Capture) -> Capture:
    """The samples go to a GPU once, for all stages."""
    samples = resident(frame.samples) if frame.samples.dtype.char in "fH" else None
    return (
        replace(frame, samples=samples)
        if type(samples) is Resident and samples is not frame.samples
        else frame
    )


def is_lit(signal: Signal) -> bool:
    """Whether enough of a frame stands out from its noise to show anything of the camera."""
    power = box_mean(np.fmin(np.fmax(signal.power, 0), 2 * _LIT_POWER), 2)
    return bool(np.mean(power > _LIT_POWER) > _LIT_SHARE)


def camera_effects(backend: Backend, frame: Capture, settings: Settings) -> CameraEffects:
    """What this frame shows of the camera."""
    still = stilled(frame, settings)
    return learn_camera(still.weigh(plain_job(backend, still, settings)), still.capture, settings)


def with_settings(capture: Capture, settings: Settings) -> tuple[Capture, Downsampling]:
    """The capture with the range that is to be searched, and its K at the chosen factor."""
    if settings.exposure_times is not None:
        centred_times(capture.sensor, settings.exposure_times)
    if settings.depth_range_m is not None:
        capture = replace(capture, depth_range_m=settings.depth_range_m)
    factor = capture.upsample if settings.upsample is None else settings.upsample
    imaging = Downsampling(factor, capture.blur_px * max(factor, 0) / capture.upsample)
    if (far := capture.search_range_m[1]) > _MAX_WRAPS * capture.sensor.wrap_lengths_m.min():
        raise InputError(f"a range up to {far:g} m spans over {_MAX_WRAPS} wraps; give it in metres")
    return capture, imaging


def plain_job(
    backend: Backend,
    still: Still,
    settings: Settings,
    progress: Progress = lambda done, total: None,
    start: np.ndarray | None = None,
    key: Keyframe | None = None,
    noise: NoiseEstimate | None = None,
) -> Job:
    """Before any effect is removed."""
    frame, imaging = with_settings(still.capture, settings)
    lent = (key.agreement, key.unit) if key else (None, None)
    signal = analyse(frame, imaging.factor > 1, still.noise or noise, *lent)
    return Job(
        backend,
        signal,
        imaging,
        frame.search_range_m,
        settings,
        start,
        progress,
        wraps=key.wraps if key else None,
    )
