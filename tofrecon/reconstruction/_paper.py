"""The paper's method: E(u) = Σ ‖y − K ρ(u)‖² + α TV(u), by majorization-minimization with lifting."""

import math
from typing import Any

import numpy as np

from tofrecon.optim import Majorizer, Outer, Problem, minimize
from tofrecon.optim.lifting import LiftingState, solve_lifted
from tofrecon.reconstruction import _layout as layout
from tofrecon.reconstruction._data_term import DataTerm, intervals_for
from tofrecon.reconstruction._images import masked_mean, sample_median
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction._tune import T

INTERVALS_PER_WRAP = 6
_START_M = 1.0
# α = 0.4 suits the paper's experiment, with amplitude 0.5 and noise 0.25. It scales with both.
_ALPHA_PER_AMPLITUDE_AND_NOISE = 0.4 / (0.5 * 0.25)


def paper(job: Job) -> Estimate:
    backend, signal, imaging = job.backend, job.signal, job.imaging
    # The energy is the paper's divided by unit², so that float32 suits any scale of samples.
    scale = signal.unit**2
    amplitude = _amplitude(job)
    alpha = job.alpha
    if alpha is None:
        noise = math.sqrt(2 * sample_median(signal.variance))
        alpha = _ALPHA_PER_AMPLITUDE_AND_NOISE * job.smoothness * sample_median(amplitude) * noise * scale
    present = ~np.isnan(signal.measurements)
    weights = imaging.enlarge(amplitude)[:, None]
    empty = np.broadcast_to(np.float32(0), (*present.shape[:2], *job.shape))
    data = DataTerm(backend, signal.sensor, empty, weights)
    measured, mask = (backend.to_device(a).reshape(-1, *signal.shape) for a in (np.nan_to_num(signal.measurements), present))

    def residual(z: Any) -> Any:
        return mask * (imaging(z) - measured)

    outer = Outer(lambda z: residual(z) ** 2, lambda z: imaging.adjoint(2 * residual(z)), 2 * imaging.squared_norm)
    problem = Problem(outer, data.measure, lambda u: alpha / scale * _gradient_norm(backend.xp, u))
    start = np.full(job.shape, _START_M) if job.start is None else job.start
    run = minimize(
        problem,
        backend.to_device(start.clip(*job.bounds)),
        solver=_LiftedStep(job, data, alpha / scale),
        max_iterations=T["p_outer"],
        tolerance=T["p_tol"],
        inertia=T["p_inertia"],
        patience=2,
        callback=lambda run: job.progress(run.nit, T["p_outer"]),
    )
    parameters = {"alpha": alpha, "start": "1 m" if job.start is None else "given", "stop": run.message}
    return Estimate(backend.to_host(run.x), True, parameters, scale * run.energies)


class _LiftedStep:
    """Minimizes ½ weight ‖ρ(u) − target‖² + α TV(u) globally, warm-started from the step before."""

    def __init__(self, job: Job, data: DataTerm, alpha: float) -> None:
        self._job, self._data, self._alpha = job, data, alpha
        self._intervals = intervals_for(job.signal.sensor, job.bounds, T["p_wrap"])
        self._state: LiftingState | None = None

    def __call__(self, majorizer: Majorizer) -> Any:
        self._data.field(layout.VALUE)[...] = majorizer.target
        cost = self._data.lifting_cost(self._job.bounds, self._intervals)
        weight = 2 * self._alpha / majorizer.weight
        solution = solve_lifted(cost, weight, state=self._state, tolerance=T["p_ltol"], max_iterations=T["p_its"])
        self._state = solution.state
        return solution.x


def _amplitude(job: Job) -> np.ndarray:
    """(F, H, W). The paper takes it as known; where it is not, a 3×3 mean of the phasors' length stands in."""
    known = job.signal.known_amplitude
    return masked_mean(np.abs(job.signal.phasors), 1) if known is None else known


def _gradient_norm(xp: Any, u: Any) -> Any:
    squares = xp.zeros_like(u)
    squares[:, :-1] = (u[:, 1:] - u[:, :-1]) ** 2
    squares[:-1] += (u[1:] - u[:-1]) ** 2
    return xp.sqrt(squares)
