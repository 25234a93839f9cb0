"""The primal-dual driver of the lifting solver, for every back end."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tofrecon._compute import Kernels, Planes
from tofrecon._compute.devices import use_device_of
from tofrecon.errors import InputError
from tofrecon.optim.lifting._layout import FIELDS
from tofrecon.optim.lifting._local import LocalProblem, edge_limits, without_border
from tofrecon.optim.lifting.costs import IntervalQuadratics

_KERNELS = Kernels("tofrecon.optim.lifting._lifting")
_POLISH_ITERATIONS = 30
_PATIENCE = 3
# The duals' step in units of the TV limit, and how much longer m's is. Both affect only the speed.
_STEP_RATIO, _MASS_SHARE = 4.0, 3.0
# Long dual steps find the right modes sooner; short ones settle large flat regions sooner.
_BOLD_ITERATIONS, _LAST_STEP_RATIO = 120, 0.5
_CHECK_ITERATIONS, _COARSEST_SIDE, _MOST_COARSE_ITERATIONS = 50, 16, 3000
# Per pixel and interval: the state and the cost, and the coarser state while it is handed down.
BYTES_PER_CELL = 4 * (FIELDS + 3) + FIELDS + 1


@dataclass(frozen=True, eq=False)
class LiftingState:
    """The primal and dual variables. A solve that is handed them continues from them, in place."""

    _variables: Any = field(repr=False)


@dataclass(frozen=True, eq=False)
class LiftingResult:
    """What `solve_lifted` found.

    Attributes:
        x: the minimizer (H, W), on the cost's device.
        fun: its energy.
        lower_bound: the dual energy. No image has a lower lifted energy.
        gap: the least lifted energy seen, minus `lower_bound`. Lifted and plain TV are equal if anisotropic,
            so there the gap certifies `fun`. Isotropic TV grows a little by lifting, and its gap stays open.
        nit: the primal-dual iterations run.
        success: whether the tolerance was met, rather than the iteration limit.
        state: for a warm start.
    """

    x: Any
    fun: float
    lower_bound: float
    gap: float
    nit: int
    success: bool
    state: LiftingState


def solve_lifted(
    cost: IntervalQuadratics,
    weight: Any,
    *,
    isotropic: bool = True,
    start: Any = None,
    state: LiftingState | None = None,
    tolerance: float = 1e-3,
    max_iterations: int = 2000,
    coarse_iterations: int = 40,
    polish: bool = True,
    progress: Callable[[int, int], None] | None = None,
) -> LiftingResult:
    """Minimize Σ_x cost_x(u_x) + weight_x |∇u|_x globally, with forward differences.

    This is the sublabel-accurate relaxation of Möllenhoff et al. (CVPR 2016), written with a local stencil.
    Per pixel, w_i is the mass in the intervals from i up, and v_i the filled share of interval i:

        min_{v,w} max_{m,s,p}  Σ_i m_i (w_i − w_{i+1}) + s_i (v_i − (w_i + w_{i+1}) / 2) + ⟨p_i, ∇v_i⟩
        subject to  m_i + s_i t ≤ c_i(t) for |t| ≤ ½,   |p_i| ≤ weight × spacing.

    The iteration is Chambolle and Pock's with their diagonal preconditioner, so ‖Σ^½ K T^½‖ ≤ 1.

    Args:
        weight: a number or an (H, W) image. Anisotropic TV also takes (2, H, W): the weights of the
            differences to the right and downwards.
        start: an image to begin at; by default `state`'s, or else the coarser grids' answer.
        state: that of an earlier result of the same size.
        tolerance: stop once the gap, or what it shrank by in each of three checks in a row, is below this
            share of the energy above the sum of the pixels' own minima.
        coarse_iterations: without a start or state, the solver first runs this many at half the
            resolution, and more on still coarser grids. That settles large regions early; 0 turns it off.
        polish: finish with a descent on each pixel's nearest quadratic, kept where it lowers the energy.
            It removes the error of rounding, and makes ROF exact for any number of intervals.
        progress: called with the iterations done and `max_iterations`.
    """
    if max_iterations < 1 or not tolerance >= 0:
        raise InputError("max_iterations must be at least 1, and the tolerance 0 or more")
    with use_device_of(cost._coefficients):
        run = _Run(cost, edge_limits(cost._planes, weight, cost.spacing, isotropic), bool(isotropic))
        floor = run.begin(state, start, coarse_iterations)
        labels, energy, lifted, bound = None, np.inf, np.inf, -np.inf
        done, stalls, converged = 0, 0, False
        while done < max_iterations and not converged:
            # Checks thin out, so that a slow tail is not taken for a standstill.
            batch = min(max(_CHECK_ITERATIONS, done // 4), max_iterations - done)
            run.iterate(batch)
            done += batch
            previous_gap, rounded = lifted - bound, run.round()
            rounded_energy, rounded_lifted = run.energies(rounded)
            if rounded_energy < energy or labels is None:
                labels, energy = rounded, rounded_energy
            lifted, bound = min(lifted, rounded_lifted), max(bound, run.lower_bound())
            gap, allowed = lifted - bound, tolerance * (energy - floor)
            stalls = stalls + 1 if previous_gap - gap <= allowed else 0
            converged = gap <= allowed or stalls == _PATIENCE
            if progress:
                progress(done, max_iterations)
        if polish:
            labels, energy = run.polish(labels, energy, 0.1 * tolerance * (energy - floor), max_iterations)
            lifted = lifted if isotropic else energy
        image = cost.bounds[0] + cost.spacing * cost._planes.view(labels)[0]
        gap = max(lifted - bound, 0.0)
        return LiftingResult(
            image.clip(*cost.bounds), energy, bound, gap, done, converged, LiftingState(run.state)
        )


class _Run:
    """The arrays of one solve. Labels count intervals from the lower bound."""

    def __init__(self, cost: IntervalQuadratics, limits: Any, isotropic: bool) -> None:
        self.cost, self.limits, self.isotropic = cost, limits, isotropic
        self.planes = cost._planes
        self.scale = float(self.planes.view(limits).mean(dtype="float64"))
        self.sums, self.carry = self.planes.zeros(2), self.planes.zeros()
        self.state: Any = None
        self.done = 0

    def begin(self, state: LiftingState | None, start: Any, coarse_iterations: int) -> float:
        """Prepare the variables, and return the sum of the pixels' own minima."""
        cost, planes = self.cost, self.planes
        fields = FIELDS * cost.intervals
        if state is None:
            needed = 4 * fields * self.carry.size
            planes.backend.require_memory(needed, "use fewer intervals or a smaller image")
        coarse = (
            self._solve_coarse(coarse_iterations) if state is None and start is None and self.scale else None
        )
        self.state = planes.zeros(fields) if state is None else state._variables
        if type(self.state) is not type(self.carry) or self.state.shape != (
            len(self.carry),
            fields,
            self.carry.shape[2],
        ):
            raise InputError("this state belongs to a problem of another size or on another device")
        if coarse is not None:
            self._launch("refine", coarse, self.state)
        labels = planes.zeros()
        self._launch("restart", self.state, cost._coefficients, labels, self.sums)
        if start is not None:
            start = planes.backend.to_device(start)
            if start.shape != cost.shape or not bool(planes.backend.xp.isfinite(start).all()):
                raise InputError(f"the start must be a finite image of shape {cost.shape}")
            labels = planes.pack((start - cost.bounds[0]) / cost.spacing)
        if start is not None or (state is None and coarse is None):
            self._launch("lift", self.state, labels)
        return planes.total(self.sums)

    def _solve_coarse(self, iterations: int) -> Any:
        """The state of the problem at half the resolution, where news crosses a region in half the steps."""
        height, width = self.cost.shape
        if iterations < 1 or max(height, width) < 2 * _COARSEST_SIDE:
            return None
        planes = Planes(self.planes.backend, ((height + 1) // 2, (width + 1) // 2))

        def pooled(fine: Any) -> Any:
            coarse = planes.zeros(fine.shape[1])
            planes.backend.launch(_KERNELS["coarsen"], planes.shape, fine.shape[1], width, fine, coarse)
            return coarse

        cost = IntervalQuadratics(self.cost.bounds, planes, pooled(self.cost._coefficients))
        run = _Run(cost, without_border(planes, 0.5 * pooled(self.limits)), self.isotropic)
        # A quarter of the pixels affords three times the iterations.
        run.begin(None, None, min(3 * iterations, _MOST_COARSE_ITERATIONS))
        run.iterate(iterations)
        return run.state

    def iterate(self, count: int) -> None:
        # The duals are of the size of the TV limits and the primals of size 1; the steps follow suit.
        if not self.scale:
            return
        self.done += count
        dual = self.scale * max(_STEP_RATIO * min(1, _BOLD_ITERATIONS / self.done), _LAST_STEP_RATIO)
        steps = 1 / (5 * dual), 1 / ((2 * _MASS_SHARE + 1) * dual), _MASS_SHARE * dual / 2, dual / 2, dual / 2
        arrays = self.state, self.cost._coefficients, self.limits, self.carry
        self._alternate(
            "primal_step", "dual_step", count, self.cost.intervals, *arrays, self.isotropic, *steps
        )

    def round(self) -> Any:
        labels = self.planes.zeros()
        self._launch("round_labels", self.state, labels)
        return labels

    def energies(self, labels: Any) -> tuple[float, float]:
        """With plain and with lifted TV."""
        self._launch("evaluate", self.cost._coefficients, self.limits, self.isotropic, labels, self.sums)
        return self.planes.total(self.sums, 0), self.planes.total(self.sums, 1)

    def lower_bound(self) -> float:
        self._launch("lower_bound", self.state, self.cost._coefficients, self.sums)
        return self.planes.total(self.sums)

    def polish(self, labels: Any, energy: float, negligible: float, max_iterations: int) -> tuple[Any, float]:
        """Rounds of the local problem, each longer and more cautious, until they change little."""
        local, current, latest = LocalProblem(self.planes, self.limits, self.isotropic), labels, np.inf
        done, batch = 0, _POLISH_ITERATIONS
        while done < max_iterations:
            self._launch("localize", self.cost._coefficients, current, local.variables)
            current = local.solve(batch, batch / _POLISH_ITERATIONS)
            done, batch = done + batch, batch * 3 // 2
            previous, latest = latest, self.energies(current)[0]
            if latest < energy:
                labels, energy = current, latest
            if abs(previous - latest) <= negligible:
                break
        return labels, energy

    def _launch(self, name: str, *args: Any) -> None:
        self.planes.backend.launch(_KERNELS[name], self.cost.shape, self.cost.intervals, *args)

    def _alternate(self, first: str, second: str, count: int, *args: Any) -> None:
        self.planes.backend.alternate(_KERNELS[first], _KERNELS[second], count, self.cost.shape, *args)
