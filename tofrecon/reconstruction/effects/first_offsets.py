"""Offsets that let the frequencies agree on depths, from which the fit starts."""

import math

import numpy as np

from tofrecon.model._phasors import squared, turns
from tofrecon.reconstruction.signal.frequencies import best_depth

_ANCHORS, _CELLS, _STEPS_PER_WRAP = 10, 300, 80
# Offsets up to this size are no reason to doubt the depths, and so none to move a scene into the range.
LARGE_RAD = 0.15


def first_offsets(
    phasors: np.ndarray, k: np.ndarray, bounds: tuple[float, float], period_m: float
) -> np.ndarray:
    """The smallest offsets (F,) that let cells (F, n) with a clear signal agree on depths within the range.

    Whatever the offsets, one cell's phases are those of some depth. The cell that explains the others best
    thus gives them up to a common shift, for any set of frequencies.
    """
    # An even stride would keep to a few columns.
    stride = phasors.shape[1] // _CELLS + 1 | 1
    some = phasors[:, ::stride]
    units = some / np.sqrt(squared(some) + 1e-30)
    reach = min(bounds[1] - bounds[0], period_m / 2)
    anchors = units[:, :: units.shape[1] // _ANCHORS + 1].T[..., None]
    relative = np.concatenate(list(units * anchors.conj()), axis=1)
    depths = best_depth(k[:, 0], relative, (-reach, reach))
    left = (relative * turns(-k * depths)).reshape(len(k), len(anchors), -1)
    best = np.exp(20 * (left.real.mean(axis=0) - 1)).sum(axis=1).argmax()
    offsets, depths = anchors[best, :, 0] * left[:, best].mean(axis=1), depths.reshape(len(anchors), -1)[best]

    shifts = np.arange(bounds[0] - reach, bounds[1] + reach, 2 * np.pi / k.max() / _STEPS_PER_WRAP)
    candidates = np.angle(offsets[:, None] * turns(-k * shifts))
    beyond = depths + shifts[:, None] - bounds[0]
    beyond = beyond % period_m if math.isfinite(period_m) else beyond
    outside = ((beyond < 0) | (beyond > bounds[1] - bounds[0])).mean(axis=1)
    sizes = (candidates**2).sum(axis=0)
    costs = sizes + 100 * np.maximum(outside - 0.01, 0) * (sizes.min() > LARGE_RAD**2)
    smallest = candidates[:, costs.argmin()]
    # Unless the range has moved it, that is a grid step from the least shift.
    shift = float(k[:, 0] @ smallest / (k**2).sum())
    return smallest - k[:, 0] * shift * (abs(shift) < shifts[1] - shifts[0])
