"""Reconstructing one frame, by calling the stages in order: damage, motion, signal, effects, method, quality.

Last, `seams.py` adds whole periods to a surface that runs across the end of the unambiguous range.
Each stage returns a changed copy of the `Job`; the capture is never modified. Nothing is kept between frames:
what a recording's earlier frames have shown arrives in `Reused`, which `_video.py` fills.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from tofrecon._compute import Backend, Resident, on_host, resident
from tofrecon.errors import InputError
from tofrecon.model import Capture, Downsampling, ForwardModel, Result, Sensor
from tofrecon.model.depth_noise import NoiseLaw
from tofrecon.model.effects import Blur, Gains, Multipath, PhaseOffsets, Scattering
from tofrecon.model.motion import centred_times
from tofrecon.model.noise_estimation import NoiseEstimate
from tofrecon.reconstruction._job import Estimate, Job, Progress
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction._slices import in_one_go
from tofrecon.reconstruction.damage.inspection import inspected
from tofrecon.reconstruction.effects.correction import without_pattern
from tofrecon.reconstruction.effects.removal import Correction, Fitting
from tofrecon.reconstruction.methods import depth_image, per_pixel
from tofrecon.reconstruction.methods.auto.lens_trial import with_unstated_blur
from tofrecon.reconstruction.methods.auto.method import auto, auto_of_depth
from tofrecon.reconstruction.methods.paper import paper
from tofrecon.reconstruction.motion.aligned_frame import AlignedFrame
from tofrecon.reconstruction.motion.alignment import align
from tofrecon.reconstruction.quality.assessment import assess
from tofrecon.reconstruction.quality.depth_image import assess_depth
from tofrecon.reconstruction.quality.parts import uncertainty_parts
from tofrecon.reconstruction.seams import across_seams
from tofrecon.reconstruction.signal.analysis import Agreement, Signal, analyse
from tofrecon.reconstruction.signal.ranges import Ranges

# For raw samples, and for a depth camera's images.
_METHODS: dict[str, tuple[Callable[[Job], Estimate], Callable[[Job], Estimate]]] = {
    "auto": (auto, auto_of_depth),
    "paper": (paper, depth_image.paper),
    "closed-form": (per_pixel.closed_form, depth_image.own_depth),
    "matched": (per_pixel.matched, depth_image.own_depth),
    "filtered": (per_pixel.filtered, depth_image.filtered),
}
# A search range of more wraps than this was most likely given in millimetres.
_MAX_WRAPS = 500


@dataclass(frozen=True, eq=False)
class Reused:
    """The estimates that a frame reuses from earlier frames. Whatever is None, it estimates for itself.

    Attributes:
        camera: the camera's effects beyond those that the capture states.
        noise: the noise of raw samples.
        pattern_m: (H, W), what fixed-pattern phase noise adds to each depth.
        correction, agreement, unit: a keyframe's correction, frequency gains and typical amplitude.
        wraps, shared_m2: a keyframe's `wraps_and_noise`. The wraps are reused only if no cell has changed.
        depth_noise: how a depth camera's noise depends on the light.
    """

    camera: ForwardModel | None = None
    noise: NoiseEstimate | None = None
    pattern_m: np.ndarray | None = None
    correction: Correction | None = None
    agreement: Agreement | None = None
    unit: float | None = None
    wraps: np.ndarray | None = None
    shared_m2: np.ndarray | None = None
    depth_noise: NoiseLaw | None = None


def reconstruct_frame(
    backend: Backend,
    frame: Capture | AlignedFrame,
    settings: Settings,
    progress: Progress,
    start: np.ndarray | None,
    reused: Reused,
    keeps_parts: bool = False,
) -> Result:
    """Run all stages on one frame. With `keeps_parts`, the result can split its uncertainty by cause."""
    aligned = checked_and_aligned(frame, settings, reused)
    frame, job = (
        aligned.capture,
        replace(plain_job(backend, aligned, settings, reused), progress=progress, start=start),
    )
    if reused.correction is None:
        fitting = Fitting(job, frame, reused.camera, refits_camera=False)
        job = in_one_go(fitting.run_or_refit()).removed()[0]
    else:
        job = reused.correction.applied(job, frame)
    estimate = _METHODS[settings.method][isinstance(job.signal, Ranges)](job)
    signal, is_auto = job.signal, settings.method == "auto"
    if is_auto and isinstance(signal, Signal):
        job, estimate = with_unstated_blur(job, estimate)
    parameters: dict[str, Any] = {
        "upsample": int(job.factor),
        "depth_range_m": list(job.bounds),
        "device": backend.name.lower(),
        **_measured(signal, frame),
        **({"multipath": settings.multipath, "self_calibrate": settings.self_calibrate} if is_auto else {}),
        "motion": settings.motion,
        "temporal": bool(settings.temporal),
        "fast": bool(settings.fast),
        **{name: value for finding in job.findings for name, value in finding.parameters.items()},
        **estimate.parameters,
    }
    if settings.exposure_times is not None:
        parameters["exposure_times"] = list(settings.exposure_times)
    for name in "self_calibrated", "notes":
        parameters.pop(name, None)
        if listed := [each for finding in job.findings for each in finding.parameters.get(name) or ()]:
            parameters[name] = listed
    images = assess(job, estimate) if isinstance(signal, Signal) else assess_depth(job, estimate, frame)
    if is_auto and isinstance(signal, Signal) and not job.has_range:
        images["depth"] = across_seams(
            images["depth"], images["amplitude"], signal.sensor.unambiguous_range_m
        )
    if frame.calibration_error:
        images["uncertainty_m"] = np.hypot(images["uncertainty_m"], frame.calibration_error(images["depth"]))
    sources = images.pop("parts"), job.findings, float(job.bounds[1]), frame.calibration_error
    if keeps_parts:
        images["uncertainty_parts"] = partial(
            uncertainty_parts, images["depth"], images["uncertainty_m"], *sources
        )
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


def _measured(signal: Signal | Ranges, frame: Capture) -> dict[str, Any]:
    """Give the result's parameters that describe the frame itself: its frequencies and its noise."""
    frequencies = frame.sensor.frequencies_hz.tolist()
    if isinstance(signal, Ranges):
        stated = frame.depth_image is not None and frame.depth_image.has_frequency
        return {
            "frequencies_hz": frequencies * stated,
            "noise_m": signal.typical_noise_m,
            "step_m": signal.step_m,
        }
    model = signal.noise.model
    return {
        "frequencies_hz": frequencies,
        "noise_floor": model and model.floor,
        "noise_gain": model and model.gain,
        "mismatch": signal.mismatch,
    }


def _model(job: Job, frame: Capture) -> ForwardModel:
    """Build the result's forward model: the job's frequencies, with all stated and fitted effects."""
    sensor = job.signal.sensor
    gains, offsets, blur = _stated(sensor, tuple(job.signal.gains.tolist()), job.imaging.blur_px / job.factor)
    light = [
        replace(each, components=on_host(each.components)) if isinstance(each, Multipath) else each
        for each in job.removed
        if not isinstance(each, Scattering)
    ]
    glare = [each for each in job.removed if isinstance(each, Scattering)]
    effects = gains, *light, offsets
    found = job.camera or ForwardModel(sensor, frame.shape)
    return ForwardModel(
        sensor.without_offsets(),
        frame.shape,
        effects,
        optics=(blur, *glare),
        source=frame.source or found.source,
        posterior=found.posterior,
    )


@lru_cache(2)
def _stated(sensor: Sensor, gains: tuple[float, ...], blur_px: float) -> tuple[Gains, PhaseOffsets, Blur]:
    """Express a sensor's gains, offsets and blur as effects. Cached, as most frames have the same."""
    offsets = PhaseOffsets(np.zeros(len(gains)), sensor.phase_offset_rad)
    return Gains(np.log(gains)), offsets, Blur(np.array([blur_px]))


def checked_and_aligned(frame: Capture | AlignedFrame, settings: Settings, reused: Reused) -> AlignedFrame:
    """Run the damage and motion stages, unless they have run already. Only the method "auto" has them."""
    if isinstance(frame, AlignedFrame):
        capture = on_device(frame.capture)
        return frame if capture is frame.capture else replace(frame, capture=capture)
    if frame.depth_image is not None:
        return AlignedFrame(frame, ranges=Ranges.of(frame, reused.pattern_m, reused.depth_noise))
    frame = on_device(frame)
    if settings.method != "auto":
        return AlignedFrame(frame)
    if settings.motion == "off":
        return inspected(frame, AlignedFrame)
    return inspected(frame, lambda sound: align(sound, settings.exposure_times, reused.noise))


def on_device(frame: Capture) -> Capture:
    """Upload the frame's samples to the GPU, if one is in use, once for all stages."""
    samples = resident(frame.samples) if frame.samples.dtype.char in "fH" and frame.samples.size else None
    return (
        replace(frame, samples=samples)
        if type(samples) is Resident and samples is not frame.samples
        else frame
    )


def with_settings(capture: Capture, settings: Settings) -> tuple[Capture, Downsampling]:
    """Give the capture with the depth range to search, and its imaging operator K at the chosen factor."""
    if settings.exposure_times is not None:
        centred_times(capture.sensor, settings.exposure_times)
    if settings.depth_range_m is not None:
        capture = replace(capture, depth_range_m=settings.depth_range_m)
    factor = capture.upsample if settings.upsample is None else settings.upsample
    imaging = Downsampling(factor, capture.blur_px * max(factor, 0) / capture.upsample)
    if (far := capture.search_range_m[1]) > _MAX_WRAPS * capture.sensor.wrap_lengths_m.min():
        raise InputError(f"a range up to {far:g} m spans over {_MAX_WRAPS} wraps; give it in metres")
    return capture, imaging


def plain_job(backend: Backend, aligned: AlignedFrame, settings: Settings, reused: Reused) -> Job:
    """Run the signal stage and build the job. Of all effects, only a known fixed pattern is removed."""
    frame, imaging = with_settings(aligned.capture, settings)
    signal: Any = aligned.ranges or analyse(
        frame, imaging.factor > 1, aligned.noise or reused.noise, reused.agreement, reused.unit
    )
    job = Job(
        backend,
        signal,
        imaging,
        frame.search_range_m,
        settings,
        None,
        lambda done, total: None,
        has_range=frame.depth_range_m is not None,
        wraps=reused.wraps,
        shared_m2=reused.shared_m2,
    )
    job = aligned.weigh(job)
    return job if reused.pattern_m is None else without_pattern(job, reused.pattern_m)
