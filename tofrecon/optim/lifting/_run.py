"""The arrays of one lifting solve, and the kernels' launches on them."""

import math
from types import ModuleType
from typing import Any

import numpy as np

from tofrecon._compute import Planes
from tofrecon.errors import InputError
from tofrecon.optim.lifting import _band_kernels, _lifting_kernels
from tofrecon.optim.lifting._layout import BAND_FIELDS, BANDS_FIELDS, FIELDS
from tofrecon.optim.lifting._local import LocalProblem, without_border
from tofrecon.optim.lifting.costs import IntervalQuadratics

_POLISH_ITERATIONS = 30
# The duals' step in units of the TV limit, and how much longer m's is. Both affect only the speed.
_STEP_RATIO, _MASS_SHARE = 4.0, 3.0
# Long dual steps find the right modes sooner; short ones settle large flat regions sooner.
_BOLD_ITERATIONS, _LAST_STEP_RATIO = 120, 0.5
_COARSEST_SIDE, _MOST_COARSE_ITERATIONS = 16, 3000
# A narrow band is drawn anew after so many iterations, or after as many again as were done.
_BAND_ITERATIONS = 50
# What a distant label must promise to widen the band, in TV limits. Early duals make many false promises.
_TOLL = 1.0
# Per pixel and interval: the state and the cost, and the coarser state while it is handed down.
BYTES_PER_CELL = 4 * (FIELDS + 3) + FIELDS + 1


class Run:
    """A solve under total variation. Labels count intervals from the lower bound."""

    kernels: ModuleType = _lifting_kernels
    # How many of the penalty's duals pull at one v, each counted by its step.
    stencil = 4.0
    # A coarse edge stands for four fine ones, each with half its difference and this share of its cost.
    coarse_share = 0.5

    def __init__(self, cost: IntervalQuadratics, limits: Any, isotropic: bool, narrow: bool) -> None:
        self.cost, self.limits, self.isotropic, self.narrow = cost, limits, isotropic, narrow
        self.planes = cost._planes
        self.weight = self.scale = float(self.planes.view(limits).mean(dtype="float64"))
        self.sums, self.carry = self.planes.zeros(2), self.planes.zeros()
        self.bands = self.planes.zeros(BANDS_FIELDS)
        self.state: Any = None
        self.done = self._band_drawn = 0

    @property
    def planes_needed(self) -> int:
        """The number of planes that the variables take."""
        return FIELDS * self.cost.intervals

    @property
    def variables(self) -> tuple[Any, ...]:
        """The arrays from which a later run can begin."""
        return (self.state,)

    def begin(self, variables: tuple[Any, ...] | None, start: Any, coarse_iterations: int) -> Any:
        """Prepare the variables, and return the sum of the pixels' own minima, on the device."""
        cost, planes = self.cost, self.planes
        coarse = None
        if variables is None and start is None and self.scale:
            coarse = self._solve_coarse(coarse_iterations)
        self._adopt(variables, coarse)
        labels = best = self._restart()
        if start is not None:
            start = planes.backend.to_device(start)
            if start.shape != cost.shape or not bool(planes.backend.xp.isfinite(start).all()):
                raise InputError(f"the start must be a finite image of shape {cost.shape}")
            labels = planes.pack((start - cost.bounds[0]) / cost.spacing)
        if start is not None or (variables is None and coarse is None):
            self._launch(_lifting_kernels.lift, self.state, labels)
        if self.narrow:
            self._draw_band(self.round() if start is None else labels, best)
        return planes.total_on_device(self.sums)

    def _adopt(self, variables: tuple[Any, ...] | None, coarse: Any) -> None:
        """Take over the variables of an earlier run, or those of the `coarse` run, or begin with zeros."""
        fields = FIELDS * self.cost.intervals
        self.state = self.planes.zeros(fields) if variables is None else variables[0]
        if type(self.state) is not type(self.carry) or self.state.shape != (
            len(self.carry),
            fields,
            self.carry.shape[2],
        ):
            raise InputError("this state belongs to a problem of another size or on another device")
        if coarse is not None:
            self._launch(_lifting_kernels.refine, coarse.state, self.state)

    def _restart(self) -> Any:
        """Make the cost's duals suit the penalty's duals, and return each pixel's best label given these."""
        best = self.planes.zeros()
        self._launch(
            _lifting_kernels.restart, self.state, self.cost._coefficients, *self._rest, best, self.sums
        )
        return best

    @property
    def _rest(self) -> tuple[Any, int]:
        """The force on v besides div p, and whether there is one."""
        return self.carry, 0

    def _draw_band(self, labels: Any, best: Any) -> None:
        """Confine the iteration to the intervals near `labels`, and near the pixels' `best` labels.

        This is column generation: once no pixel's best answer lies outside its band, the duals prove that
        no image outside the band is better. The toll on such answers falls to 0 as the run goes on.
        """
        launch, grid = self.planes.backend.launch, (self.cost.shape, self.cost.intervals)
        band, self._band_drawn = self.planes.zeros(BAND_FIELDS), self.done
        toll = _TOLL * self.scale * _BOLD_ITERATIONS / max(self.done, _BOLD_ITERATIONS)
        launch(_band_kernels.screen, *grid, self.state, self.cost._coefficients, labels, toll, best)
        launch(_band_kernels.enclose, *grid, labels, best, band)
        launch(_band_kernels.confine, *grid, band, self.bands, self.state)

    def _solve_coarse(self, iterations: int) -> "Run | None":
        """A finished run at half the resolution, where a change crosses a region in half the steps."""
        if iterations < 1 or max(self.cost.shape) < 2 * _COARSEST_SIDE:
            return None
        run = self._halved()
        # A quarter of the pixels affords three times the iterations.
        run.begin(None, None, min(3 * iterations, _MOST_COARSE_ITERATIONS))
        run.iterate(iterations)
        # Only the variables are handed down.
        del run.cost
        return run

    def _halved(self) -> "Run":
        height, width = self.cost.shape
        planes = Planes(self.planes.backend, ((height + 1) // 2, (width + 1) // 2))

        def pooled(fine: Any) -> Any:
            coarse = planes.zeros(fine.shape[1])
            planes.backend.launch(_lifting_kernels.coarsen, planes.shape, fine.shape[1], width, fine, coarse)
            return coarse

        cost = IntervalQuadratics(self.cost.bounds, planes, pooled(self.cost._coefficients))
        return self._like(cost, without_border(planes, self.coarse_share * pooled(self.limits)))

    def _like(self, cost: IntervalQuadratics, limits: Any) -> "Run":
        return Run(cost, limits, self.isotropic, self.narrow)

    @property
    def most_variation(self) -> float:
        """An upper bound on the penalty of any image."""
        return 2 * self.weight * math.prod(self.cost.shape) * self.cost.intervals

    def own_minima(self) -> Any:
        """The labels that are best without the penalty. The variables start afresh from them."""
        for array in self.variables:
            array[...] = 0
        labels = self._restart()
        self._launch(_lifting_kernels.lift, self.state, labels)
        return labels

    def best_constant(self) -> Any:
        """The best labels among those whose penalty is 0."""
        run, labels = self, self.planes.zeros()
        while run is self or run.cost.shape != (1, 1):
            run = run._halved()
        run._adopt(None, None)
        self.planes.view(labels)[...] = run.planes.total(run.own_minima())
        return labels

    def iterate(self, count: int) -> None:
        # The duals are of the size of the TV limits and the primals of size 1; the steps follow suit.
        if not self.scale:
            return
        dual = self.scale * max(
            _STEP_RATIO * min(1, _BOLD_ITERATIONS / (self.done + count)), _LAST_STEP_RATIO
        )
        taus = 1 / ((self.stencil + 1) * dual), 1 / ((2 * _MASS_SHARE + 1) * dual)
        arguments = self._step_arguments(self.bands, *taus, _MASS_SHARE * dual / 2, dual / 2, dual / 2)
        steps = self.kernels.primal_step, self.kernels.dual_step
        end = self.done + count
        while (left := end - self.done) > 0:
            if self.narrow and self.done > self._band_drawn:
                self._draw_band(self.round(), self._restart())
            parts = math.ceil(left / max(_BAND_ITERATIONS, self.done)) if self.narrow else 1
            self.planes.backend.alternate(*steps, left // parts, self.cost.shape, *arguments)
            self.done += left // parts

    def _step_arguments(self, bands: Any, *steps: float) -> tuple[Any, ...]:
        arrays = self.state, self.cost._coefficients, self.limits, bands, self.carry
        return self.cost.intervals, *arrays, self.isotropic, *steps

    def _sweep_duals(self) -> None:
        """A dual step of length 0 on all intervals. It projects the duals that the band has left out."""
        arguments = self._step_arguments(self.planes.zeros(BANDS_FIELDS), *[0.0] * 5)
        self.planes.backend.launch(self.kernels.dual_step, self.cost.shape, *arguments)

    def round(self) -> Any:
        labels = self.planes.zeros()
        self._launch(_lifting_kernels.round_labels, self.state, self.bands, labels)
        return labels

    def energies(self, labels: Any) -> tuple[float, float]:
        """The labels' energy with plain TV, and with lifted TV."""
        self._launch(
            _lifting_kernels.evaluate, self.cost._coefficients, self.limits, self.isotropic, labels, self.sums
        )
        return self.planes.total(self.sums, 0), self.planes.total(self.sums, 1)

    def lower_bound(self) -> float:
        """The dual energy, over all intervals whatever the band."""
        if self.narrow:
            self._sweep_duals()
        self._launch(
            _lifting_kernels.lower_bound, self.state, self.cost._coefficients, *self._rest, self.sums
        )
        return self.planes.total(self.sums)

    def polish(self, labels: Any, energy: float, negligible: float, max_iterations: int) -> tuple[Any, float]:
        """Refine the labels by ever longer and more cautious rounds of the local problem."""
        local, current, latest = self._local_problem(), labels, np.inf
        done, batch = 0, _POLISH_ITERATIONS
        while done < max_iterations:
            self._launch(_lifting_kernels.localize, self.cost._coefficients, current, local.variables)
            current = local.solve(batch, batch / _POLISH_ITERATIONS)
            done, batch = done + batch, batch * 3 // 2
            previous, latest = latest, self.energies(current)[0]
            if latest < energy:
                labels, energy = current, latest
            if abs(previous - latest) <= negligible:
                break
        return labels, energy

    def _local_problem(self) -> LocalProblem:
        return LocalProblem(self.planes, self.limits, self.isotropic)

    def _launch(self, kernel: Any, *args: Any) -> None:
        self.planes.backend.launch(kernel, self.cost.shape, self.cost.intervals, *args)
