"""Measures of a depth image's 3×3 neighbourhoods, which show edges, flying pixels and roughness."""

from dataclasses import dataclass

import numpy as np

from tofrecon._compute import fused
from tofrecon.model._filters import bumps, extremes


@dataclass(frozen=True, eq=False)
class LocalRange:
    """Images at the depth's resolution, in metres.

    Attributes:
        span: the greatest depth in 3×3 pixels, less the least.
        bump: the pixel's distance from the mean of its four neighbours.
        between: its distance from the nearer end of the span.
        flying: where `between` exceeds half of `jump_m`, the least step between two surfaces.
    """

    span: np.ndarray
    bump: np.ndarray
    between: np.ndarray
    flying: np.ndarray

    @classmethod
    def of(cls, depth: np.ndarray, jump_m: float) -> "LocalRange":
        return cls(*_measured(depth, jump_m))


@fused
def _measured(depth: np.ndarray, jump_m: float) -> tuple[np.ndarray, ...]:
    low, high = extremes(depth)
    between = np.minimum(depth - low, high - depth)
    return high - low, np.abs(bumps(depth)), between, between > jump_m / 2
