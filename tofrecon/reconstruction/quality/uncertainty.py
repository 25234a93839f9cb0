"""Each pixel's standard deviation, and the chance of a gross error that goes with it.

The error has a bell-shaped part (noise, lost detail, what effects leave) and a rare but large one (the wrong
side of an edge, the wrong wrap). docs/uncertainty.md says how the constants were fitted.
"""

import math

import numpy as np

from tofrecon.reconstruction._filters import box_mean
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.quality.ambiguity import WrapDoubt
from tofrecon.reconstruction.quality.fit import Fit

# Confidence estimates the chance of an error below this.
GROSS_ERROR_M = 0.1
# A smoothed depth's error is share · noise^(1 − power) · roughness^power. Methods with a margin find edges.
_SHARE, _SHARE_WITHOUT_MARGIN, _ROUGHNESS_POWER = 0.32, 0.55, 0.2
# At an edge, it is share · (span / (1 + margin))^0.6 · noise^1.2 in this unit, or else a share of the span.
_EDGE_SHARE, _EDGE_UNIT_M, _SPAN_SHARE = 0.43, 0.01, 0.12
# Where the rare part is this large, a quarter of the errors are gross. It is also all that is known of a
# pixel without samples.
_RARE_M = 0.25


def deviation_and_confidence(
    job: Job,
    estimate: Estimate,
    fit: Fit,
    wraps: WrapDoubt,
    span: np.ndarray,
    bump: np.ndarray,
    mixing: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """At the result's resolution.

    Args:
        span: the range of the depth over 3×3 pixels.
        bump: how far the depth is from its four neighbours' mean.
        mixing: how far a pixel that floats between two surfaces is from the nearer one.
    """
    signal, enlarge = job.signal, job.imaging.enlarge
    noise, usual = _own_noise(job, fit), effects_variance(job)
    # What the model cannot explain could as well have moved the depth.
    rare = (
        noise**2 * np.maximum(fit.misfit - signal.usual_misfit, 0) + 2 * (wraps.chance * wraps.shift_m) ** 2
    )
    if signal.flags.any():
        rare += np.isnan(signal.power) * np.float32(_RARE_M**2)
    rare = enlarge(rare) + mixing**2
    if estimate.pooled:
        if fit.own_share is not None:
            usual = usual + fit.own_share * noise**2
        usual = enlarge(usual) + _smoothed(job, estimate, noise, bump)
        rare += _at_edges(job, estimate, noise, span)
    else:
        # A step remains where a method ignores the waveform.
        usual = enlarge(usual + noise**2 + (0 if fit.step_m is None else fit.step_m**2))
        # Where a wrap can fail, one that did stands out from its neighbours.
        rare += (bump * enlarge(np.minimum(100 * wraps.chance, 1))) ** 2
        if job.factor > 1:
            rare += (_SPAN_SHARE * job.factor * span) ** 2
    # The first part's tails are those of a Laplace distribution.
    confidence = 1 - np.exp(np.maximum(-math.sqrt(2) * GROSS_ERROR_M / np.sqrt(usual), -30))
    odds = np.sqrt(rare) * (1 / _RARE_M)
    odds *= np.sqrt(odds)
    confidence *= enlarge(1 - wraps.chance) * (2 + odds) / (2 + 2 * odds)
    return np.sqrt(usual + rare), confidence


def effects_variance(job: Job) -> np.ndarray:
    """(H, W): the mean squared error that multipath, motion and the like still cause."""
    variance = np.zeros(job.signal.shape, np.float32)
    for effect in job.effects:
        if effect.doubt_m is not None:
            variance += np.fmin(np.fmax(effect.doubt_m, 0), job.bounds[1]) ** 2
    return variance


def _own_noise(job: Job, fit: Fit) -> np.ndarray:
    """(H, W): the standard deviation of a depth from one pixel's own light, whatever its neighbours have."""
    signal = job.signal
    noise = 1 / (signal.steepness * np.maximum(fit.amplitude / np.sqrt(signal.variance), 0.5))
    if signal.flags.any():
        present = (~np.isnan(signal.measurements)).mean(axis=(0, 1), dtype=np.float32)
        noise /= np.sqrt(np.maximum(present, 1 / signal.channels))
    return noise


def _smoothed(job: Job, estimate: Estimate, noise: np.ndarray, bump: np.ndarray) -> np.ndarray:
    """The variance within a surface. The flatter that came out, the more pixels have shared their noise."""
    share = _SHARE_WITHOUT_MARGIN if estimate.margin is None else _SHARE * job.factor**0.8
    noise = job.imaging.enlarge(noise)
    roughness = np.log(box_mean(bump, 2) / noise + 1e-3)
    return (share * noise) ** 2 * np.exp(2 * _ROUGHNESS_POWER * roughness)


def _at_edges(job: Job, estimate: Estimate, noise: np.ndarray, span: np.ndarray) -> np.ndarray:
    """The variance from putting a pixel on the wrong side of an edge, or the edge in the wrong place."""
    if estimate.margin is None:
        return (_SPAN_SHARE * job.factor * span) ** 2
    noise = job.imaging.enlarge(noise**2 * np.float32(_EDGE_UNIT_M**-3))
    contest = noise * span / (1 + np.clip(estimate.margin, 0, 50)) + 1e-12
    return np.minimum((_EDGE_SHARE * _EDGE_UNIT_M * job.factor) ** 2 * np.exp(1.2 * np.log(contest)), span**2)
