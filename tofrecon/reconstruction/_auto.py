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
from tofrecon.reconstruction import _layout as layout
from tofrecon.reconstruction._data_term import DataTerm
from tofrecon.reconstruction._images import box_mean
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction._mismatch import local_mismatch
from tofrecon.reconstruction._moves import BlockMoves
from tofrecon.reconstruction._prior import Prior, Smoother
from tofrecon.reconstruction._surface import first_surface
from tofrecon.reconstruction._wraps import choose_wraps

_OUTER_ITERATIONS, _INNER_ITERATIONS = 12, 40
# The start is noisy, so the first step takes roughness of this many ε for noise; each later one half as much.
_FIRST_LENIENCY = 3.0

# λ at each factor. A finer grid needs less per length of edge, as its pixels cannot follow the noise alone.
_STRENGTHS = {1: 1.8, 2: 0.58, 3: 0.35, 4: 0.25}
# ℓ in sensor pixels, and η.
_STIFFNESS, _SHADING = 2.7, 24.0
# ε at a reference level of a pixel's depth noise. Scene detail does not grow with the noise, so ε grows more
# slowly: by one power between captures, and by a smaller one between the pixels of a capture.
_SCALE_M, _REFERENCE_NOISE_M, _CAPTURE_POWER, _PIXEL_POWER = 0.043, 0.04, 0.8, 0.6
# More noise hides finer curvature, so ℓ grows by this power of it.
_STIFFNESS_POWER = 0.15
# c, as a multiple of a pixel's usual misfit.
_ROBUST_SCALE = 15.0
# How far texture takes a sensor pixel's amplitude from its fine pixels' brightness.
_GAIN_SPREAD = 0.15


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
    _make_robust(job, data)
    prior = _prior(job, planes)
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


def _prior(job: Job, planes: Planes) -> Prior:
    noise = job.signal.depth_noise_m
    typical = job.signal.typical(noise, _REFERENCE_NOISE_M)
    level, knob = typical / _REFERENCE_NOISE_M, job.smoothness**0.5
    scale = _SCALE_M * level**_CAPTURE_POWER / knob
    local = np.exp(_PIXEL_POWER * box_mean(np.log(np.clip(noise / typical, 0.05, 2)), 2))
    return Prior(
        planes,
        sharpness=planes.pack(job.imaging.enlarge(1 / (scale * local))),
        typical_scale_m=scale,
        strength=_STRENGTHS[job.factor] * knob,
        stiffness=_STIFFNESS * level**_STIFFNESS_POWER * job.factor,
        shading=_SHADING if job.signal.known_amplitude is None else 0.0,
    )


def _make_robust(job: Job, data: DataTerm) -> None:
    data.plane(layout.ROBUST_SCALE)[...] = job.backend.to_device(_ROBUST_SCALE * job.signal.usual_misfit)
    if job.signal.known_amplitude is None:
        # The brightness carries the amplitude from here on, and each sensor pixel keeps a gain near 1.
        data.plane(layout.AMPLITUDE)[...] = 1
        data.plane(layout.PRIOR_WEIGHT)[...] = _GAIN_SPREAD**-2
