"""The noise that all of a pixel's frequencies share, such as fixed-pattern phase noise.

It moves the depth and leaves the samples consistent, so only the neighbours show it.
"""

from dataclasses import replace

import numpy as np

from tofrecon._compute import fused
from tofrecon.model.depth_noise import Cause, estimate_depth_noise
from tofrecon.reconstruction.signal.analysis import Signal

# A phase that is noisier than this, in radians, is no longer linear in the noise.
_MOST_RAD = 0.25
# No fixed pattern is larger than this, nor is the noise's variance underrated by more than the second. Such
# scatter is the scene's: foliage, or a mesh.
_MOST_PATTERN_M, _MOST_UNDERRATED = 0.009, 8.0


def shared_noise(signal: Signal, rough_m: np.ndarray) -> np.ndarray:
    """(H, W): the depths' scatter beyond the samples' noise, in m². `rough_m` has the right wraps."""
    k = signal.sensor.wavenumbers[:, None, None]
    own, variance = _own_depth(
        rough_m,
        signal.ideal_phasors,
        signal.depth_noise_m,
        k,
        k * signal.gains[:, None, None],
        _MOST_RAD / float(k.max()),
    )
    noise = estimate_depth_noise(own, [Cause(variance, 1.0, 0.2)])
    # A fixed pattern is white. Scatter that grows with the scale is relief, down to its finest part.
    return _excess(noise.variance, noise.law.correlation**-2, variance, _most_m2(signal))


def with_shared_noise(signal: Signal, shared_m2: np.ndarray) -> Signal:
    return replace(
        signal, variance=_raised(signal.variance, shared_m2, signal.depth_noise_m, _most_m2(signal))
    )


def _most_m2(signal: Signal) -> float:
    """Noise that nobody has stated also makes the frequencies disagree, which relief does not."""
    return _MOST_PATTERN_M**2 + float(2 * signal.mismatch / signal.sensor.wavenumbers.mean()) ** 2


@fused
def _own_depth(
    rough: np.ndarray,
    phasors: np.ndarray,
    noise_m: np.ndarray,
    k: np.ndarray,
    weights: np.ndarray,
    most_m: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each clear pixel's own depth, and the variance that its samples give it."""
    turned, weights = phasors * (np.cos(k * rough) - 1j * np.sin(k * rough)), weights * abs(phasors)
    step = (weights * np.angle(turned)).sum(axis=0) / (weights * k).sum(axis=0)
    return np.where(noise_m < most_m, rough + step, np.nan), np.minimum(noise_m, most_m) ** 2


@fused
def _excess(scatter: np.ndarray, share: float, expected: np.ndarray, most_m2: float) -> np.ndarray:
    excess = np.maximum(share * scatter - expected, 0)
    return excess / (1 + (excess / (most_m2 + _MOST_UNDERRATED * expected)) ** 4)


@fused
def _raised(variance: np.ndarray, shared_m2: np.ndarray, noise_m: np.ndarray, most_m2: float) -> np.ndarray:
    """The shared noise may be that of a darker surface, which an earlier frame had in this place."""
    return variance * (1 + np.minimum(shared_m2, most_m2 + _MOST_UNDERRATED * noise_m**2) / noise_m**2)
