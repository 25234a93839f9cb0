"""Removing the intervals' error from a lifted solution, for a caller that knows the exact cost."""

from typing import Any

from tofrecon.optim.lifting._layout import CURVATURE, HIGH, LOW, PULL, U
from tofrecon.optim.lifting._local import LocalProblem, edge_limits
from tofrecon.optim.lifting.convex import ConvexPenalty, LiftedPenalty
from tofrecon.optim.lifting.costs import IntervalQuadratics


class Polisher:
    """Newton steps under isotropic TV or `penalty`, on the grid and device of `cost`. Duals carry over."""

    def __init__(
        self,
        cost: IntervalQuadratics,
        weight: Any,
        bounds: tuple[float, float],
        penalty: ConvexPenalty | None = None,
    ) -> None:
        planes = self._planes = cost._planes
        self._bounds, self._spacing = bounds, cost.spacing
        tables = (
            None if penalty is None else LiftedPenalty(penalty, planes.backend, cost.spacing, cost.intervals)
        )
        self._local = LocalProblem(planes, edge_limits(planes, weight, cost.spacing, True), True, tables)

    def step(self, x: Any, curvature: Any, pull: Any, iterations: int) -> Any:
        """x + δ, for the δ within half an interval that minimizes Σ ½ curvature δ² − pull δ + R(x + δ)."""
        # The local problem counts in intervals.
        spacing, local = self._spacing, self._planes.view(self._local.variables)
        label, (near, far) = x / spacing, (bound / spacing for bound in self._bounds)
        local[U], local[CURVATURE] = label, spacing**2 * curvature
        local[PULL] = spacing * pull + local[CURVATURE] * label
        local[LOW], local[HIGH] = (label - 0.5).clip(near, far), (label + 0.5).clip(near, far)
        return (spacing * self._planes.view(self._local.solve(iterations))[0]).clip(*self._bounds)
