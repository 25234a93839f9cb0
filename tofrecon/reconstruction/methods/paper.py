"""The paper's method: E(u) = Σ ‖y − K ρ(u)‖² + α Σ γ(|∇u|), by majorization-minimization with lifting.

The energy is that of Geiping and Moeller (2018), who lift every majorizer over the whole range. Few pixels
change their valley from one step to the next, so the steps depart from theirs in three ways:

- Most steps are Gauss-Newton steps within each pixel's valley. The first step is lifted, and later ones at
  growing distances. The run converges only when a lifted step gains less than `_TOLERANCE`.
- Lifting iterates on a narrow band of intervals. Each lifted step first sweeps over all intervals, and adds
  the promising ones to the band.
- The inertia is 0.9, where the paper advises less than 0.5. A step that gains nothing is redone without it.
"""

import math
from typing import Any, cast

import numpy as np

from tofrecon.model._filters import masked_mean
from tofrecon.model.sensor import without_wiggling
from tofrecon.optim import Diagonal, GradientPenalty, Majorizer, Outer, Problem, minimize, total_variation
from tofrecon.optim.lifting import ConvexPenalty, LiftingState, Polisher, solve_lifted
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.data_term import DataTerm
from tofrecon.reconstruction.kernels.intervals import label_grid

# The lifting splits the shortest wrap into so many intervals.
INTERVALS_PER_WRAP = 5
# The most steps of majorization-minimization, and the relative gain in energy at which they end.
_MAX_ITERATIONS, _TOLERANCE = 40, 8e-4
# Bolder than the paper advises, which is safe because a step that gains nothing is redone without inertia.
_INERTIA = 0.9
# Primal-dual iterations: of the first lifted step, of later ones, and of a Gauss-Newton step.
_FIRST_LIFTING_ITERATIONS, _LIFTING_ITERATIONS, _POLISH_ITERATIONS = 50, 25, 40
# The lifting's iterations on coarser grids, and by how many steps the gap between liftings grows.
_COARSE_ITERATIONS, _STEPS_PER_LIFTING = 90, 6
# The constant depth from which a run starts, unless a start is given.
_START_M = 1.0
# α = 0.4 suits the paper's experiment, with amplitude 0.5 and noise 0.25. It scales with both.
_ALPHA_PER_AMPLITUDE_AND_NOISE = 0.4 / (0.5 * 0.25)
# The difference between neighbours below which the rounded penalties are quadratic.
_ROUNDING_M = 0.01
# The difference at which the quadratic penalty, at its default α, is as steep as total variation.
_QUADRATIC_PARITY_M = 0.05

_PENALTIES = {
    "tv": None,
    "quadratic": ConvexPenalty(np.square, lambda t: 2 * t),
    "huber": ConvexPenalty(
        lambda t: np.where(t < _ROUNDING_M, t * t / (2 * _ROUNDING_M), t - _ROUNDING_M / 2),
        lambda t: np.minimum(t / _ROUNDING_M, 1),
    ),
    "charbonnier": ConvexPenalty(
        lambda t: np.sqrt(t * t + _ROUNDING_M**2) - _ROUNDING_M, lambda t: t / np.sqrt(t * t + _ROUNDING_M**2)
    ),
}


def paper(job: Job) -> Estimate:
    """Minimize the paper's energy for one frame, and give the depth with the energy of each step."""
    backend, name = job.backend, job.settings.penalty
    # The energy is the paper's divided by unit², so that float32 suits any scale of samples.
    scale = job.signal.unit**2
    amplitude, penalty = _amplitude(job), _PENALTIES[name]
    alpha = _default_alpha(job, amplitude) if job.settings.alpha is None else job.settings.alpha
    regularizer = (
        total_variation(alpha / scale)
        if penalty is None
        else GradientPenalty(penalty.value, penalty.derivative, weight=alpha / scale)
    )
    data, outer = _data_term(job, amplitude), _least_squares(job)
    problem = Problem(outer, data.measure, regularizer)
    shares = cast(Diagonal, outer.geometry).weight
    # The step scales ρ in its term by the shares, so that ρ itself then needs another.
    own = _data_term(job, amplitude) if np.shape(shares) else data
    solver = _LiftedStep(job, own, shares, alpha / scale / job.imaging.squared_norm, penalty)
    start = np.full(job.shape, _START_M) if job.start is None else job.start
    # The first step leaps from the start, and would make a useless momentum.
    leap = minimize(problem, backend.to_device(start.clip(*job.bounds)), solver=solver, max_iterations=1)
    job.progress(1, _MAX_ITERATIONS)
    run = minimize(
        problem,
        leap.x,
        solver=solver,
        inertia=_INERTIA,
        max_iterations=_MAX_ITERATIONS - 1,
        tolerance=_TOLERANCE,
        callback=lambda run: job.progress(1 + run.nit, _MAX_ITERATIONS),
    )
    parameters = {
        "alpha": alpha,
        "penalty": name,
        **({"penalty_scale_m": _ROUNDING_M} if name in ("huber", "charbonnier") else {}),
        "start": "1 m" if job.start is None else "given",
        "stop": run.message,
    }
    return Estimate(
        backend.to_host(run.x), True, parameters, scale * np.append(leap.energies, run.energies[1:])
    )


def _data_term(job: Job, amplitude: np.ndarray) -> DataTerm:
    """Set up ρ at the result's resolution, without any measured values yet."""
    empty = np.broadcast_to(np.float32(0), (*job.signal.measurements.shape[:2], *job.shape))
    return DataTerm(job.backend, job.signal.sensor, empty, job.imaging.enlarge(amplitude)[:, None])


def _least_squares(job: Job) -> Outer:
    """G(z) = ‖K z − y‖² over the measurements that are present.

    Its geometry weighs an entry of z by the share of its light that they see: the paper's diagonal h.
    With equal weights, the majorizer would hold a dead pixel at its start.
    """
    signal, imaging = job.signal, job.imaging
    present = ~np.isnan(signal.measurements)
    measured, mask = (
        job.backend.to_device(a).reshape(-1, *signal.shape) for a in (signal.filled_measurements, present)
    )

    def residual(z: Any) -> Any:
        return mask * (imaging(z) - measured)

    return Outer(
        lambda z: residual(z) ** 2,
        lambda z: imaging.adjoint(2 * residual(z)),
        2 * imaging.squared_norm,
        Diagonal(1.0 if present.all() else imaging.adjoint(mask) / imaging.squared_norm),
    )


class _LiftedStep:
    """Minimizes Σ shares · (ρ(u) − target)² + weight Σ γ(|∇u|), warm-started from the step before.

    Few pixels change their valley from one step to the next, so most steps only descend within it. Lifting
    looks at all valleys in the first step, ever more rarely after that, and in any step that `minimize`
    redoes because it gained nothing. The run can therefore converge only on a lifted step.
    """

    def __init__(
        self, job: Job, data: DataTerm, shares: Any, weight: float, penalty: ConvexPenalty | None
    ) -> None:
        self._job, self._data, self._weight, self._penalty = job, data, weight, penalty
        self._roots = shares**0.5
        self._data.field(layout.WEIGHT)[...] *= self._roots
        self._grid = label_grid(job.signal.sensor, job.bounds, INTERVALS_PER_WRAP)
        self._state: LiftingState | None = None
        self._anchor: Any = None
        self._local_steps = self._liftings = 0

    def __call__(self, majorizer: Majorizer) -> Any:
        self._data.field(layout.VALUE)[...] = self._roots * majorizer.target
        is_redone, self._anchor = majorizer.anchor is self._anchor, majorizer.anchor
        self._local_steps += 1
        if not is_redone and self._local_steps < self._liftings * _STEPS_PER_LIFTING:
            return self._descend(majorizer.anchor)
        self._local_steps, self._liftings = 0, self._liftings + 1
        # A lifting that is still moving a region may round badly, and that must not end the run.
        nearby = [self._descend(majorizer.anchor)] if is_redone else []
        # The first of two Gauss-Newton steps removes the error of the intervals' parabolas.
        lifted = self._descend(self._descend(self._lift()))
        return min(lifted, *nearby, key=majorizer) if nearby else lifted

    def _lift(self) -> Any:
        cost = self._data.lifting_cost(*self._grid)
        if self._state is None:
            self._polisher = Polisher(cost, self._weight, self._job.bounds, self._penalty)
        solution = solve_lifted(
            cost,
            self._weight,
            penalty=self._penalty,
            state=self._state,
            max_iterations=_FIRST_LIFTING_ITERATIONS if self._state is None else _LIFTING_ITERATIONS,
            coarse_iterations=_COARSE_ITERATIONS,
            narrow_band=True,
            polish=False,
        )
        self._state = solution.state
        return solution.x

    def _descend(self, depth: Any) -> Any:
        """A Gauss-Newton step on the exact ρ."""
        model = self._data.planes.view(self._data.local_model(depth))
        return self._polisher.step(
            depth, model[layout.DEPTH_CURVATURE], model[layout.DEPTH_PULL], _POLISH_ITERATIONS
        )


def _default_alpha(job: Job, amplitude: np.ndarray) -> float:
    signal, settings = job.signal, job.settings
    noise = math.sqrt(2 * signal.typical(signal.variance))
    alpha = (
        _ALPHA_PER_AMPLITUDE_AND_NOISE
        * settings.smoothness
        * signal.typical(amplitude)
        * noise
        * signal.unit**2
    )
    return alpha / (2 * _QUADRATIC_PARITY_M) if settings.penalty == "quadratic" else alpha


def _amplitude(job: Job) -> np.ndarray:
    """Give the amplitude (F, H, W): the stored one, as in the paper, or else the phasors' 3×3 mean length."""
    known = job.signal.known_amplitude
    return (
        masked_mean(np.abs(without_wiggling(job.signal.sensor, job.signal.phasors)), 1)
        if known is None
        else known
    )
