"""The primal-dual driver of the lifting solver, for every back end."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tofrecon._compute.devices import use_device_of
from tofrecon.errors import InputError
from tofrecon.optim.lifting._convex_run import ConvexRun
from tofrecon.optim.lifting._local import edge_limits
from tofrecon.optim.lifting._run import BYTES_PER_CELL, Run
from tofrecon.optim.lifting.convex import ConvexPenalty, LiftedPenalty
from tofrecon.optim.lifting.costs import IntervalQuadratics

_CHECK_ITERATIONS, _PATIENCE = 50, 3


@dataclass(frozen=True, eq=False)
class LiftingState:
    """The primal and dual variables. A solve that is handed them continues from them, in place."""

    _variables: tuple[Any, ...] = field(repr=False)
    _shape: tuple[int, int] = field(repr=False)


@dataclass(frozen=True, eq=False)
class LiftingResult:
    """What `solve_lifted` found.

    Attributes:
        x: the minimizer (H, W), on the cost's device.
        fun: its energy.
        lower_bound: the dual energy. No image has a lower lifted energy.
        gap: the least lifted energy seen, minus `lower_bound`. If anisotropic, or with the penalty t², the
            gap certifies `fun`. Other isotropic penalties grow a little by lifting, and their gap stays open.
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


def lifting_bytes(pixels: int, intervals: int) -> int:
    """The device memory that a solve of this size needs under TV, its cost included."""
    return pixels * intervals * BYTES_PER_CELL


def solve_lifted(
    cost: IntervalQuadratics,
    weight: Any,
    *,
    penalty: ConvexPenalty | None = None,
    isotropic: bool = True,
    start: Any = None,
    state: LiftingState | None = None,
    tolerance: float = 1e-3,
    max_iterations: int = 2000,
    coarse_iterations: int = 40,
    narrow_band: bool = False,
    polish: bool = True,
    progress: Callable[[int, int], None] | None = None,
) -> LiftingResult:
    """Minimize Σ_x cost_x(u_x) + weight_x γ(|∇u|_x) globally, with forward differences.

    This is the sublabel-accurate relaxation of Möllenhoff et al. (CVPR 2016), written with a local stencil.
    Per pixel, w_i is the mass in the intervals from i up, and v_i the filled share of interval i:

        min_{v,w} max_{m,s,p}  Σ_i m_i (w_i − w_{i+1}) + s_i (v_i − (w_i + w_{i+1}) / 2) + ⟨p_i, ∇v_i⟩
        subject to  m_i + s_i t ≤ c_i(t) for |t| ≤ ½,   |p_i| ≤ weight × spacing.

    The iteration is Chambolle and Pock's with their diagonal preconditioner, so ‖Σ^½ K T^½‖ ≤ 1. That is for
    total variation, γ(t) = t. The module `convex` says what takes the place of the bound on p otherwise.
    The dual step starts long and shortens as the run goes on. Rounding takes the mean around the median
    label, since the plain mean would blend two modes. For a negligible weight the answer is each pixel's own
    minimum, and for an overwhelming one the best constant.

    Args:
        weight: a number or an (H, W) image. If not `isotropic`, also (2, H, W): the weights of the
            differences to the right and downwards.
        penalty: γ, by default that of total variation.
        isotropic: whether γ applies to the gradient's length, rather than to each axis apart.
        start: an image to begin at; by default `state`'s, or else the coarser grids' answer.
        state: that of an earlier result of the same size.
        tolerance: stop once the gap, or what it shrank by in each of three checks in a row, is below this
            share of the energy above the sum of the pixels' own minima.
        coarse_iterations: without a start or state, the solver first runs this many at half the
            resolution, and more on still coarser grids. That settles large regions early; 0 turns it off.
        narrow_band: iterate only on the intervals near the present labels, and near those that a sweep over
            all intervals shows to be promising. It is several times faster, and `lower_bound` still holds.
        polish: finish with a descent on each pixel's nearest quadratic, kept where it lowers the energy.
            It removes the error of rounding, and makes a quadratic cost exact for any number of intervals.
        progress: called with the iterations done and `max_iterations`.
    """
    if max_iterations < 1 or not tolerance >= 0:
        raise InputError("max_iterations must be at least 1, and the tolerance 0 or more")
    if state is not None and state._shape != cost.shape:
        raise InputError("this state belongs to a problem of another size")
    with use_device_of(cost._coefficients):
        run = _new_run(cost, weight, penalty, bool(isotropic), narrow_band)
        if state is None:
            needed = 4 * run.planes_needed * run.carry.size
            run.planes.backend.require_memory(needed, "use fewer intervals or a smaller image")
        floor = float(run.begin(None if state is None else state._variables, start, coarse_iterations))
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
        # The steps scale with the weight, and fail for a negligible or an overwhelming one. That shows in
        # an energy or a bound worse than the trivial one, and the answer is then plain.
        if not run.scale or energy - floor > run.most_variation:
            labels, bound = run.own_minima(), floor
            energy, lifted = run.energies(labels)
        elif bound < floor:
            constant, bound = run.best_constant(), floor
            if (level := run.energies(constant)[0]) < energy:
                labels, energy, lifted = constant, level, min(lifted, level)
        if polish:
            labels, energy = run.polish(labels, energy, 0.1 * tolerance * (energy - floor), max_iterations)
            lifted = lifted if isotropic else energy
        image = cost.bounds[0] + cost.spacing * cost._planes.view(labels)[0]
        gap = max(lifted - bound, 0.0)
        return LiftingResult(
            image.clip(*cost.bounds),
            energy,
            bound,
            gap,
            done,
            converged,
            LiftingState(run.variables, cost.shape),
        )


def _new_run(
    cost: IntervalQuadratics, weight: Any, penalty: ConvexPenalty | None, isotropic: bool, narrow: bool
) -> Run:
    limits = edge_limits(cost._planes, weight, cost.spacing, isotropic)
    if penalty is None:
        return Run(cost, limits, isotropic, narrow)
    tables = LiftedPenalty(penalty, cost._planes.backend, cost.spacing, cost.intervals)
    return ConvexRun(cost, limits, isotropic, narrow, tables)
