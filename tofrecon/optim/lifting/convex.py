"""Convex penalties of the gradient, and the form in which they are lifted.

Let the ends x and x′ of an edge differ by t intervals. For every whole number s,

    Σᵢ |vᵢ(x′) − vᵢ(x)| = t    and    Σᵢ (vᵢ₊ₛ(x′) − vᵢ(x))₊ + (vᵢ₊ₛ(x) − vᵢ(x′))₊ = (t − s)₊.

Both sums are convex in v, and both identities hold between the labels too. So γ is split as

    γ(t) ≈ g(t) + Σⱼ riseⱼ · (t − shiftⱼ)₊,

where g is γ up to a point of the first interval, and its tangent from there. g keeps small differences exact.
The hinges, which make the relaxation tight for jumps, are the arcs across levels in Ishikawa's graph (2003).
Each one turns the polyline into a later tangent of γ. It therefore stays below γ, and its dual bounds the
true energy. It falls short by at most ½ γ″ times an interval squared, or by about `_VALUE_ERROR` of γ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tofrecon._compute import Backend
from tofrecon.errors import InputError
from tofrecon.optim.lifting._layout import RISE, SHIFT

# Shares of γ and of γ′. A wrong value can tip a close choice of valley; a wrong slope costs only its square.
_VALUE_ERROR, _SLOPE_ERROR = 0.01, 0.005
_SAMPLES_PER_INTERVAL, _LEAST_SIZE = 64, 1e-4
_ROUNDING = 1e-6
# The sum of the hinges' dual steps, relative to that of g. It affects only the speed.
_HINGE_PACE = 0.25


@dataclass(frozen=True, eq=False)
class ConvexPenalty:
    """A convex γ of the gradient's size that does not decrease, by its `value` γ and its `derivative` γ′.

    Both work elementwise, on arrays of the cost's device. γ may have corners, also at 0. Energies
    leave out γ(0).
    """

    value: Callable[[Any], Any]
    derivative: Callable[[Any], Any]


class LiftedPenalty:
    """The tables that the kernels read, for `count` intervals of width `spacing`.

    Sizes are in intervals, and values in units of `spacing`, as TV's limits are.

    Attributes:
        corners: the polyline through γ′, over all sizes. The first `near_corners` of them make g′.
        hinges: their shifts and rises, and their dual steps relative to that of g.
        near_slope: the largest g′.
        stencil: how many duals pull at one v, each counted by its step.
        pairs: how many duals, each with an x and a y part, a pixel has.
        is_separable: whether γ(|∇u|) is nearer to a sum over the axes than it is to TV.
    """

    def __init__(self, penalty: ConvexPenalty, backend: Backend, spacing: float, count: int) -> None:
        self._penalty, self._backend, self._spacing = penalty, backend, spacing
        # A gradient's size reaches √2 times the range.
        even = np.arange(int(np.sqrt(2) * count * _SAMPLES_PER_INTERVAL) + 1) / _SAMPLES_PER_INTERVAL
        sizes = np.unique(np.concatenate([np.geomspace(_LEAST_SIZE, 1, 300), even]))
        values, slopes = self._sample(sizes)
        self._samples, self.steepest = (sizes, values, slopes), float(slopes[-1])

        touch = _last_exact(sizes, values, slopes)
        self.near_slope = float(slopes[touch])
        near = _corners(sizes[: touch + 1], slopes[: touch + 1])
        corners = np.concatenate([near, touch + _corners(sizes[touch:], slopes[touch:])[1:]])
        # The polyline starts at the origin, and so rises upright where γ has a corner at 0.
        origin = np.zeros((int(slopes[0] > 0), 2))
        self.corners = backend.to_device(np.vstack([origin, np.column_stack([sizes, slopes])[corners]]))
        self.near_corners = len(origin) + len(near)
        self._conjugate = [backend.to_device(a[: touch + 1]) for a in (slopes, sizes * slopes - values)]

        hinges = _hinges(sizes, values, slopes, touch, count)
        self.hinge_count = len(hinges)
        self.pairs = count + 2 * int(np.sum(count - hinges[:, SHIFT]))
        paces = hinges[:, RISE] / hinges[:, SHIFT]
        paces *= _HINGE_PACE / (paces.sum() or 1)
        self.stencil = 4 + 8 * float(paces.sum())
        # A kernel takes no empty array.
        self.hinges = backend.to_device(np.vstack([np.column_stack([hinges, paces]), np.zeros(3)]))
        axial, diagonal = np.interp([count / 2, count / np.sqrt(2)], sizes, values)
        self.is_separable = bool(diagonal > (1 + np.sqrt(0.5)) * axial)

    def __call__(self, sizes: Any) -> Any:
        """The penalty γ − γ(0) at these sizes of the gradient."""
        return (self._penalty.value(self._spacing * sizes) - self._origin) / self._spacing

    def conjugate(self, slopes: Any) -> Any:
        """The convex conjugate g* at these slopes."""
        return np.interp(slopes, *self._conjugate)

    def at_value(self, value: float) -> tuple[float, float]:
        """γ′(t) and γ(t / 2) / γ(t), at the size t where γ reaches `value`. For TV they are 1 and ½."""
        sizes, values, slopes = self._samples
        index = min(int(np.searchsorted(values, max(value, 0), "right")), len(sizes) - 1)
        half = np.interp(sizes[index] / 2, sizes, values)
        return float(slopes[index]), float(half / values[index]) if half else 0.5

    def _sample(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values γ − γ(0) and the slopes γ′ at these sizes, checked to be finite and convex."""
        backend, points = self._backend, self._backend.xp.asarray(sizes)
        with np.errstate(all="ignore"):
            self._origin = float(self._penalty.value(points[:1]).sum())
            values = backend.to_host(self(points))
            slopes = backend.to_host(self._penalty.derivative(self._spacing * points)) + np.zeros(sizes.shape)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all() and slopes.min() >= 0):
            raise InputError("γ and γ′ must be finite, and γ′ not negative, up to √2 times the label range")
        if (np.maximum.accumulate(slopes) - slopes > _ROUNDING * slopes.max()).any():
            raise InputError("this γ′ falls, so γ is not convex; `tofrecon.optim.minimize` takes any γ")
        slopes = np.maximum.accumulate(slopes)
        least, most = (np.append(0, np.cumsum(np.diff(sizes) * side)) for side in (slopes[:-1], slopes[1:]))
        slack = _VALUE_ERROR * most[-1] + _ROUNDING * abs(self._origin) / self._spacing
        if (abs(values - (least + most) / 2) > (most - least) / 2 + slack).any():
            raise InputError("γ′ is not the derivative of γ; check both functions")
        return values, slopes


def _last_exact(sizes: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> int:
    """The sample at which g leaves γ. A parabola's errors are least from the first interval's middle."""
    middle, end = np.searchsorted(sizes, [0.5, 1])
    # If γ is all but straight after the first interval, g can stand for all of it.
    straight = (1 - _VALUE_ERROR) * slopes[-1] <= slopes[end]
    return int(end if straight else middle)


def _corners(sizes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The samples that a polyline needs to follow γ′, by splitting it where it errs most."""
    allowed = _SLOPE_ERROR * (slopes + _SLOPE_ERROR * slopes[-1]) + 1e-30
    kept = np.array([0, len(sizes) - 1])
    while (error := abs(np.interp(sizes, sizes[kept], slopes[kept]) - slopes) / allowed).max() > 1:
        kept = np.union1d(kept, error.argmax())
    return kept


def _hinges(sizes: np.ndarray, values: np.ndarray, slopes: np.ndarray, touch: int, count: int) -> np.ndarray:
    """A row of shift and rise for each hinge that the polyline needs to stay near γ."""
    slope, hinges = slopes[touch], []
    height = values[touch] + slope * (1 - sizes[touch])
    for shift in range(1, count):
        later = sizes > shift
        tangent = ((values[later] - height) / (sizes[later] - shift)).min()
        if tangent > slope and height + slope < (1 - _VALUE_ERROR) * np.interp(shift + 1, sizes, values):
            hinges.append((shift, tangent - slope))
            slope = tangent
        height += slope
    return np.reshape(hinges, (-1, 2))
