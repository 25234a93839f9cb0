"""Where there is a surface at all, judged at the scale that its light supports."""

from typing import Any

import numpy as np

from tofrecon.reconstruction._filters import box_sum, cell_sums, from_cells
from tofrecon.reconstruction.signal.analysis import Signal

# In standard deviations of a normal distribution: what one pixel, 3×3 pixels and a wide window must show.
_ALONE, _NEARBY, _WIDE = 3.7, 2.7, 3.0
# A window with a smaller share of its pixels to judge has no say about its neighbours.
_QUORUM = 0.3
_FEWEST_DARK = 3
# A pixel without samples is bridged from this far away.
_BRIDGE = 2


def find_voids(signal: Signal) -> np.ndarray:
    """(H, W): the pixels that hold only noise, like those around them.

    Every window that covers a faint pixel must show light, so light does not spread beyond its surface.
    """
    present = ~np.isnan(signal.power)
    faint = signal.power < _rarely_exceeded(signal.channels, _ALONE)
    void = _dark(signal, faint) if faint.any() else faint
    if void.any():
        # Light that adds up in phase shows far below each pixel's noise. The wider windows leave out all
        # that is plainly lit, which would spill over.
        whitened = signal.filled_measurements.reshape(-1, *signal.shape) * (2 * signal.variance) ** -0.5
        lit = _coherent(whitened, faint, sides=(2,))
        if (void & ~lit).any():
            lit |= _coherent(whitened, void, sides=(4, 8))
        void &= ~lit
    return void if present.all() else void | ~(present | box_sum(present & ~void, _BRIDGE))


def _rarely_exceeded(freedom: Any, sigmas: float) -> Any:
    """Wilson and Hilferty's quantile of χ² over its degrees of freedom."""
    spread = 2 / (9 * freedom)
    root = 1 - spread + sigmas * spread**0.5
    return root * root * root


def _dark(signal: Signal, faint: np.ndarray) -> np.ndarray:
    """The faint pixels of each 3×3 window in which they have the power of noise. A lone one is bridged."""
    counts = np.arange(10)
    limits = counts * _rarely_exceeded(signal.channels * counts.clip(1), _NEARBY)
    limits[: min(_FEWEST_DARK, faint.size)] = 0
    power = box_sum(np.fmax(signal.power, 0) * faint, 1)
    return faint & box_sum(power < limits.astype(np.float32).take(box_sum(faint.view(np.uint8), 1)), 1)


def _coherent(whitened: np.ndarray, members: np.ndarray, sides: tuple[int, ...]) -> np.ndarray:
    """Where the members show light in all nearby windows of 3×3 cells, for cells of any of these sides."""
    sums, counts, side = whitened * members, members.astype(np.float32), 1
    lit = np.zeros_like(members)
    for wider in sides:
        sums, counts, side = cell_sums(sums, wider // side), cell_sums(counts, wider // side), wider
        totals, count = box_sum(sums, 1), box_sum(counts, 1)
        power = np.einsum("chw,chw->hw", totals, totals) / len(totals)
        shows = power > count * _rarely_exceeded(len(totals), _WIDE)
        lit |= from_cells(shows & ~box_sum(~shows & (count > _QUORUM * 9 * side**2), 1), side, lit.shape)
    return lit
