"""Restoring the detail that smoothing removed, and estimating the variance that is left in the depth.

The residual of a good result is white noise. Where its mean over a patch or along a line is larger, a local
Wiener filter returns it to the depth. The filter's gain is continuous, so no seam shows where it sets in.
"""

import numpy as np

from tofrecon._compute import fused, moved
from tofrecon.model._filters import box_mean, bumps, extremes
from tofrecon.model.depth_noise import PAIRS

# The mean squares, in units of the noise's, that chance hardly exceeds: of 3×3 and of 5×5 means within a
# small window, and of the mean along a line. That of single pixels exceeds 1 by so many standard deviations.
_PATCHES, _TILES, _LINE, _PIXELS = 3.0, 6.0, 16.0, 3.5
# A line reaches so many pixels to either side.
_LINE_REACH = 3
# Between depths this many standard deviations apart, a pixel may be mixed, and then measures neither.
_JUMP = 12.0
# A single pixel that stands out by fewer standard deviations is the tail of a real sensor's noise.
_SPIKE = 8.0
# A smoothed depth's error is share · noise^(1 − power) · roughness^power.
_SHARE, _ROUGHNESS_POWER = 0.3, 0.2


@fused
def with_detail(depth: np.ndarray, step_m: np.ndarray, noise_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add the significant part of the residual to a smoothed depth, and give the variance of the result.

    Args:
        step_m: from the depth to the one that each pixel has measured; NaN if it has none.
        noise_m: the standard deviation of that measurement.
    """
    low, high = extremes(depth)
    is_mixed = np.where(step_m > 0, high - depth, depth - low) > _JUMP * noise_m
    residual = np.where(is_mixed | np.isnan(step_m / noise_m), 0, step_m / noise_m)
    patch, tile = box_mean(residual, 1), box_mean(residual, 2)
    # The dark pixels of a thin thing must not be outvoted by the bright ones around it.
    weights = np.where(np.isnan(noise_m), 0, noise_m**2)
    total = box_mean(weights, 2) + 1e-20
    shares = weights / total
    fine, usual = (
        box_mean(weights * residual**2, 2) / total,
        1 + _PIXELS * np.sqrt(2 / 25 * box_mean(weights**2, 2)) / total,
    )
    coarse, wide = 9 * box_mean(patch**2, 2), 25 * box_mean(tile**2, 1)
    fine_gain = (1 - usual / np.maximum(fine, usual)) * np.minimum(shares, 1)
    coarse_gain = 1 - np.minimum(_PATCHES / np.maximum(coarse, _PATCHES), _TILES / np.maximum(wide, _TILES))
    restored = fine_gain * (residual - patch) + np.maximum(coarse_gain, fine_gain) * patch
    length, line, ridge, spike = 2 * _LINE_REACH + 1, 0 * residual, 0 * residual, None
    for down, right in PAIRS:
        mean = (
            sum(moved(residual, i * down, i * right) for i in range(-_LINE_REACH, _LINE_REACH + 1)) / length
        )
        line = np.where(abs(mean) > abs(line), mean, line)
        before, after = depth - moved(depth, down, right), depth - moved(depth, -down, -right)
        height = _agreed(before, after)
        spike = height if spike is None else _agreed(spike, height)
        ridge = np.where(abs(height) > abs(ridge), height, ridge)
    line_gain = 1 - (_LINE / np.maximum(length * line**2, _LINE)) ** 2
    restored = restored + line_gain * (line - restored)
    # The prior lowers a thin thing that it keeps, by about the noise. Its pixels together say how far.
    spike = np.nan_to_num(spike / (1 + (spike / (_SPIKE * noise_m)) ** 4))
    ridge = ridge - spike
    ridge = np.nan_to_num(ridge * abs(ridge) / (ridge**2 + noise_m**2))
    restored = restored + ridge * box_mean(ridge * (residual - restored), 2) / (
        box_mean(ridge**2, 2) + 1 / 50
    )
    # A restored residual brings its noise along, and one that is not restored may still be detail.
    widest = extremes(wide)[1].clip(0.1, 1.5 * _TILES)
    roughness = box_mean(np.fmin(np.fmax(abs(bumps(depth)) / noise_m, 0), _JUMP), 2)
    shares = (
        _SHARE**2 * (roughness + 1e-3) ** (2 * _ROUGHNESS_POWER)
        + fine_gain
        + line_gain / length
        + abs(ridge) / 3
    )
    shares = (
        shares
        + np.minimum(np.maximum(coarse - 1.5, 0), 2 * _PATCHES) / 9
        + widest / (25 + 25 * (_TILES / (1.5 * widest)) ** 4)
    )
    return depth + noise_m * restored - spike, shares * noise_m**2 + spike**2 / 4


def _agreed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give the minmod of two values: the smaller in size, or 0 if their signs differ."""
    return np.maximum(np.minimum(first, second), 0) + np.minimum(np.maximum(first, second), 0)
