"""The default method: E(u, v, b) = Σ_p c_p log(1 + χ²_p / c_p) + R(u, v, b), lowered from the lifted wraps.

An outer iteration is one majorization-minimization step, and every few add a sweep of block moves. All
weights follow from the capture's noise. docs/methods.md explains the terms and how the constants were set.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tofrecon._compute import Planes
from tofrecon.errors import InputError
from tofrecon.optim import descend
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.data_term import DataTerm
from tofrecon.reconstruction.kernels.moves import BlockMoves
from tofrecon.reconstruction.kernels.prior import Smoother
from tofrecon.reconstruction.methods.auto.start import first_surface
from tofrecon.reconstruction.methods.auto.weights import make_robust, surface_prior
from tofrecon.reconstruction.methods.auto.wraps import choose_wraps
from tofrecon.reconstruction.signal.frequencies import local_mismatch

_OUTER_ITERATIONS, _INNER_ITERATIONS = 12, 40
# The start is noisy, so the first step takes roughness of this many ε for noise; each later one half as much.
_FIRST_LENIENCY = 3.0


@dataclass(frozen=True, eq=False)
class _Iterate:
    surface: Any
    fit: Any
    energy: float


def auto(job: Job) -> Estimate:
    backend, factor = job.backend, job.factor
    if factor > layout.MAX_FACTOR or job.signal.channels > layout.MAX_CHANNELS:
        raise InputError(
            f"the method 'auto' takes factors up to {layout.MAX_FACTOR} and up to {layout.MAX_CHANNELS} "
            f"measurements a pixel, not {factor} and {job.signal.channels}; use fewer, or another method"
        )
    job.progress(0, _OUTER_ITERATIONS + 1)
    data, planes = DataTerm.weighted(backend, job.signal), Planes(backend, job.shape)
    rough = choose_wraps(job, data)
    surface = first_surface(job, planes, rough)
    if factor > 1 and job.signal.mismatch:
        # Left in the data, a mismatch would be explained by phantom surfaces inside the blocks.
        data.correct(*local_mismatch(job.signal.sensor, job.signal.phasors, job.signal.gains, rough))
    make_robust(job, data)
    prior = surface_prior(job, planes)
    smoother, moves = Smoother(prior, job.bounds), BlockMoves(data, prior, job.bounds)
    model = planes.zeros(layout.MODEL_FIELDS)

    def evaluate(surface: Any) -> _Iterate:
        fit = data.fit(surface, factor)
        return _Iterate(surface, fit, data.planes.total(fit, layout.FIT_ENERGY) + prior.energy(surface))

    anchor = None

    def step(x: _Iterate, k: int) -> _Iterate:
        nonlocal anchor
        # The brightness step would repeat itself after a discarded step, so the retry goes without.
        retry, anchor = x is anchor, x
        job.progress(k + 1, _OUTER_ITERATIONS + 1)
        data.linearize(x.surface, factor, x.fit, model)
        surface = smoother(x.surface, model, _INNER_ITERATIONS, _FIRST_LENIENCY / 2**k, shade=not retry)
        # Without upsampling, there are only outliers to mend and no blocks to split.
        if k % (2 if factor > 1 else 3) == 0:
            surface = moves(surface, data.fit(surface, factor))
        return evaluate(surface)

    # A discarded step is not wasted: the next one continues from its dual variables.
    run = descend(
        step,
        evaluate(surface),
        lambda x: x.energy,
        max_iterations=_OUTER_ITERATIONS,
        patience=_OUTER_ITERATIONS,
    )
    depth, _, _, brightness = (backend.to_host(image) for image in planes.view(run.x.surface))
    parameters = {
        "smoothness": job.smoothness,
        "strength": prior.strength,
        "scale_m": prior.typical_scale_m,
        "stiffness_px": prior.stiffness,
        "shading": prior.shading,
    }
    margin = backend.to_host(planes.view(moves.margin)[0])
    return Estimate(
        depth, True, parameters, run.energies, np.exp(brightness) if prior.shading else None, margin
    )
