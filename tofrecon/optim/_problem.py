"""The energy E(u) = G(ρ(u)) + R(u) and its majorizer."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.optim._checks import require_positive
from tofrecon.optim._geometry import Array, Burg, Diagonal, Euclidean, Geometry

Function = Callable[[Array], Any]
VaryingGeometry = Callable[[Array, int], Geometry]


def total(terms: Array) -> float:
    """The sum of a number or an array, accumulated in double precision."""
    return float(terms.sum(dtype="float64") if getattr(terms, "ndim", 0) else terms)


def float_array(values: Array) -> Array:
    """An array of floats, left on its own device and in its own precision."""
    u = values if getattr(values, "ndim", 0) else np.atleast_1d(values)
    if u.dtype.kind not in "biuf" or u.size == 0:
        raise InputError(f"u holds {u.size} values of type {u.dtype}; give an array of real numbers")
    return u if u.dtype.kind == "f" else u.astype(float)


@dataclass(frozen=True, eq=False)
class Outer:
    """The outer function G, by its `value(z)` and `gradient(z)`.

    `smoothness` is an L for which L·h − G is convex, h being the `geometry`; without one, steps are found by
    backtracking. A geometry that varies is a function `geometry(z, k)` of ρ(uᵏ) and the iteration.
    """

    value: Function
    gradient: Function
    smoothness: float | None = None
    geometry: Geometry | VaryingGeometry = field(default_factory=Euclidean)

    def __post_init__(self) -> None:
        require_positive("the smoothness L", self.smoothness)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize outer(inner(u)) + regularizer(u) within `bounds`. Calling it gives that energy.

    `inner` is ρ. `regularizer` returns R(u), as a number or as an array of terms that sum to it. `bounds` is
    (lower, upper), numbers or arrays that broadcast against u. Both only ever see arrays of u's shape.

    The built-in solvers need a separable problem: ρ(u) has u's shape, after any leading channel axes, and
    R's terms have u's shape, with each entry depending on the same entry of u alone.
    """

    outer: Outer
    inner: Function
    regularizer: Function | None = None
    bounds: tuple[Array, Array] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.outer, Outer):
            raise InputError("the outer function needs a gradient; give Outer(value, gradient, smoothness)")
        if self.bounds is None:
            return
        if len(self.bounds) != 2:
            raise InputError(f"the bounds have {len(self.bounds)} entries; give two, (lower, upper)")
        lower, upper = (np.array(b, float) if isinstance(b, list | tuple) else b for b in self.bounds)
        if not np.all(lower <= upper):
            raise InputError("the bounds are reversed or NaN; give (lower, upper) with lower ≤ upper")
        object.__setattr__(self, "bounds", (lower, upper))

    def __call__(self, u: Array) -> float:
        return Point(self, float_array(u)).energy

    def majorizer(self, anchor: Array, *, step: float | None = None) -> "Majorizer":
        """The majorizer at `anchor`, with the step size τ = `step`, by default 1/L."""
        require_positive("the step", step)
        if step is None:
            if self.outer.smoothness is None:
                raise InputError("the outer function states no smoothness L; give a step")
            step = 1 / self.outer.smoothness
        point = Point(self, float_array(anchor))
        return Majorizer(point, slope=point.slope, geometry=point.geometry(self.outer.geometry, 0), step=step)


class Point:
    """An iterate, which computes each of ρ(u), R, E and ∇G at most once."""

    def __init__(self, problem: Problem, u: Array) -> None:
        self.problem, self.u, self.z = problem, u, problem.inner(u)
        self.penalty = 0.0 if problem.regularizer is None else problem.regularizer(u)
        self.penalty_sum = total(self.penalty)

    @cached_property
    def energy(self) -> float:
        return total(self.problem.outer.value(self.z)) + self.penalty_sum

    @cached_property
    def slope(self) -> Array:
        slope = self.problem.outer.gradient(self.z)
        if np.shape(slope) != np.shape(self.z):
            raise InputError(
                f"the outer gradient has shape {np.shape(slope)}; it must match ρ(u), {np.shape(self.z)}"
            )
        return slope

    def geometry(self, choice: Geometry | VaryingGeometry, k: int) -> Geometry:
        geometry = choice if isinstance(choice, Geometry) else choice(self.z, k)
        if isinstance(geometry, Burg) and not (self.z > 0).all():
            raise InputError("Burg's entropy needs ρ(u) > 0; start there, or shift ρ")
        return geometry


@dataclass(frozen=True, eq=False)
class Majorizer:
    """The subproblem at uᵏ, as a solver receives it. Calling it at u gives

        G(ρ(uᵏ)) + ⟨slope, ρ(u) − ρ(uᵏ)⟩ + D_h(ρ(u), ρ(uᵏ)) / step + R(u),

    which equals E at the anchor uᵏ. `slope` is ∇G(ρ(uᵏ)), plus the inertial term if there is one.
    """

    _point: Point
    _: KW_ONLY
    geometry: Geometry
    step: float
    slope: Array

    @property
    def problem(self) -> Problem:
        return self._point.problem

    @property
    def anchor(self) -> Array:
        return self._point.u

    @property
    def inner_anchor(self) -> Array:
        """The inner function at the anchor, ρ(uᵏ)."""
        return self._point.z

    @cached_property
    def weight(self) -> Array:
        """The geometry's weight over the step: a number, or an array that broadcasts against ρ(u)."""
        return self.geometry.weight / self.step

    @cached_property
    def target(self) -> Array:
        """The t in ½ Σ weight · (ρ(u) − t)² + R(u) + const, the majorizer of a quadratic geometry."""
        if not isinstance(self.geometry, Diagonal):
            raise InputError("only a quadratic geometry has a target; use Euclidean or Diagonal")
        # Entries of weight 0 do not enter G, so their slope is 0 too, and they stay at the anchor.
        return self.inner_anchor - self.slope / (self.weight + (self.weight == 0))

    def data_terms(self, z: Array) -> Array:
        """The change of the majorizer without R when ρ(uᵏ) becomes z, for each entry of z."""
        anchor = self.inner_anchor
        if type(self.geometry) in (Diagonal, Euclidean):  # the same, in half the passes over memory
            change = z - anchor
            return (0.5 * self.weight * change + self.slope) * change
        return self.slope * (z - anchor) + self.geometry.distance(z, anchor) / self.step

    def data_slopes(self, z: Array) -> Array:
        """The derivatives of `data_terms`."""
        derivative = self.geometry.derivative
        return self.slope + self.weight * (derivative(z) - derivative(self.inner_anchor))

    def __call__(self, u: Array) -> float:
        return self._point.energy + self._change(Point(self.problem, float_array(u)))

    def _change(self, to: Point) -> float:
        return total(self.data_terms(to.z)) + (to.penalty_sum - self._point.penalty_sum)
