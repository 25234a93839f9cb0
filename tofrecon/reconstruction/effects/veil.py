"""Stray light at one frequency, where it shows as a depth that varies with 1 / amplitude on one surface.

A camera's own processing has mixed its frequencies and hidden the cause, so the slope is found by a local
regression. Relief that follows the paint looks the same, so the slope is bounded by what a lens can scatter.
"""

import numpy as np

from tofrecon._compute import fused
from tofrecon.model._filters import box_mean
from tofrecon.reconstruction.effects.cells import Cells
from tofrecon.reconstruction.effects.correction import shifted, turned_back
from tofrecon.reconstruction.signal.analysis import Signal
from tofrecon.reconstruction.signal.ranges import Ranges

# In metres, what stray light adds to a pixel as bright as those around it: usually, and at most. Only half of
# the latter is taken out.
_USUAL_M, _MOST_M = 0.001, 0.003
# A surface is smooth to this share of its distance.
_SMOOTH = 5e-4
# The regression spans the cells within this radius, and so many of its bends count as one.
_RADIUS, _BENDS_AS_ONE = 2, 2.0
# No pixel is dark enough to be moved by more than half of this. The second is the bias's error, as its share.
_LARGE_M, _ERROR = 0.1, 0.5


def veil_of(cells: Cells, depth_m: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """(h, w): each cell's bias times its amplitude. Dark pixels only come nearer, so a black part stays."""
    assert cells.darkness is not None
    around, noise = (
        box_mean(1 / cells.darkness, _RADIUS),
        6 * variance + (_SMOOTH * depth_m) ** 2,
    )
    images = np.where(cells.usable, [depth_m, cells.darkness], np.nan)
    padded, (height, width) = np.pad(images, [(0, 0), (2, 2), (2, 2)], constant_values=np.nan), depth_m.shape
    sums = np.full((4, height, width), 1e-9, np.float32)
    for down, right in (0, 1), (1, 0), (0, 2), (2, 0):
        ends = (padded[:, 2 + way * down :, 2 + way * right :][:, :height, :width] for way in (1, -1))
        bend, contrast = sum(ends) - 2 * images
        # A step that no stray light could make is relief.
        weight = 1 / (1 + (bend**2 / (9 * noise + (_MOST_M * around * contrast) ** 2)) ** 4)
        sums += np.nan_to_num(weight / noise * [bend * contrast, contrast**2, bend**2, noise])
    product, contrasts, bends, count = box_mean(sums, _RADIUS)
    left = np.maximum((bends - product**2 / contrasts) / count, 0.5)
    slope = product / (contrasts + left * _BENDS_AS_ONE / ((2 * _RADIUS + 1) * _USUAL_M * around) ** 2)
    return slope.clip(0, _MOST_M / 2 * around)


def without_veil(signal: Signal | Ranges, veil: np.ndarray) -> tuple[Signal | Ranges, np.ndarray]:
    """The frame without a veil (H, W), and the error that may have caused."""
    if isinstance(signal, Ranges):
        assert signal.amplitude is not None
        bias, error = _bias(veil, signal.amplitude)
        return shifted(signal, bias), error
    bias, error = _bias(veil, _lengths(signal.phasors, signal.variance))
    return turned_back(signal, bias), error


@fused
def _lengths(phasors: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.nan_to_num(abs(phasors[0])) ** 2 + 9 * variance)


@fused
def _bias(veil: np.ndarray, amplitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bias = veil / amplitude
    bias = bias / (1 + (bias / _LARGE_M) ** 2)
    return bias, _ERROR * bias
