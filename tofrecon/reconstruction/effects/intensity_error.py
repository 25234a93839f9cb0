"""Removing veiling glare at one frequency, where it shows as an intensity-related distance error.

Stray light adds a bias in proportion to 1 / amplitude, so a dark print stands out of its board (Lindner et
al., 2010, calibrate such an error). The coefficient is found by a local regression of the depth's second
differences on those of 1 / amplitude. Relief that follows the albedo looks the same, so the coefficient is
bounded by what a lens can scatter. `without_intensity_error` returns a corrected copy of the frame.
"""

import numpy as np

from tofrecon._compute import fused
from tofrecon.model._filters import box_mean
from tofrecon.reconstruction.effects.cells import Cells
from tofrecon.reconstruction.effects.correction import shifted, turned_back
from tofrecon.reconstruction.signal.analysis import Signal
from tofrecon.reconstruction.signal.ranges import Ranges

# The bias of a pixel as bright as those around it: its prior's standard deviation, and the most that a lens
# causes. At most half of the latter is removed.
_USUAL_M, _MOST_M = 0.001, 0.003
# A smooth surface's own second differences are this share of its distance.
_SMOOTH = 5e-4
# The regression spans the cells within this radius. Its second differences overlap; so many count as one.
_RADIUS, _BENDS_AS_ONE = 2, 2.0
# The correction fades out beyond this bias, where it is no longer linear. No pixel moves by over half of it.
_LARGE_M = 0.1
# The correction's standard error, as a share of it.
_ERROR = 0.5


def intensity_error_of(cells: Cells, depth_m: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Estimate the coefficient (h, w): each cell's bias times its amplitude.

    It is never negative: the correction only brings dark pixels nearer, so a black part before a wall stays.
    """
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


def without_intensity_error(
    signal: Signal | Ranges, coefficient: np.ndarray
) -> tuple[Signal | Ranges, np.ndarray]:
    """Subtract coefficient (H, W) / amplitude from the depth, and give the correction's standard error."""
    if isinstance(signal, Ranges):
        assert signal.amplitude is not None
        bias, error = _bias(coefficient, signal.amplitude)
        return shifted(signal, bias), error
    bias, error = _bias(coefficient, _lengths(signal.phasors, signal.variance))
    return turned_back(signal, bias), error


@fused
def _lengths(phasors: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Give the amplitude, kept above three times the noise."""
    return np.sqrt(np.nan_to_num(abs(phasors[0])) ** 2 + 9 * variance)


@fused
def _bias(coefficient: np.ndarray, amplitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bias = coefficient / amplitude
    bias = bias / (1 + (bias / _LARGE_M) ** 2)
    return bias, _ERROR * bias
