"""The function h, whose Bregman distance D_h measures how far ρ(u) has moved (paper, section 4.2).

Such a distance serves any G that is smooth relative to h (Bauschke, Bolte and Teboulle, 2017).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from tofrecon.errors import InputError

Array = Any  # NumPy or CuPy


@dataclass(frozen=True, eq=False)
class Geometry(ABC):
    """h(z) = Σ weight · kernel(z), with a convex kernel. `weight` is a number or broadcasts against z.

    A subclass gives the kernel and its derivative, elementwise.
    """

    weight: Array = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.weight, list | tuple):
            object.__setattr__(self, "weight", np.array(self.weight, float))
        valid = (self.weight >= 0) & (self.weight < np.inf)
        if not (valid if isinstance(valid, bool) else valid.all()):
            raise InputError("a geometry's weights are negative or not finite; give finite weights ≥ 0")

    @abstractmethod
    def kernel(self, z: Array) -> Array: ...

    @abstractmethod
    def derivative(self, z: Array) -> Array: ...

    def distance(self, z: Array, anchor: Array) -> Array:
        """The terms of D_h(z, anchor), one for each entry of z."""
        return self.weight * (self.kernel(z) - self.kernel(anchor) - self.derivative(anchor) * (z - anchor))


class Diagonal(Geometry):
    """h(z) = ½ Σ weight · z²: a step size for each entry."""

    def kernel(self, z: Array) -> Array:
        return 0.5 * z * z

    def derivative(self, z: Array) -> Array:
        return z

    def distance(self, z: Array, anchor: Array) -> Array:
        return (0.5 * self.weight) * (z - anchor) ** 2


class Euclidean(Diagonal):
    """h(z) = ½‖z‖², for a G with a Lipschitz gradient."""


class Burg(Geometry):
    """Burg's entropy h(z) = −Σ weight · log z, for the Kullback-Leibler divergence. Keeps z above 0."""

    def kernel(self, z: Array) -> Array:
        with np.errstate(divide="ignore"):
            return -np.log(np.maximum(z, 0))

    def derivative(self, z: Array) -> Array:
        return -1 / z

    def distance(self, z: Array, anchor: Array) -> Array:
        ratio = z / anchor
        with np.errstate(invalid="ignore"):
            return np.where(z > 0, self.weight * (ratio - 1 + self.kernel(ratio)), np.inf)


class Linear(Geometry):
    """A linear h, whose distance is 0: for a concave G, the method becomes iterative reweighting."""

    def kernel(self, z: Array) -> Array:
        return 0 * z

    derivative = kernel
