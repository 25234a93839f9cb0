"""The default method: E(u, v, b) = Σ_p c_p log(1 + χ²_p / c_p) + R(u, v, b), lowered from the lifted wraps.

Each outer iteration is one majorization-minimization step, then one sweep of block moves. All weights
follow from the capture's noise.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tofrecon._compute import Planes
from tofrecon.optim import descend
from tofrecon.reconstruction import _layout as layout
from tofrecon.reconstruction._data_term import DataTerm
from tofrecon.reconstruction._images import box_mean, sample_median
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction._moves import BlockMoves
from tofrecon.reconstruction._prior import Prior, Smoother
from tofrecon.reconstruction._tune import T
from tofrecon.reconstruction._wraps import choose_wraps


@dataclass(frozen=True, eq=False)
class _Iterate:
    surface: Any
    fit: Any
    energy: float


def auto(job: Job) -> Estimate:
    backend, factor = job.backend, job.factor
    job.progress(0, T["outer"] + 1)
    rough = choose_wraps(job) if job.start is None else job.start
    planes = Planes(backend, job.shape)
    prior, typical_scale = _prior(job, planes)
    data = _data_term(job)
    smoother, moves = Smoother(prior, job.bounds, typical_scale), BlockMoves(data, prior, job.bounds)
    model = planes.zeros(layout.MODEL_FIELDS)

    def evaluate(surface: Any) -> _Iterate:
        fit = data.fit(surface, factor)
        return _Iterate(surface, fit, data.planes.total(fit, layout.FIT_ENERGY) + prior.energy(surface))

    def step(x: _Iterate, k: int) -> _Iterate:
        job.progress(k + 1, T["outer"] + 1)
        data.linearize(x.surface, factor, x.fit, model)
        surface = smoother(
            x.surface, model, int(T["its"] * factor ** T["itsf"]), T["len0"] * T["lendecay"] ** k
        )
        if k >= T["mstart"] and k % T["mevery"] == 0 and k < T["outer"] - T["mend"]:
            surface = moves(surface, data.fit(surface, factor))
        return evaluate(surface)

    start = evaluate(_first_surface(job, planes, rough))
    run = descend(
        step, start, lambda x: x.energy, max_iterations=T["outer"], tolerance=0, patience=T["outer"]
    )
    depth, _, _, brightness = (backend.to_host(image) for image in planes.view(run.x.surface))
    parameters = {
        "smoothness": job.smoothness,
        "strength": prior.strength,
        "scale_m": typical_scale,
        "stiffness_px": prior.stiffness,
        "shading": prior.shading,
    }
    margin = backend.to_host(planes.view(moves.margin)[0])
    return Estimate(
        depth, True, parameters, run.energies, np.exp(brightness) if prior.shading else None, margin
    )


def _prior(job: Job, planes: Planes) -> tuple[Prior, float]:
    """The prior, and its typical ε."""
    noise = job.signal.depth_noise_m
    typical = sample_median(np.where(job.signal.amplitude > 0, noise, np.nan), 1.0)
    local = np.exp(T["gam"] * box_mean(np.log(np.clip(noise / typical, 0.05, 20)), 2))
    scale = T["eps"] * typical / job.smoothness**0.5
    sharpness = planes.pack(job.imaging.enlarge(1 / (scale * local)))
    strength = T["lam"] * job.smoothness**0.5 / job.factor ** T["lamf"]
    shading = T["shading"] if job.signal.known_amplitude is None else 0.0
    return Prior(planes, sharpness, strength, T["stiff"] * job.factor ** T["stifff"], float(shading)), scale


def _data_term(job: Job) -> DataTerm:
    """χ², with a robust scale that grows by what the model misses on this capture as a rule."""
    signal = job.signal
    data = DataTerm.weighted(job.backend, signal)
    data.plane(layout.ROBUST_SCALE)[...] = job.backend.to_device(T["robust"] * signal.usual_misfit)
    if signal.known_amplitude is None:
        # The brightness carries the amplitude from here on, and each sensor pixel keeps a gain near 1.
        data.plane(layout.AMPLITUDE)[...] = 1
        data.plane(layout.PRIOR_WEIGHT)[...] = T["spread"] ** -2
    return data


def _first_surface(job: Job, planes: Planes, rough: np.ndarray) -> Any:
    """Each sensor pixel as a small plane."""
    signal, factor, enlarge = job.signal, job.factor, job.imaging.enlarge
    slope_x, slope_y = enlarge(_steady_slope(rough) / factor), enlarge(_steady_slope(rough.T).T / factor)
    across_y, across_x = (np.arange(side, dtype=np.float32) % factor - (factor - 1) / 2 for side in job.shape)
    depth = (enlarge(rough) + slope_x * across_x + slope_y * across_y[:, None]).clip(*job.bounds)
    brightness = np.zeros_like(rough)
    if signal.known_amplitude is None:
        brightness = np.log(signal.amplitude + 0.2 * np.sqrt(signal.variance))
    return planes.pack(
        depth, slope_x, slope_y, enlarge(brightness.clip(-layout.MAX_BRIGHTNESS, layout.MAX_BRIGHTNESS))
    )


def _steady_slope(depth: np.ndarray) -> np.ndarray:
    """The slope along a row on which the four nearest differences agree; 0 in noise and beside jumps."""
    if depth.shape[1] < 2 or not T["slope"]:
        return np.zeros_like(depth)
    steps = np.pad(np.diff(depth, axis=1), [(0, 0), (2, 2)], mode="edge")
    nearest = [steps[:, i : i + depth.shape[1]] for i in range(4)]
    return np.maximum(np.minimum.reduce(nearest), 0) + np.minimum(np.maximum.reduce(nearest), 0)
