"""A first estimate of an uncalibrated camera's phase offsets, from which the fit of the effects starts.

The fit is local, so offsets of a radian need this global search. It only reads its arguments.
"""

import math

import numpy as np

from tofrecon.model._phasors import squared, unit_phasor
from tofrecon.reconstruction.signal.frequencies import best_depth

# The cells that are tried as the reference, and those that judge them. Both bound the time.
_REFERENCES, _CELLS = 10, 300
# The grid of common shifts has so many steps in the shortest wrap.
_STEPS_PER_WRAP = 80
# Offsets above this size mean that the camera is uncalibrated, so that all its depths may be shifted.
LARGE_RAD = 0.15


def first_offsets(
    phasors: np.ndarray, k: np.ndarray, bounds: tuple[float, float], period_m: float
) -> np.ndarray:
    """Find the smallest offsets (F,) under which bright cells (F, n) agree on depths within the range.

    Relative to any one cell, the phases hold no offsets. So the reference cell under which the others' phases
    agree best gives the offsets, up to a shift common to all depths, for any set of frequencies.
    """
    # An even stride would keep to a few columns.
    stride = phasors.shape[1] // _CELLS + 1 | 1
    some = phasors[:, ::stride]
    units = some / np.sqrt(squared(some) + 1e-30)
    reach = min(bounds[1] - bounds[0], period_m / 2)
    references = units[:, :: units.shape[1] // _REFERENCES + 1].T[..., None]
    relative = np.concatenate(list(units * references.conj()), axis=1)
    depths = best_depth(k[:, 0], relative, (-reach, reach))
    left = (relative * unit_phasor(-k * depths)).reshape(len(k), len(references), -1)
    best = np.exp(20 * (left.real.mean(axis=0) - 1)).sum(axis=1).argmax()
    offsets, depths = (
        references[best, :, 0] * left[:, best].mean(axis=1),
        depths.reshape(len(references), -1)[best],
    )

    shifts = np.arange(bounds[0] - reach, bounds[1] + reach, 2 * np.pi / k.max() / _STEPS_PER_WRAP)
    candidates = np.angle(offsets[:, None] * unit_phasor(-k * shifts))
    beyond = depths + shifts[:, None] - bounds[0]
    beyond = beyond % period_m if math.isfinite(period_m) else beyond
    outside = ((beyond < 0) | (beyond > bounds[1] - bounds[0])).mean(axis=1)
    sizes = (candidates**2).sum(axis=0)
    # The stated range chooses the shift only for an uncalibrated camera. It may miss 1% of the cells.
    costs = sizes + 100 * np.maximum(outside - 0.01, 0) * (sizes.min() > LARGE_RAD**2)
    smallest = candidates[:, costs.argmin()]
    # Within a grid step of the least shift, take that one exactly.
    shift = float(k[:, 0] @ smallest / (k**2).sum())
    return smallest - k[:, 0] * shift * (abs(shift) < shifts[1] - shifts[0])
