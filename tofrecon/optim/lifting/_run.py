"""The arrays of one lifting solve, and the kernels' launches on them."""

import math
from typing import Any

import numpy as np

from tofrecon._compute import Kernels, Planes
from tofrecon.errors import InputError
from tofrecon.optim.lifting._layout import FIELDS
from tofrecon.optim.lifting._local import LocalProblem, without_border
from tofrecon.optim.lifting.costs import IntervalQuadratics

_KERNELS = Kernels("tofrecon.optim.lifting._lifting")
_POLISH_ITERATIONS = 30
# The duals' step in units of the TV limit, and how much longer m's is. Both affect only the speed.
_STEP_RATIO, _MASS_SHARE = 4.0, 3.0
# Long dual steps find the right modes sooner; short ones settle large flat regions sooner.
_BOLD_ITERATIONS, _LAST_STEP_RATIO = 120, 0.5
_COARSEST_SIDE, _MOST_COARSE_ITERATIONS = 16, 3000
# Per pixel and interval: the state and the cost, and the coarser state while it is handed down.
BYTES_PER_CELL = 4 * (FIELDS + 3) + FIELDS + 1


class Run:
    """Labels count intervals from the lower bound."""

    def __init__(
        self, cost: IntervalQuadratics, limits: Any, isotropic: bool, is_coarse: bool = False
    ) -> None:
        self.cost, self.limits, self.isotropic, self.is_coarse = cost, limits, isotropic, is_coarse
        self.planes = cost._planes
        self.scale = float(self.planes.view(limits).mean(dtype="float64"))
        self.sums, self.carry = self.planes.zeros(2), self.planes.zeros()
        self.state: Any = None
        self.done = 0

    def begin(self, state: Any, start: Any, coarse_iterations: int) -> float:
        """Prepare the variables, and return the sum of the pixels' own minima."""
        cost, planes = self.cost, self.planes
        fields = FIELDS * cost.intervals
        if state is None and not self.is_coarse:
            needed = 4 * fields * self.carry.size
            planes.backend.require_memory(needed, "use fewer intervals or a smaller image")
        coarse = (
            self._solve_coarse(coarse_iterations) if state is None and start is None and self.scale else None
        )
        self.state = planes.zeros(fields) if state is None else state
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
        if iterations < 1 or max(self.cost.shape) < 2 * _COARSEST_SIDE:
            return None
        run = self._halved()
        # A quarter of the pixels affords three times the iterations.
        run.begin(None, None, min(3 * iterations, _MOST_COARSE_ITERATIONS))
        run.iterate(iterations)
        return run.state

    def _halved(self) -> "Run":
        height, width = self.cost.shape
        planes = Planes(self.planes.backend, ((height + 1) // 2, (width + 1) // 2))

        def pooled(fine: Any) -> Any:
            coarse = planes.zeros(fine.shape[1])
            planes.backend.launch(_KERNELS["coarsen"], planes.shape, fine.shape[1], width, fine, coarse)
            return coarse

        cost = IntervalQuadratics(self.cost.bounds, planes, pooled(self.cost._coefficients))
        return Run(cost, without_border(planes, 0.5 * pooled(self.limits)), self.isotropic, True)

    @property
    def most_variation(self) -> float:
        """No image has a higher weighted TV."""
        return 2 * self.scale * math.prod(self.cost.shape) * self.cost.intervals

    def own_minima(self) -> Any:
        """The labels that are best without TV. The variables start afresh from them."""
        labels = self.planes.zeros()
        self.state[...] = 0
        self._launch("restart", self.state, self.cost._coefficients, labels, self.sums)
        self._launch("lift", self.state, labels)
        return labels

    def best_constant(self) -> Any:
        """The labels that are best among those without any TV."""
        run, labels = self, self.planes.zeros()
        while run is self or run.cost.shape != (1, 1):
            run = run._halved()
        run.state = run.planes.zeros(self.state.shape[1])
        self.planes.view(labels)[...] = run.planes.total(run.own_minima())
        return labels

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
