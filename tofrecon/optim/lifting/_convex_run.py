"""A lifting solve under a convex penalty."""

from typing import Any

import numpy as np

from tofrecon.optim.lifting import _convex_kernels, _lifting_kernels
from tofrecon.optim.lifting._local import LocalProblem
from tofrecon.optim.lifting._run import Run
from tofrecon.optim.lifting.convex import LiftedPenalty
from tofrecon.optim.lifting.costs import IntervalQuadratics, contrast


class ConvexRun(Run):
    """A `Run` with a convex penalty's `duals`, and the `slopes` in x and y that bound the duals of g.

    An isotropic γ that grows fast is lifted as a sum over the axes, which is exact for t². The steps and
    the coarser grids suit the jump that costs as much as a pixel can gain by it.
    """

    kernels = _convex_kernels

    def __init__(
        self, cost: IntervalQuadratics, limits: Any, isotropic: bool, narrow: bool, penalty: LiftedPenalty
    ) -> None:
        super().__init__(cost, limits, isotropic and not penalty.is_separable, narrow)
        self._penalty, self._plain_isotropic = penalty, isotropic
        slope, self.coarse_share = penalty.at_value(contrast(cost) / (self.weight or 1))
        self.scale, self.stencil = self.weight * slope, penalty.stencil
        self.duals: Any = None
        self.slopes: Any = None
        self._hinge_force = self.planes.zeros(cost.intervals)

    @property
    def planes_needed(self) -> int:
        return super().planes_needed + 2 * self._penalty.pairs + self.cost.intervals

    @property
    def variables(self) -> tuple[Any, ...]:
        return self.state, self.duals, self.slopes, self._hinge_force

    @property
    def most_variation(self) -> float:
        return self._penalty.steepest * super().most_variation

    def energies(self, labels: Any) -> tuple[float, float]:
        """The labels' energy with the plain penalty, and with an upper bound of the lifted penalty."""
        planes = self.planes
        self._launch(
            _lifting_kernels.evaluate, self.cost._coefficients, planes.zeros(2), False, labels, self.sums
        )
        image, limits = planes.view(labels)[0], planes.view(self.limits)
        sizes = abs(
            np.stack(
                [np.diff(image, axis=1, append=image[:, -1:]), np.diff(image, axis=0, append=image[-1:])]
            )
        )
        if self.isotropic:
            lifted = self._weighted(self._penalty(sizes.sum(axis=0)))
        else:
            lifted = (limits * self._penalty(sizes)).sum(dtype="float64")
        plain = (
            self._weighted(self._penalty(np.sqrt((sizes * sizes).sum(axis=0))))
            if self._plain_isotropic
            else lifted
        )
        data = planes.total(self.sums)
        return data + float(plain), data + float(lifted)

    def lower_bound(self) -> float:
        bound, conjugates = super().lower_bound(), self._penalty.conjugate(self.planes.view(self.slopes))
        if self.isotropic:
            return bound - float(self._weighted(conjugates[0]))
        return bound - float((self.planes.view(self.limits) * conjugates).sum(dtype="float64"))

    def _weighted(self, terms: Any) -> Any:
        """The sum of an isotropic penalty's terms."""
        return (self.planes.view(self.limits).max(axis=0) * terms).sum(dtype="float64")

    def _adopt(self, variables: tuple[Any, ...] | None, coarse: Any) -> None:
        super()._adopt(variables, coarse)
        planes, pairs = self.planes, self._penalty.pairs
        if variables is not None and len(variables) > 1 and variables[1].shape[1] == 2 * pairs:
            self.duals, self.slopes = variables[1:3]
        else:
            self.duals, self.slopes = planes.zeros(2 * pairs), planes.zeros(2)
        if coarse is not None:
            planes.backend.launch(self.kernels.refine, planes.shape, pairs, coarse.duals, self.duals)
        self._sweep_duals()

    @property
    def _rest(self) -> tuple[Any, int]:
        return self._hinge_force, self._penalty.hinge_count

    def _like(self, cost: IntervalQuadratics, limits: Any) -> Run:
        return ConvexRun(cost, limits, self._plain_isotropic, self.narrow, self._penalty)

    def _step_arguments(self, bands: Any, *steps: float) -> tuple[Any, ...]:
        penalty = self._penalty
        variables = self.duals, penalty.pairs, self.slopes, self._hinge_force
        tables = penalty.corners, penalty.near_corners, penalty.hinges, penalty.hinge_count
        return *super()._step_arguments(bands, *steps), *variables, *tables

    def _local_problem(self) -> LocalProblem:
        return LocalProblem(self.planes, self.limits, self._plain_isotropic, self._penalty)
