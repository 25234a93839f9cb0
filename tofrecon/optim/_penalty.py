"""Regularizers that penalize the gradient of a signal or an image (section 4.3)."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from tofrecon.errors import InputError


@dataclass(frozen=True, eq=False)
class GradientPenalty:
    """R(u) = Σ weight · γ(|∇u|), by forward differences that are 0 at the border. A call gives the terms.

    `value` is γ, which must not decrease, and `derivative` is γ′, which must be finite at 0. Both work
    elementwise. `weight` is a number or has u's shape. If not `isotropic`, γ applies to each axis apart.
    """

    value: Callable[[np.ndarray], np.ndarray]
    derivative: Callable[[np.ndarray], np.ndarray]
    _: KW_ONLY
    weight: float | np.ndarray = 1.0
    isotropic: bool = True

    def __post_init__(self) -> None:
        if not (np.isfinite(self.weight).all() and np.min(self.weight) >= 0):
            raise InputError("the penalty's weight is negative or not finite; give finite weights ≥ 0")

    def __call__(self, u: np.ndarray) -> np.ndarray:
        if np.shape(self.weight) not in ((), u.shape):
            raise InputError(f"the penalty's weight has shape {np.shape(self.weight)}; u has {u.shape}")
        return self.weight * self.value(self.magnitudes(u)).sum(axis=0)

    def magnitudes(self, u: np.ndarray) -> np.ndarray:
        """γ's arguments: (1, *u.shape) if isotropic, else one array for each axis."""
        steps = _differences(u)
        return np.sqrt((steps * steps).sum(axis=0, keepdims=True)) if self.isotropic else abs(steps)

    def gradient(self, u: np.ndarray) -> np.ndarray:
        """∇R, or a subgradient where γ has a corner at 0."""
        size = self.magnitudes(u)
        flux = self.weight * self.derivative(size) / np.where(size > 0, size, np.inf) * _differences(u)
        return -sum(
            (np.diff(part, axis=axis, prepend=0) for axis, part in enumerate(flux)), np.zeros_like(u, float)
        )


def _differences(u: np.ndarray) -> np.ndarray:
    ends = [u[(slice(None),) * axis + (slice(-1, None),)] for axis in range(u.ndim)]
    return np.stack([np.diff(u, axis=axis, append=end) for axis, end in enumerate(ends)])


def total_variation(weight: float | np.ndarray, *, isotropic: bool = True) -> GradientPenalty:
    """Total variation, R(u) = Σ weight · |∇u| (Rudin, Osher and Fatemi, 1992)."""
    return GradientPenalty(np.positive, np.ones_like, weight=weight, isotropic=isotropic)
