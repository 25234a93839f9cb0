"""The shape of a depth image around each pixel."""

from dataclasses import dataclass

import numpy as np

from tofrecon._compute import fused
from tofrecon.model._filters import bumps, extremes


@dataclass(frozen=True, eq=False)
class LocalRange:
    """Images at the depth's resolution, in metres.

    Attributes:
        span: the range of the depth over 3×3 pixels.
        bump: how far it is from its four neighbours' mean.
        between: how far it is from the nearer end of the span.
        flying: where that is over half a jump, as for a flying pixel.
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
