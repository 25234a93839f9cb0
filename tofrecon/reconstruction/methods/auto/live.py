"""The default method at a live rate: local wraps, and a few steps on the same energy."""

from dataclasses import replace

import numpy as np

from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.phasor_term import PhasorTerm
from tofrecon.reconstruction.kernels.prior import Smoother
from tofrecon.reconstruction.methods.auto import descent
from tofrecon.reconstruction.methods.auto.local_wraps import P, local_wraps, suits_local_wraps
from tofrecon.reconstruction.methods.auto.weights import surface_prior

P.update(sig=2.5, ss=2, its=(12, 12, 12), len=1.0, gs=0.15, s2=(4, 12, (0, 2), 3.0))


def live(job: Job) -> Estimate:
    job = replace(job, imaging=job.blocks)
    data = PhasorTerm(job.backend, job.signal)
    planes, to_host = data.planes, job.backend.to_host
    rough, pooled = local_wraps(job, data)
    surface = data.surface(rough, pooled, job.bounds, P["sig"], P["ss"])
    if job.factor > 1:
        schedule = descent._Schedule(*P["s2"])
        run, prior, moves, _ = descent._under_block_mean(job, schedule, 1 + schedule.steps, np.ascontiguousarray(to_host(planes.view(surface)[0])))
        return descent._estimate(job, run, prior, moves)
    prior = surface_prior(job, planes)
    smoother, model = Smoother(prior, job.bounds), planes.zeros(layout.MODEL_FIELDS)
    scales = planes.pack(15 * job.signal.usual_misfit)
    fit = data.fit(surface, scales, P["gs"], model)
    for k, iterations in enumerate(P["its"]):
        surface = smoother(surface, model, iterations, P["len"] / 2**k, shade=False)
        fit = data.fit(surface, scales, P["gs"], model)
    depth = np.ascontiguousarray(to_host(planes.view(surface)[layout.DEPTH]))
    _, misfit, amplitude = np.ascontiguousarray(to_host(planes.view(fit)))
    return Estimate(depth, True, {}, None, amplitude, None, misfit)
