"""A frame's effects: fitted in one go or known from other frames, and then taken out of it."""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon._compute.blas import serial_blas
from tofrecon.model import Capture, Cosine
from tofrecon.model.sensor import phasors_tell_phase
from tofrecon.reconstruction._job import Finding, Job
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.effects.blur import estimate_blur
from tofrecon.reconstruction.effects.camera import CameraEffects, without_glare, without_light
from tofrecon.reconstruction.effects.cell_model import GAINS
from tofrecon.reconstruction.effects.cells import cells_of
from tofrecon.reconstruction.effects.fit import Fit
from tofrecon.reconstruction.effects.found import camera_of
from tofrecon.reconstruction.effects.harmonics import with_measured_harmonics
from tofrecon.reconstruction.effects.indirect import indirect_of
from tofrecon.reconstruction.effects.multipath import Interference, to_leave, to_remove
from tofrecon.reconstruction.effects.start import FEWEST_CELLS
from tofrecon.reconstruction.effects.unknowns import Unknowns, lacks_frequency
from tofrecon.reconstruction.motion.views import Flow
from tofrecon.reconstruction.signal.analysis import Signal, agreement_of

__all__ = ["CameraEffects", "SceneEffects", "learn_camera", "learn_scene", "remove_effects"]

# The cells of a fit: by default, and for `fast` or the uncertainty alone.
_THOROUGH, _QUICK = 4800, 2100
# The cells on which the default then gathers the light that it removes, in a single frame or a keyframe.
_FINE = 19_200
_ONE_FREQUENCY = "one frequency cannot show multipath; indoors it would add about {mm} mm: see --multipath on"
_NO_FREQUENCY = "the uncertainty leaves out multipath, whose size depends on the frequency: see --frequencies"
_UNSURE = "the data cannot rule out multipath, which counts in the uncertainty; indoors, see --multipath on"
_UNEXPLAINED = (
    "the frequencies disagree in a way that no known effect explains, so nothing was corrected; "
    "check the frequencies and the order of the steps, or calibrate the camera"
)


@dataclass(frozen=True, eq=False)
class SceneEffects:
    """A frame's indirect light, and the `Signal`'s gains and mismatch once all effects are out.

    Attributes:
        flow: to that frame from the one that they are removed from; None if nothing has moved.
    """

    gains: np.ndarray
    mismatch: float
    multipath: Interference | None
    flow: Flow | None = None

    def removed_from(self, job: Job) -> Job:
        job = replace(job, signal=replace(job.signal, gains=self.gains, mismatch=self.mismatch))
        if self.multipath is None:
            return job
        return (self.multipath.seen_in(job.signal, self.flow) if self.flow else self.multipath).removed_from(
            job
        )


class Fitted:
    """One frame's fit of its multipath, and of its `camera` too unless other frames have shown that."""

    def __init__(self, job: Job, frame: Capture, settings: Settings, camera: CameraEffects | None) -> None:
        self._given, self._settings, self._learns = job.signal, settings, camera is None and _learns(settings)
        with serial_blas():
            self._job = _without_known(job, frame, settings, camera)
            self._fit = _fit(self._job, frame, settings, known=camera is not None)
            self.camera = (
                _learnt(self._job, frame, settings, self._fit) if self._learns else camera or CameraEffects()
            )

    def removed(self, fine: bool = True) -> tuple[Job, SceneEffects]:
        """The job without the effects. With `fine`, the default gathers its light again on finer cells."""
        job, fit, given, multipath = self._job, self._fit, self._given, None
        with serial_blas():
            job = self.camera.removed_from(job) if self._learns else job
            if fit:
                if fine and _removes(job, self._settings) and not self._settings.fast:
                    _refine(fit, self._job.signal)
                multipath = _interference(fit, job, self._settings)
                if multipath.change is not None or job.signal is not given:
                    gains = np.exp(fit.model.values(GAINS))
                    job = replace(job, signal=replace(job.signal, gains=gains / gains.mean()))
                job = multipath.removed_from(job)
        if (signal := job.signal).phasors is not given.phasors or signal.sensor is not given.sensor:
            job = replace(job, signal=replace(signal, mismatch=agreement_of(signal, job.bounds).mismatch))
        return job, SceneEffects(job.signal.gains, job.signal.mismatch, multipath)


def learn_camera(job: Job, frame: Capture, settings: Settings) -> CameraEffects:
    """What this frame shows of its camera."""
    return Fitted(job, frame, settings, None).camera


def learn_scene(job: Job, frame: Capture, settings: Settings, camera: CameraEffects) -> SceneEffects:
    """What this frame shows of its scene."""
    return Fitted(job, frame, settings, camera).removed()[1]


def remove_effects(
    job: Job,
    frame: Capture,
    settings: Settings,
    camera: CameraEffects | None,
    scene: SceneEffects | None = None,
) -> Job:
    """The job as an ideal camera would have given it. A method other than "auto" only learns its errors.

    Args:
        camera: what other frames have shown of the camera; None to fit that together with the multipath.
        scene: what another frame of the same scene has shown, with that camera; None to fit it.
    """
    if scene is None or len(scene.gains) != len(job.signal.gains):
        job = Fitted(job, frame, settings, camera).removed(fine=camera is None)[0]
    else:
        with serial_blas():
            job = scene.removed_from(_without_known(job, frame, settings, camera))
    chosen: dict[str, object] = {"multipath": settings.multipath, "self_calibrate": settings.self_calibrate}
    if lacks_frequency(frame) and settings.multipath == "auto":
        chosen["notes"] = [_NO_FREQUENCY]
    return job.with_finding(Finding(chosen)) if settings.method == "auto" else job


def _without_known(job: Job, frame: Capture, settings: Settings, camera: CameraEffects | None) -> Job:
    if settings.method == "auto":
        job = without_glare(job, frame.glare)
        job = without_light(job, [each for each in settings.effects if each.values is not None])
    return job if camera is None else camera.removed_from(job)


def _fit(job: Job, frame: Capture, settings: Settings, known: bool) -> Fit | None:
    unknowns, signal = Unknowns.of(job, frame, known), job.signal
    if not (unknowns.free or unknowns.multipath_chance > 0.5 or len(signal.gains) > 1):
        return None
    corrects = _removes(job, settings) or (settings.method == "auto" and unknowns.free)
    thorough = bool(corrects) and not settings.fast
    cells = cells_of(signal, _THOROUGH if thorough else _QUICK)
    if (
        min(cells.noise.shape) < 3
        or cells.usable.sum() < FEWEST_CELLS
        or not phasors_tell_phase(signal.sensor)
    ):
        return None
    return Fit(job.backend, cells, unknowns, signal.gains, job.bounds, thorough)


def _refine(fit: Fit, signal: Signal) -> None:
    if fit.explains and fit.multipath_shown and (cells := cells_of(signal, _FINE)).size < fit.cells.size:
        fit.refine(cells)


def _learnt(job: Job, frame: Capture, settings: Settings, fit: Fit | None) -> CameraEffects:
    camera = CameraEffects(tuple(job.signal.sensor.frequencies_hz.tolist()))
    if fit and fit.explains:
        camera = camera_of(fit, camera)
    if settings.self_calibrate == "off":
        return camera
    plain = replace(camera, glare=None, light=())
    if all(isinstance(g, Cosine) for g in job.signal.sensor.waveforms) and (
        measured := with_measured_harmonics(plain.removed_from(job).signal)
    ):
        camera = replace(camera, waveforms=measured, doubtful=camera.doubtful - {"harmonics"})
    if frame.blur_px or settings.fast:
        return camera
    return replace(camera, blur_px=estimate_blur(plain.removed_from(job)))


def _interference(fit: Fit, job: Job, settings: Settings) -> Interference:
    indirect, advise = indirect_of(fit), settings.method == settings.multipath == "auto"
    if not fit.explains:
        return to_leave(fit, indirect, job.signal, _UNEXPLAINED if settings.method == "auto" else None)
    if not _removes(job, settings):
        return to_leave(
            fit, indirect, job.signal, _ONE_FREQUENCY if advise and fit.multipath_chance else None
        )
    if not fit.multipath_shown:
        bias_m = np.abs(indirect.bias_m[fit.cells.usable]).mean()
        matters = bias_m > job.signal.typical_noise_m
        return to_leave(fit, indirect, job.signal, _UNSURE if matters else None)
    return to_remove(fit, indirect.part(fit.multipath_shown), job.signal)


def _learns(settings: Settings) -> bool:
    return settings.method == "auto" and (settings.self_calibrate == "auto" or bool(settings.effects))


def _removes(job: Job, settings: Settings) -> bool:
    several = len(job.signal.gains) > 1
    return settings.method == "auto" and (
        settings.multipath == "on" or (settings.multipath == "auto" and several)
    )
