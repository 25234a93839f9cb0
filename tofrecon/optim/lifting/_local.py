"""The convex problem near a lifted solution: a quadratic per pixel plus the penalty."""

import math
from typing import Any

import numpy as np

from tofrecon._compute import Planes
from tofrecon.errors import InputError
from tofrecon.optim.lifting import _convex_kernels, _local_kernels
from tofrecon.optim.lifting._layout import CURVATURE, LOCAL_FIELDS, U
from tofrecon.optim.lifting.convex import LiftedPenalty


class LocalProblem:
    """Solves min Σ ½ curvature u² − pull u + TV(u) with low ≤ u ≤ high, as in Chambolle and Pock (2011).

    A convex `penalty` takes the place of TV.
    The caller fills `variables`, and may do so again between solves; the duals carry over.
    """

    def __init__(
        self, planes: Planes, limits: Any, isotropic: bool, penalty: LiftedPenalty | None = None
    ) -> None:
        self._planes, self._limits, self._isotropic = planes, limits, isotropic
        self._kernels = _local_kernels if penalty is None else _convex_kernels
        self._tables = () if penalty is None else (penalty.corners, len(penalty.corners))
        self._weight = planes.total(limits) * (1 if penalty is None else penalty.near_slope)
        self.variables = planes.zeros(LOCAL_FIELDS)

    def solve(self, iterations: int, caution: float = 1.0) -> Any:
        """Iterate, and return a plane of the new u. The primal step suits the mean curvature / `caution`."""
        planes = self._planes
        stiffness = 2.5 * planes.total(self.variables, CURVATURE) + 0.5 * self._weight
        dual = caution * max(stiffness / math.prod(planes.shape), 1e-20)
        arguments = self.variables, self._limits, self._isotropic, 1 / (4 * dual), dual / 2
        steps = self._kernels.local_primal, self._kernels.local_dual
        planes.backend.alternate(*steps, iterations, planes.shape, *arguments, *self._tables)
        return self.variables[:, U : U + 1].copy()


def edge_limits(planes: Planes, weight: Any, spacing: float, isotropic: bool) -> Any:
    """The bounds on p for the edges to the right and downwards."""
    # A weight on the host is checked there, so that a GPU need not be waited for.
    weight = weight if hasattr(weight, "__cuda_array_interface__") else np.asarray(weight, np.float32)
    shapes = [planes.shape] if isotropic else [planes.shape, (2, *planes.shape)]
    if weight.size != 1 and weight.shape not in shapes:
        raise InputError(
            f"the weight has shape {weight.shape}; give a number or {' or '.join(map(str, shapes))}"
        )
    if not (weight.min() >= 0) & (weight.max() < math.inf):
        raise InputError("the weight must be finite and not negative")
    limits = planes.zeros(2)
    planes.view(limits)[...] = spacing * planes.backend.to_device(weight)
    return without_border(planes, limits)


def without_border(planes: Planes, limits: Any) -> Any:
    """`limits`, with 0 written for the edges that leave the image."""
    view = planes.view(limits)
    view[0, :, -1] = view[1, -1, :] = 0
    return limits
