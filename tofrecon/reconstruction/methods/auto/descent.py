"""The default method: E(u, v, b) = Σ_p c_p log(1 + χ²_p / c_p) + R(u, v, b), lowered from the lifted wraps.

An outer iteration is one majorization-minimization step, and every few add a sweep of block moves. All
weights follow from the capture's noise. docs/methods.md explains the terms and how the constants were set.
"""

from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tofrecon._compute import Planes
from tofrecon.errors import InputError
from tofrecon.optim import OptimizeResult, descend
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.blurred_term import BlurredTerm
from tofrecon.reconstruction.kernels.data_term import DataTerm
from tofrecon.reconstruction.kernels.moves import BlockMoves
from tofrecon.reconstruction.kernels.prior import Prior, Smoother
from tofrecon.reconstruction.methods.auto import blurred
from tofrecon.reconstruction.methods.auto.local_wraps import local_depth, suits_local_wraps
from tofrecon.reconstruction.methods.auto.model_error import with_mixing_error, with_pattern_error
from tofrecon.reconstruction.methods.auto.sharpening import sharpened, without_ringing
from tofrecon.reconstruction.methods.auto.start import first_surface
from tofrecon.reconstruction.methods.auto.weights import make_robust, surface_prior
from tofrecon.reconstruction.methods.auto.wraps import choose_wraps
from tofrecon.reconstruction.methods.memory import require_blur_memory
from tofrecon.reconstruction.signal.frequencies import local_mismatch


class Schedule(NamedTuple):
    """How long a descent runs.

    Attributes:
        iterations: of the primal-dual method, in each of the `steps`.
        moves: the steps that end with a sweep of block moves.
        leniency: the start is noisy, so the first step takes roughness of this many ε for noise, and each
            later one half as much.
    """

    steps: int
    iterations: int
    moves: Container[int]
    leniency: float


# At each factor. Without upsampling, there are only outliers to mend and no blocks to split.
_SCHEDULES = {
    1: Schedule(7, 30, (1, 5), 1.0),
    2: Schedule(10, 20, range(0, 10, 2), 3.0),
    3: Schedule(10, 30, range(0, 10, 2), 3.0),
    4: Schedule(10, 30, range(0, 10, 2), 3.0),
}
_SHARPENED_SCHEDULE = Schedule(3, 15, (0, 2), 3.0)

# In sensor pixels.
_NEGLIGIBLE_BLUR_PX = 0.22
# Texture lies before the lens, so under a blur the brightness carries it, and a pixel's gain stays nearer 1.
_BLURRED_GAIN_SPREAD = 0.02
# Blurred data hold less against roughness, which the prior would otherwise gather into facets. So ε grows.
_BLURRED_SCALE = 1.5


@dataclass(frozen=True, eq=False)
class _Iterate:
    surface: Any
    fit: Any
    model: Any
    energy: float


def auto(job: Job) -> Estimate:
    check_size(job)
    if job.imaging.blur_px > _NEGLIGIBLE_BLUR_PX * job.factor:
        return _under_blur(job)
    return unblurred(job, _SCHEDULES[job.factor])


def check_size(job: Job) -> None:
    if job.factor > layout.MAX_FACTOR or job.signal.channels > layout.MAX_CHANNELS:
        raise InputError(
            f"the method 'auto' takes factors up to {layout.MAX_FACTOR} and up to {layout.MAX_CHANNELS} "
            f"measurements a pixel, not {job.factor} and {job.signal.channels}; use fewer, or another method"
        )


def unblurred(job: Job, schedule: Schedule) -> Estimate:
    rough = local_depth(job) if suits_local_wraps(job) else None
    run, prior, moves, _ = _under_block_mean(job, schedule, 1 + schedule.steps, rough)
    return _estimate(job, run, prior, moves)


def _under_blur(job: Job) -> Estimate:
    """The sharpened frame gives the wraps and finds thin things. The frame itself then places the edges."""
    require_blur_memory(job)
    job = with_pattern_error(job)
    done = 1 + _SHARPENED_SCHEDULE.steps
    total = done + blurred.STEPS
    start, _, _, rough = _under_block_mean(sharpened(job), _SHARPENED_SCHEDULE, total)
    job = with_mixing_error(job)
    data = DataTerm.weighted(job.backend, job.signal)
    _prepare(job, data, rough)
    if job.signal.known_amplitude is None:
        data.plane(layout.PRIOR_WEIGHT)[...] = _BLURRED_GAIN_SPREAD**-2
    prior = surface_prior(job, Planes(job.backend, job.shape)).widened(_BLURRED_SCALE)
    descent = blurred.BlurredDescent(job, BlurredTerm(data, job.imaging, rough), prior, done, total)
    run = descent.run(without_ringing(job, start.x.surface))
    misfit = job.backend.to_host(data.planes.view(run.x.fit.planes)[layout.FIT_MISFIT])
    return replace(_estimate(job, run, prior, descent.moves), misfit=misfit)


def _under_block_mean(
    job: Job, schedule: Schedule, total: int, rough: np.ndarray | None = None
) -> tuple[OptimizeResult[_Iterate], Prior, BlockMoves, np.ndarray]:
    """The steps are reported as the first of `total`. The last item is the wraps' `rough` depth.

    Unless that is given, it comes from lifting all pixels.
    """
    backend, factor = job.backend, job.factor
    job.progress(0, total)
    data, planes = DataTerm.weighted(backend, job.signal), Planes(backend, job.shape)
    rough = choose_wraps(job, data) if rough is None else rough
    surface = first_surface(job, planes, rough)
    _prepare(job, data, rough)
    prior = surface_prior(job, planes)
    smoother, moves = Smoother(prior, job.bounds), BlockMoves(data, prior, job.bounds)
    shared = planes.zeros(layout.MODEL_FIELDS) if factor > 1 else None

    def evaluate(surface: Any) -> _Iterate:
        fit, model = data.fit_pixels(surface) if factor == 1 else (data.fit(surface, factor), shared)
        energy = data.planes.total(fit, layout.FIT_ENERGY) + prior.energy(surface)
        return _Iterate(surface, fit, model, energy)

    anchor = None

    def step(x: _Iterate, k: int) -> _Iterate:
        nonlocal anchor
        # The brightness step would repeat itself after a discarded step, so the retry goes without.
        retry, anchor = x is anchor, x
        job.progress(k + 1, total)
        if factor > 1:
            data.linearize(x.surface, factor, x.fit, x.model)
        surface = smoother(x.surface, x.model, schedule.iterations, schedule.leniency / 2**k, shade=not retry)
        if k in schedule.moves:
            surface = moves(surface, data.fit(surface, factor))
        return evaluate(surface)

    # A discarded step is not wasted: the next one continues from its dual variables.
    run = descend(
        step, evaluate(surface), lambda x: x.energy, max_iterations=schedule.steps, patience=schedule.steps
    )
    return run, prior, moves, rough


def _prepare(job: Job, data: DataTerm, rough: np.ndarray) -> None:
    """Turn the χ² that chose the wraps into the descent's data term."""
    if job.factor > 1 and job.signal.mismatch:
        # Left in the data, a mismatch would be explained by phantom surfaces inside the blocks.
        data.correct(*local_mismatch(job.signal.sensor, job.signal.phasors, job.signal.gains, rough))
    make_robust(job, data)


def prior_parameters(job: Job, prior: Prior) -> dict[str, Any]:
    return {
        "smoothness": job.settings.smoothness,
        "strength": prior.strength,
        "scale_m": prior.typical_scale_m,
        "stiffness_px": prior.stiffness,
        "shading": prior.shading,
    }


def _estimate(job: Job, run: OptimizeResult, prior: Prior, moves: BlockMoves) -> Estimate:
    to_host, view = job.backend.to_host, prior.planes.view
    depth, _, _, brightness = (to_host(image) for image in view(run.x.surface))
    parameters, margin = prior_parameters(job, prior), to_host(view(moves.margin)[0])
    return Estimate(
        depth, True, parameters, run.energies, np.exp(brightness) if prior.shading else None, margin
    )
