"""The default method at a live rate: a few steps on the same energy, with a K without blur."""

from dataclasses import replace

from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.phasor_term import PhasorTerm
from tofrecon.reconstruction.kernels.prior import Smoother
from tofrecon.reconstruction.methods.auto.descent import Schedule, check_size, prior_parameters, unblurred
from tofrecon.reconstruction.methods.auto.local_wraps import local_surface, suits_local_wraps
from tofrecon.reconstruction.methods.auto.weights import GAIN_SPREAD, robust_scale, surface_prior

# At each factor. Sharing out a block's pixels takes moves, however short the descent.
_SCHEDULES = {
    1: Schedule(3, 10, (), 1.0),
    2: Schedule(3, 10, (0, 2), 3.0),
    3: Schedule(4, 15, (0, 1, 3), 3.0),
    4: Schedule(4, 15, (0, 1, 3), 3.0),
}


def live(job: Job) -> Estimate:
    check_size(job)
    job, schedule = replace(job, imaging=job.blocks), _SCHEDULES[job.factor]
    if job.factor == 1 and suits_local_wraps(job):
        return _on_phasors(job, schedule)
    return unblurred(job, schedule._replace(moves=schedule.moves or (1,)))


def _on_phasors(job: Job, schedule: Schedule) -> Estimate:
    """The brightness stays that of the pooled phasors, and no energy is evaluated."""
    data = PhasorTerm(job.backend, job.signal)
    signal, planes, surface = job.signal, data.planes, local_surface(job, data)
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
        data.image(surface, layout.DEPTH),
        pooled=True,
        parameters=prior_parameters(job, prior),
        brightness=signal.amplitude if known else data.image(fit, layout.OWN_AMPLITUDE),
        misfit=data.image(fit, layout.OWN_MISFIT),
    )
