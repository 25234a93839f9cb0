"""The entry of the effects stage: fit a frame's multipath and camera flaws, and remove them from its job.

`Fitting` chooses the unknowns and runs the rounds of `fit.py`. It gives a `Correction`, which later frames of
the same view can reuse without a fit. Applying it gives a copy of the job with corrected phasors, or a depth
image's corrected depths.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tofrecon._compute.blas import serial_blas
from tofrecon.model import Capture, Cosine, ForwardModel, Sensor
from tofrecon.model.effects import Blur, Effect, Gains, Scattering
from tofrecon.model.sensor import phasors_tell_phase
from tofrecon.reconstruction._job import Finding, Job
from tofrecon.reconstruction._slices import Slices
from tofrecon.reconstruction.effects.camera import without_camera, without_halo
from tofrecon.reconstruction.effects.cells import cells_of
from tofrecon.reconstruction.effects.first_offsets import LARGE_RAD
from tofrecon.reconstruction.effects.fit import EffectsFit, Round
from tofrecon.reconstruction.effects.harmonics import with_measured_harmonics
from tofrecon.reconstruction.effects.indirect import indirect_of
from tofrecon.reconstruction.effects.multipath import Interference
from tofrecon.reconstruction.effects.report import parameters_of
from tofrecon.reconstruction.effects.start import FEWEST_CELLS
from tofrecon.reconstruction.effects.unknowns import (
    Unknowns,
    common_offsets,
    ideal_model,
    unknown_camera,
    with_halo,
)
from tofrecon.reconstruction.signal.analysis import Signal, agreement_of

# The rounds of the fit, by default and with `fast`.
THOROUGH = (
    Round(4800, 550, 6, 2),
    Round(4800, 550, 6, 2, unwraps=True),
    *[Round(19_200, 550, 6, 1, unwraps=True, refits_camera=False)] * 3,
)
FAST = Round(2700, 300, 4, 2), Round(2700, 300, 4, 1)
# With several frequencies, the wraps in narrow shadows depend on finer cells.
FAST_WITH_WRAPS = FAST[0], Round(9000, 300, 4, 1, unwraps=True, refits_camera=False)
# Where nothing is corrected, the fit only serves to estimate the uncertainty.
ROUGH = (Round(1400, 200, 3, 1),)
# From this misfit on under an earlier frame's camera, the camera is fitted again from this frame alone.
_REFIT_MISFIT = 15.0
_UNEXPLAINED = (
    "the frequencies disagree in a way that no known effect explains, so nothing was corrected; "
    "check the frequencies and the order of the steps, or calibrate the camera"
)


@dataclass(frozen=True, eq=False)
class Correction:
    """The fitted effects, ready to be removed from their frame or from later frames of the same view.

    Attributes:
        camera: the effects beyond the stated ones.
        halo: the glare of this frame's saturated reflectors.
        gains, mismatch: the `Signal`'s, once all effects are out. None leaves them as they are.
    """

    camera: ForwardModel
    halo: ForwardModel | None = None
    multipath: Interference | None = None
    gains: np.ndarray | None = None
    mismatch: float | None = None

    def carried(self, flow: np.ndarray) -> "Correction":
        """Adapt the correction to a later frame. The `flow` leads from that frame to the fitted one."""
        light = self.multipath
        return replace(self, multipath=light and replace(light, at_cells=replace(light.at_cells, flow=flow)))

    def applied(self, job: Job, frame: Capture) -> Job:
        """Remove all effects, stated and fitted, from a job that is not yet corrected."""
        with serial_blas():
            stated = job.signal.sensor
            job = without_camera(without_stated(job, frame), self.camera)
            return self.finished(job, stated)

    def finished(self, job: Job, stated: Sensor) -> Job:
        """Remove the halo and the multipath from a job that is corrected for the camera, and report all."""
        if found := _parameters(self.camera, stated):
            job = job.with_finding(Finding(found))
        if self.halo:
            job = without_halo(job, self.halo)
            job = job if found else job.with_finding(Finding(_parameters(self.halo, job.signal.sensor)))
        if (
            isinstance(signal := job.signal, Signal)
            and self.gains is not None
            and len(self.gains) == len(signal.gains)
        ):
            job = replace(job, signal=replace(signal, gains=self.gains))
        job = replace(job, camera=self.camera)
        job = self.multipath.removed_from(job) if self.multipath else job
        return (
            job if self.mismatch is None else replace(job, signal=replace(job.signal, mismatch=self.mismatch))
        )


class Fitting:
    """One frame's fit of its multipath and of its camera's unknown effects. It can be run in slices.

    Args:
        camera: the estimate from other frames; None if there is none.
        refits_camera: whether that estimate is the fit's prior. Otherwise it is removed as it is.
    """

    def __init__(
        self, job: Job, frame: Capture, camera: ForwardModel | None, refits_camera: bool = True
    ) -> None:
        self._given, self._frame, self._settings = job, frame, job.settings
        self._known, self.has_prior = None if refits_camera else camera, camera is not None
        with serial_blas():
            self._job = without_stated(job, frame)
            self._job = without_camera(self._job, self._known) if self._known else self._job
        model = ideal_model(self._job) if self._known else camera or unknown_camera(self._job, frame)
        offsets = common_offsets(camera.whole_sensor) if camera else np.zeros(1)
        is_shifted = bool(np.linalg.norm(np.angle(np.exp(1j * offsets))) > LARGE_RAD)
        self._unknowns = Unknowns.of(self._job, frame, with_halo(model, self._job), is_shifted)
        self.fit: EffectsFit | None = None

    def run(self) -> Slices["Fitting"]:
        """Run the fit in slices, and return this object."""
        work = self._rounds()
        while True:
            with serial_blas():
                if not next(work, False):
                    return self
            yield True

    def run_or_refit(self) -> Slices["Fitting"]:
        """Run the fit. If a known camera fits badly, return a fit without it, if that halves the misfit."""
        yield from self.run()
        if self._known is None or self.fit is None or self.fit.misfit < _REFIT_MISFIT:
            return self
        own = yield from self.afresh().run()
        return own if own.fit and own.fit.misfit < self.fit.misfit / 2 else self

    def afresh(self) -> "Fitting":
        """Set up a new fit of the same frame, without the estimate from other frames."""
        return Fitting(self._given, self._frame, None)

    def camera(self) -> ForwardModel:
        """Give the camera's effects, as the finished fit and all earlier evidence show them."""
        return self._models()[0]

    def removed(self) -> tuple[Job, Correction]:
        """Give the job without the fitted effects, and the correction that removed them."""
        with serial_blas():
            (camera, halo), fit, given = self._models(), self.fit, self._given.signal
            job = self._job if self._known else without_camera(self._job, camera)
            correction = Correction(camera, halo, self._interference(fit) if fit else None)
            if (
                fit
                and len(given.gains) > 1
                and ((self._removes and fit.multipath_chance) or job.signal is not given)
            ):
                gains = np.exp(fit.model.camera.named[Gains().name].known_values)
                correction = replace(correction, gains=gains / gains.mean())
            job = correction.finished(job, given.sensor)
            if isinstance(signal := job.signal, Signal) and (
                signal.phasors is not given.phasors or signal.sensor is not given.sensor
            ):
                mismatch = agreement_of(signal, job.bounds).mismatch
                job, correction = (
                    replace(job, signal=replace(signal, mismatch=mismatch)),
                    replace(correction, mismatch=mismatch),
                )
        return job, correction

    @property
    def _removes(self) -> bool:
        return self._settings.method == "auto" and self._settings.multipath != "off"

    def _rounds(self) -> Iterator[bool]:
        """Run the rounds that suit the settings, until the fit converges or finds nothing."""
        unknowns, signal, settings = self._unknowns, self._job.signal, self._settings
        if not (
            unknowns.free or unknowns.multipath_chance > 0.5 or len(signal.gains) > 1
        ) or not phasors_tell_phase(signal.sensor):
            return
        corrects = self._removes or (settings.method == "auto" and unknowns.free)
        fast = FAST_WITH_WRAPS if len(signal.gains) > 1 else FAST
        rounds = (fast if settings.fast else THOROUGH) if corrects else ROUGH
        cells = cells_of(signal, rounds[0].cells)
        if min(cells.noise.shape) < 3 or cells.usable.sum() < FEWEST_CELLS:
            return
        fit = self.fit = EffectsFit(self._job.backend, cells, unknowns, self._job.bounds)
        for before, plan in zip((None, *rounds), rounds, strict=False):
            if before and fit.explains and (fit.has_found_nothing or (plan == before and fit.has_converged)):
                return
            if before and plan.cells != before.cells:
                if settings.fast and not fit.explains:
                    # The default has two rounds to find the camera's flaws, and a hard frame needs both.
                    yield from fit.run(cells, before)
                if not (fit.explains and fit.multipath_chance and self._removes):
                    return
                finer = cells_of(signal, plan.cells)
                cells = finer if finer.size < cells.size else cells
                if cells is not finer and not plan.refits_camera:
                    return
            yield from fit.run(cells, plan)

    def _models(self) -> tuple[ForwardModel, ForwardModel | None]:
        """Give the camera's effects, and apart from them the frame's halo, if it has one."""
        fit, job, settings = self.fit, self._job, self._settings
        if settings.method != "auto":
            return ideal_model(job), None
        found, halo = fit.camera if fit and fit.explains else self._unknowns.model, None
        if "halo" in found.named:
            halo = ideal_model(job).with_effects(found.named["halo"])
            halo = replace(halo, posterior=found.posterior)
            found = replace(found, effects=tuple(each for each in found.effects if each.name != "halo"))
        if self._known:
            return self._known, halo
        source = fit.source_in_capture if fit and fit.explains else None
        found = replace(found, source=source or found.source)
        if not isinstance(job.signal, Signal):
            return found, halo
        # Glare changes neither the harmonics nor an edge's core.
        plain = without_camera(job, replace(found, optics=(Blur(),)))
        is_open = settings.self_calibrate == "auto" and all(
            isinstance(g, Cosine) for g in job.signal.sensor.waveforms
        )
        if is_open and (measured := with_measured_harmonics(plain.signal)):
            found = replace(found, sensor=replace(found.sensor, waveforms=measured))
        return found, halo

    def _interference(self, fit: EffectsFit) -> Interference:
        indirect = indirect_of(fit)
        if not fit.explains:
            return Interference.leaving(
                fit, indirect, _UNEXPLAINED if self._settings.method == "auto" else None
            )
        if self._removes and fit.multipath_chance:
            return Interference.removing(fit, indirect)
        return Interference.leaving(fit, indirect, None)


def without_stated(job: Job, frame: Capture) -> Job:
    """Remove the effects whose values the capture or the caller states. Only the method "auto" does so."""
    stated: list[Effect] = [
        each for each in (frame.cover_glass, frame.glare and Scattering.of(frame.glare)) if each
    ]
    stated += [each for each in job.settings.effects if each.values is not None]
    return (
        without_camera(job, ideal_model(job).with_effects(*stated))
        if stated and job.settings.method == "auto"
        else job
    )


_parameters = lru_cache(4)(parameters_of)
