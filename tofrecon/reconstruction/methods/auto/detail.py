"""The data have the last word: what smoothing took beyond the noise is given back, or counts as an error.

The residual of a good result is white noise. Where its mean over a patch or along a line is larger, a local
Wiener filter returns it to the depth. The filter's gain is continuous, so no seam shows where it sets in.
"""

import numpy as np

from tofrecon._compute import fused, moved
from tofrecon.model._filters import box_mean, bumps, extremes
from tofrecon.model.depth_noise import PAIRS

# The mean squares, in units of the noise's, that chance hardly exceeds: of single pixels and of 3×3 means
# within a small window, and of the mean along a line.
_PIXELS, _PATCHES, _LINE = 2.0, 3.0, 12.0
_LINE_REACH = 3
# Between depths this many standard deviations apart, a pixel may be mixed, and then measures neither.
_JUMP = 12.0
# A smoothed depth's error is share · noise^(1 − power) · roughness^power.
_SHARE, _ROUGHNESS_POWER = 0.3, 0.2


@fused
def with_detail(depth: np.ndarray, step_m: np.ndarray, noise_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The depth, and the variance that noise and lost detail leave in it.

    Args:
        step_m: from the depth to the one that each pixel has measured; NaN if it has none.
        noise_m: the standard deviation of that measurement.
    """
    low, high = extremes(depth)
    is_mixed = np.where(step_m > 0, high - depth, depth - low) > _JUMP * noise_m
    residual = np.where(is_mixed | np.isnan(step_m / noise_m), 0, step_m / noise_m)
    patch = box_mean(residual, 1)
    fine, coarse = box_mean(residual**2, 2), 9 * box_mean(patch**2, 2)
    fine_gain, coarse_gain = (
        1 - _PIXELS / np.maximum(fine, _PIXELS),
        1 - _PATCHES / np.maximum(coarse, _PATCHES),
    )
    restored = fine_gain * (residual - patch) + coarse_gain * patch
    length, line = 2 * _LINE_REACH + 1, 0 * residual
    for down, right in PAIRS:
        mean = (
            sum(moved(residual, i * down, i * right) for i in range(-_LINE_REACH, _LINE_REACH + 1)) / length
        )
        line = np.where(abs(mean) > abs(line), mean, line)
    line_gain = 1 - (_LINE / np.maximum(length * line**2, _LINE)) ** 2
    restored = restored + line_gain * (line - restored)
    # What is given back brings its noise along, and what is not may be detail all the same.
    roughness = box_mean(np.fmin(np.fmax(abs(bumps(depth)) / noise_m, 0), _JUMP), 2)
    shares = _SHARE**2 * (roughness + 1e-3) ** (2 * _ROUGHNESS_POWER) + fine_gain + line_gain / length
    shares = shares + np.minimum(np.maximum(coarse - 1.5, 0), 2 * _PATCHES) / 9
    return depth + noise_m * restored, shares * noise_m**2
