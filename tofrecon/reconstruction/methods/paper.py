"""The paper's method: E(u) = Σ ‖y − K ρ(u)‖² + α TV(u), by majorization-minimization with lifting."""

import math
from typing import Any

import numpy as np

from tofrecon.model._filters import masked_mean
from tofrecon.model.sensor import straightened
from tofrecon.optim import Majorizer, Outer, Problem, minimize, total_variation
from tofrecon.optim.lifting import LiftingState, Polisher, solve_lifted
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.data_term import DataTerm
from tofrecon.reconstruction.kernels.intervals import label_grid

INTERVALS_PER_WRAP = 5
_MAX_ITERATIONS, _TOLERANCE = 30, 1e-3
_FIRST_LIFTING_ITERATIONS, _LIFTING_ITERATIONS, _POLISH_ITERATIONS = 120, 40, 40
_START_M = 1.0
# α = 0.4 suits the paper's experiment, with amplitude 0.5 and noise 0.25. It scales with both.
_ALPHA_PER_AMPLITUDE_AND_NOISE = 0.4 / (0.5 * 0.25)


def paper(job: Job) -> Estimate:
    backend, signal, imaging = job.backend, job.signal, job.imaging
    # The energy is the paper's divided by unit², so that float32 suits any scale of samples.
    scale = signal.unit**2
    amplitude = _amplitude(job)
    alpha = job.settings.alpha
    if alpha is None:
        noise = math.sqrt(2 * signal.typical(signal.variance))
        alpha = (
            _ALPHA_PER_AMPLITUDE_AND_NOISE
            * job.settings.smoothness
            * signal.typical(amplitude)
            * noise
            * scale
        )
    present = ~np.isnan(signal.measurements)
    weights = imaging.enlarge(amplitude)[:, None]
    empty = np.broadcast_to(np.float32(0), (*present.shape[:2], *job.shape))
    data = DataTerm(backend, signal.sensor, empty, weights)
    measured, mask = (
        backend.to_device(a).reshape(-1, *signal.shape) for a in (signal.filled_measurements, present)
    )

    def residual(z: Any) -> Any:
        return mask * (imaging(z) - measured)

    outer = Outer(
        lambda z: residual(z) ** 2, lambda z: imaging.adjoint(2 * residual(z)), 2 * imaging.squared_norm
    )
    problem = Problem(outer, data.measure, total_variation(alpha / scale))
    start = np.full(job.shape, _START_M) if job.start is None else job.start
    run = minimize(
        problem,
        backend.to_device(start.clip(*job.bounds)),
        solver=_LiftedStep(job, data, alpha / scale / imaging.squared_norm),
        max_iterations=_MAX_ITERATIONS,
        tolerance=_TOLERANCE,
        patience=2,
        callback=lambda run: job.progress(run.nit, _MAX_ITERATIONS),
    )
    parameters = {"alpha": alpha, "start": "1 m" if job.start is None else "given", "stop": run.message}
    return Estimate(backend.to_host(run.x), True, parameters, scale * run.energies)


class _LiftedStep:
    """Minimizes ½ weight ‖ρ(u) − target‖² + α TV(u) globally, warm-started from the step before."""

    def __init__(self, job: Job, data: DataTerm, weight: float) -> None:
        self._job, self._data, self._weight = job, data, weight
        self._grid = label_grid(job.signal.sensor, job.bounds, INTERVALS_PER_WRAP)
        self._state: LiftingState | None = None
        self._polisher: Polisher | None = None

    def __call__(self, majorizer: Majorizer) -> Any:
        self._data.field(layout.VALUE)[...] = majorizer.target
        cost = self._data.lifting_cost(*self._grid)
        iterations = _FIRST_LIFTING_ITERATIONS if self._state is None else _LIFTING_ITERATIONS
        solution = solve_lifted(
            cost, self._weight, state=self._state, max_iterations=iterations, polish=False
        )
        self._state = solution.state
        self._polisher = self._polisher or Polisher(cost, self._weight, self._job.bounds)
        depth = solution.x
        # Gauss-Newton steps on the exact ρ remove the error of the intervals' parabolas.
        for _ in range(2):
            model = self._data.planes.view(self._data.local_model(depth))
            curvature, pull = model[layout.DEPTH_CURVATURE], model[layout.DEPTH_PULL]
            depth = self._polisher.step(depth, curvature, pull, _POLISH_ITERATIONS)
        return depth


def _amplitude(job: Job) -> np.ndarray:
    """(F, H, W). The paper takes it as known; otherwise a 3×3 mean of the phasors' length stands in."""
    known = job.signal.known_amplitude
    return (
        masked_mean(np.abs(straightened(job.signal.sensor, job.signal.phasors)), 1)
        if known is None
        else known
    )
