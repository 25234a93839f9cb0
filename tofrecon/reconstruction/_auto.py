"""The default method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tofrecon._compute import Backend, Planes
from tofrecon.model import Downsampling
from tofrecon.optim import descend
from tofrecon.optim.lifting import solve_lifted
from tofrecon.reconstruction import _layout as layout
from tofrecon.reconstruction._data_term import DataTerm, intervals_for
from tofrecon.reconstruction._images import sample_median
from tofrecon.reconstruction._moves import BlockMoves
from tofrecon.reconstruction._prior import Prior, Smoother
from tofrecon.reconstruction._signal import Signal
from tofrecon.reconstruction._tune import T


@dataclass(frozen=True, eq=False)
class _Iterate:
    surface: Any
    fit: Any
    energy: float


def choose_wraps(backend, signal, bounds):
    data = DataTerm.weighted(backend, signal, model_error=T["merr"])
    cost = data.lifting_cost(bounds, intervals_for(signal.sensor, bounds, T["per_wrap"]))
    return solve_lifted(cost, T["alpha"], max_iterations=T["lits"]).x


def solve(backend: Backend, signal: Signal, bounds, factor, start=None):
    noise = sample_median(signal.depth_noise_m())
    planes = Planes(backend, (factor * signal.shape[0], factor * signal.shape[1]))
    enlarge = Downsampling(factor).enlarge
    if start is None:
        start = enlarge(choose_wraps(backend, signal, bounds))
    data = DataTerm.weighted(backend, signal, robust_scale=T["robust"])
    surface = planes.zeros(layout.SURFACE_FIELDS)
    view = planes.view(surface)
    view[layout.DEPTH] = start
    view[layout.BRIGHTNESS] = 1 if signal.known_amplitude is not None or not T["bright"] else enlarge(signal.amplitude + np.sqrt(signal.variance)*.2)
    softness = planes.zeros(4)
    soft = planes.view(softness)
    rel = noise / T["ref"]
    soft[...] = T["eps"] * noise * rel ** T["eeps"]
    if T["guide"] and signal.known_amplitude is None:
        n = signal.measurements.shape[0] * len(signal.sensor.phase_steps_rad)
        lv, var = enlarge(signal.level), enlarge(signal.variance) / n
        for e, (dy, dx) in enumerate(layout.EDGES):
            d2 = (np.roll(lv, (-dy, -dx), (0, 1)) - lv) ** 2 / (2 * var * T["gk"] ** 2)
            soft[e] *= T["gfloor"] + (T["guide"] - T["gfloor"]) / (1 + d2)
    soft[(0, 2), :, -1] = soft[1:, -1, :] = soft[3, :, 0] = 0
    prior = Prior(planes, softness, T["lam"] / noise / factor * rel ** T["elam"], T["diag"], T["stiff"] * rel ** T["estiff"])
    smoother = Smoother(prior, bounds, noise)
    moves = BlockMoves(data, prior, bounds, T["distinct"] * noise)
    model = planes.zeros(2)

    def evaluate(surface):
        fit = data.fit(surface, factor)
        return _Iterate(surface, fit, data.planes.total(fit) + prior.energy(surface))

    def step(x, k):
        data.linearize(x.surface, factor, x.fit, model)
        surface = smoother(x.surface, model, T["its"], T["len0"] * noise * T["lendecay"] ** k)
        if k >= T["mstart"] and k % T["mevery"] == 0 and k < T["outer"] - 1:
            surface = moves(surface, data.fit(surface, factor))
        return evaluate(surface)

    run = descend(step, evaluate(surface), lambda x: x.energy, max_iterations=T["outer"], patience=4, tolerance=0)
    return planes.view(run.x.surface)[0], run.energies, planes.view(moves.margin)[0], start


def auto(job):
    from tofrecon.reconstruction._job import Estimate
    d, energies, margin, _ = solve(job.backend, job.signal, job.bounds, job.factor)
    return Estimate(d, True, {}, energies, None, margin)
