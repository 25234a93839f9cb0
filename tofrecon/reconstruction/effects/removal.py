"""The order in which effects are found and taken out of a frame."""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon._compute.blas import serial_blas
from tofrecon.model import Capture, Cosine
from tofrecon.reconstruction._job import Finding, Job
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.effects.blur import estimate_blur
from tofrecon.reconstruction.effects.camera import CameraEffects, without_glare
from tofrecon.reconstruction.effects.cells import cells_of
from tofrecon.reconstruction.effects.fitting.indirect import Indirect
from tofrecon.reconstruction.effects.fitting.joint import JointFit
from tofrecon.reconstruction.effects.fitting.schedule import Search, fit_effects
from tofrecon.reconstruction.effects.harmonics import with_measured_harmonics
from tofrecon.reconstruction.effects.multipath import Multipath, assumed_lens, to_leave, to_remove
from tofrecon.reconstruction.signal.frequencies import compare_frequencies

__all__ = ["CameraEffects", "SceneEffects", "learn_camera", "learn_scene", "remove_effects"]

_FAINT_MISMATCH, _MUCH_BROKEN = 0.01, 0.1
_CELLS, _FAST_CELLS = 4800, 1200


@dataclass(frozen=True, eq=False)
class SceneEffects:
    """A frame's indirect light, and the `Signal`'s gains and mismatch once all effects are out."""

    gains: np.ndarray
    mismatch: float
    multipath: Multipath | None

    def removed_from(self, job: Job) -> Job:
        job = replace(job, signal=replace(job.signal, gains=self.gains, mismatch=self.mismatch))
        return self.multipath.removed_from(job) if self.multipath else job


def learn_camera(job: Job, frame: Capture, settings: Settings) -> CameraEffects:
    """What this frame shows of its camera."""
    if settings.method != "auto" or settings.self_calibrate == "off":
        return CameraEffects()
    with serial_blas():
        job = without_glare(job, frame.glare)
        return _learnt(job, frame, _fit(job, frame, settings, learning=True), not settings.fast)


def remove_effects(
    job: Job,
    frame: Capture,
    settings: Settings,
    camera: CameraEffects | None,
    scene: SceneEffects | None = None,
) -> Job:
    """The job as an ideal camera would have given it. A method other than "auto" only learns its doubts.

    Args:
        camera: what another frame has shown of the camera; None to fit that together with the multipath.
        scene: what another frame of the same scene has shown, with that camera; None to fit it.
    """
    if scene is None or len(scene.gains) != len(job.signal.gains):
        job = _fitted_and_removed(job, frame, settings, camera)[0]
    else:
        with serial_blas():
            job = scene.removed_from(_without_camera(job, frame, settings, camera))
    chosen = {"multipath": settings.multipath, "self_calibrate": settings.self_calibrate}
    return job.with_finding(Finding(chosen)) if settings.method == "auto" else job


def learn_scene(job: Job, frame: Capture, settings: Settings, camera: CameraEffects) -> SceneEffects:
    """What this frame shows of its scene."""
    job, multipath = _fitted_and_removed(job, frame, settings, camera)
    return SceneEffects(job.signal.gains, job.signal.mismatch, multipath)


def _without_camera(job: Job, frame: Capture, settings: Settings, camera: CameraEffects | None) -> Job:
    if settings.method == "auto":
        job = without_glare(job, frame.glare)
    return job if camera is None else camera.removed_from(job)


def _fitted_and_removed(
    job: Job, frame: Capture, settings: Settings, camera: CameraEffects | None
) -> tuple[Job, Multipath | None]:
    given, default, multipath = job.signal, settings.method == "auto", None
    learning = default and camera is None and settings.self_calibrate == "auto"
    with serial_blas():
        job = _without_camera(job, frame, settings, camera)
        fitted = _fit(job, frame, settings, learning)
        if learning:
            job = _learnt(job, frame, fitted, not settings.fast).removed_from(job)
        fit, indirect = fitted or (None, None)
        removing = indirect is not None and _removes(job, settings)
        if fit and (removing or job.signal is not given):
            gains = np.exp(fit.gains.values)
            job = replace(job, signal=replace(job.signal, gains=gains / gains.mean()))
        if fit and indirect and removing:
            multipath = to_remove(fit, indirect, frame.camera is not None)
        elif fit and indirect:
            multipath = to_leave(fit, indirect, advise=default and settings.multipath == "auto")
        if multipath:
            job = multipath.removed_from(job)
    if (signal := job.signal) is not given:
        _, left = compare_frequencies(
            signal.sensor, signal.phasors, signal.phasor_variance, job.bounds, signal.lit
        )
        job = replace(job, signal=replace(signal, mismatch=left))
    return job, multipath


def _removes(job: Job, settings: Settings) -> bool:
    several = len(job.signal.gains) > 1
    return settings.method == "auto" and (
        settings.multipath == "on" or (settings.multipath == "auto" and several)
    )


def _fit(
    job: Job, frame: Capture, settings: Settings, learning: bool
) -> tuple[JointFit, Indirect | None] | None:
    signal, sensor = job.signal, job.signal.sensor
    # One frequency may hold multipath without showing it, unless the direct amplitude is stated.
    assumed = settings.multipath == "on" or (len(signal.gains) == 1 and signal.known_amplitude is None)
    # In a mesh or foliage every cell mixes surfaces, and disagrees where no pixel does.
    broken = signal.mismatch < _FAINT_MISMATCH and False
    if not assumed and (len(signal.gains) == 1 or broken):
        return None
    # A method that corrects nothing still needs the offsets out of the way to tell its multipath.
    search = Search(
        offsets=(learning or settings.method != "auto")
        and sensor.phase_offset_rad.ndim == 1
        and not sensor.phase_offset_rad.any(),
        waveform=learning and all(isinstance(g, Cosine) for g in sensor.waveforms),
        glare=learning and frame.glare is None,
        assume_multipath=assumed,
        rough=settings.fast or not _removes(job, settings),
    )
    cells = cells_of(signal, _FAST_CELLS if settings.fast else _CELLS)
    return fit_effects(job, cells, search, frame.camera or assumed_lens(frame.shape), frame.source)


def _learnt(
    job: Job, frame: Capture, fitted: tuple[JointFit, Indirect | None] | None, seek_blur: bool
) -> CameraEffects:
    camera = CameraEffects(tuple(job.signal.sensor.frequencies_hz.tolist()))
    if fitted is not None:
        fit, indirect = fitted
        camera = replace(
            camera,
            offsets_rad=tuple(map(tuple, fit.offsets.polynomial().tolist())) if fit.offsets else None,
            waveforms=fit.harmonics.waveforms() if fit.harmonics else None,
            glare=fit.tails.glare() if fit.tails else None,
            source=indirect.source if indirect and len(fit.k) > 1 else None,
        )
    if all(isinstance(g, Cosine) for g in job.signal.sensor.waveforms):
        measured = with_measured_harmonics(replace(camera, glare=None).removed_from(job).signal)
        camera = replace(camera, waveforms=measured or camera.waveforms)
    return (
        camera
        if frame.blur_px or not seek_blur
        else replace(camera, blur_px=estimate_blur(replace(camera, glare=None).removed_from(job)))
    )
