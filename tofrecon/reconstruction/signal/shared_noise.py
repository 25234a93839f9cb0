"""Estimating the noise that all of a pixel's frequencies share, such as fixed-pattern phase noise.

It moves the depth and leaves the samples consistent, so only the scatter between neighbours shows it. The
default method adds it to the signal's variance, and so smooths more. No sample is changed.
"""

from dataclasses import replace

import numpy as np

from tofrecon._compute import fused
from tofrecon.model.depth_noise import Cause, estimate_depth_noise
from tofrecon.reconstruction.signal.analysis import Signal

# A phase that is noisier than this, in radians, is no longer linear in the noise.
_MOST_RAD = 0.25
# No fixed pattern is larger than this, and no sample's variance is underrated by more than the second factor.
# Scatter beyond that belongs to the scene, such as foliage or a mesh.
_MOST_PATTERN_M, _MOST_UNDERRATED = 0.009, 8.0


def shared_noise(signal: Signal, rough_m: np.ndarray) -> np.ndarray:
    """Estimate the depths' variance (H, W) beyond the samples' noise. `rough_m` has the right wraps."""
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
    """Raise the samples' variance so that it accounts for this variance of the depth too."""
    return replace(
        signal, variance=_raised(signal.variance, shared_m2, signal.depth_noise_m, _most_m2(signal))
    )


def _most_m2(signal: Signal) -> float:
    """Bound the shared noise. Unstated noise also makes the frequencies disagree, and relief does not."""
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
    """Give each bright pixel's unsmoothed depth, and the variance that the samples' noise causes in it."""
    turned, weights = phasors * (np.cos(k * rough) - 1j * np.sin(k * rough)), weights * abs(phasors)
    step = (weights * np.angle(turned)).sum(axis=0) / (weights * k).sum(axis=0)
    return np.where(noise_m < most_m, rough + step, np.nan), np.minimum(noise_m, most_m) ** 2


@fused
def _excess(scatter: np.ndarray, share: float, expected: np.ndarray, most_m2: float) -> np.ndarray:
    """Subtract the expected variance from this share of the scatter, and fade out what is too large."""
    excess = np.maximum(share * scatter - expected, 0)
    return excess / (1 + (excess / (most_m2 + _MOST_UNDERRATED * expected)) ** 4)


@fused
def _raised(variance: np.ndarray, shared_m2: np.ndarray, noise_m: np.ndarray, most_m2: float) -> np.ndarray:
    """Scale the variance, within the bound: the shared noise may be that of an earlier, darker surface."""
    return variance * (1 + np.minimum(shared_m2, most_m2 + _MOST_UNDERRATED * noise_m**2) / noise_m**2)
