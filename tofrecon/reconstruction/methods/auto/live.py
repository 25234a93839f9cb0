"""The default method at a live rate: local wraps, a few steps on the same energy, and a K without blur."""

from dataclasses import replace
from typing import Any

import numpy as np

from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.phasor_term import PhasorTerm
from tofrecon.reconstruction.kernels.prior import Smoother
from tofrecon.reconstruction.methods.auto.descent import Schedule, check_size, prior_parameters, unblurred
from tofrecon.reconstruction.methods.auto.local_wraps import local_wraps, suits_local_wraps
from tofrecon.reconstruction.methods.auto.weights import GAIN_SPREAD, robust_scale, surface_prior

# At each factor. Sharing out a block's pixels takes moves, however short the descent.
_SCHEDULES = {
    1: Schedule(3, 10, (), 1.0),
    2: Schedule(3, 10, (0, 2), 3.0),
    3: Schedule(4, 15, (0, 1, 3), 3.0),
    4: Schedule(4, 15, (0, 1, 3), 3.0),
}
# The start lies within so many standard deviations of each pixel's own depth. Its slopes span so many pixels.
_START_SIGMAS, _SLOPE_STRIDE = 2.5, 4


def live(job: Job) -> Estimate:
    check_size(job)
    job, schedule = replace(job, imaging=job.blocks), _SCHEDULES[job.factor]
    if not suits_local_wraps(job):
        return unblurred(job, schedule._replace(moves=schedule.moves or (1,)))
    data = PhasorTerm(job.backend, job.signal)
    surface = data.surface(*local_wraps(job, data), job.bounds, _START_SIGMAS, _SLOPE_STRIDE)
    if job.factor > 1:
        return unblurred(job, schedule, _image(data, surface, layout.DEPTH))
    return _on_phasors(job, data, surface, schedule)


def _on_phasors(job: Job, data: PhasorTerm, surface: Any, schedule: Schedule) -> Estimate:
    """The brightness stays that of the pooled phasors, and no energy is evaluated."""
    signal, planes = job.signal, data.planes
    prior, scales = surface_prior(job, planes), planes.pack(robust_scale(job))
    smoother, model = Smoother(prior, job.bounds), planes.zeros(layout.MODEL_FIELDS)
    fit = planes.zeros(layout.OWN_FIELDS)
    for k in range(schedule.steps):
        job.progress(k, schedule.steps)
        data.fit(surface, scales, GAIN_SPREAD, fit, model)
        surface = smoother(surface, model, schedule.iterations, schedule.leniency / 2**k, shade=False)
    job.progress(schedule.steps, schedule.steps)
    data.fit(surface, scales, GAIN_SPREAD, fit, model)
    known = signal.known_amplitude is not None
    return Estimate(
        _image(data, surface, layout.DEPTH),
        pooled=True,
        parameters=prior_parameters(job, prior),
        brightness=signal.amplitude if known else _image(data, fit, layout.OWN_AMPLITUDE),
        misfit=_image(data, fit, layout.OWN_MISFIT),
    )


def _image(data: PhasorTerm, planes: Any, index: int) -> np.ndarray:
    return np.ascontiguousarray(data.backend.to_host(data.planes.view(planes)[index]))
