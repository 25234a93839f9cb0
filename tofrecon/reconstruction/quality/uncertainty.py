"""Each pixel's standard deviation, and the chance of a gross error that goes with it.

The error has a bell-shaped part (noise, lost detail, what effects leave) and a rare but large one (the wrong
side of an edge, the wrong wrap). docs/uncertainty.md says how the constants were fitted.
"""

import math
from functools import partial

import numpy as np

from tofrecon.reconstruction._filters import box_mean, cell_sums, from_cells
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.quality.ambiguity import WrapDoubt
from tofrecon.reconstruction.quality.fit import Fit
from tofrecon.reconstruction.quality.relief import Relief

# Confidence estimates the chance of an error below this.
GROSS_ERROR_M = 0.1
# A smoothed depth's error is share · noise^(1 − power) · roughness^power. Methods with a margin find edges.
_SHARE, _SHARE_WITHOUT_MARGIN, _ROUGHNESS_POWER = 0.3, 0.55, 0.2
# At an edge, it is share · (span / (1 + margin))^0.6 · noise^1.2 in this unit, or else a share of the span.
_EDGE_SHARE, _EDGE_UNIT_M, _SPAN_SHARE = 0.43, 0.01, 0.12
# Where the rare part is this large, a quarter of the errors are gross. It is also all that is known of a
# pixel without samples.
_RARE_M = 0.25


def deviation_and_confidence(
    job: Job, estimate: Estimate, fit: Fit, wraps: WrapDoubt, relief: Relief, doubt: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At the result's resolution. `doubt` is the `effects_variance`."""
    signal, enlarge = job.signal, partial(from_cells, side=job.factor, shape=job.shape)
    noise = _own_variance(job, fit, estimate.pooled)
    if estimate.pooled:
        usual = doubt + _smoothed(job, estimate, noise, relief.bump)
        if fit.own_share is not None:
            usual += fit.own_share * noise
    else:
        # A step remains where a method ignores the waveform.
        usual = doubt + noise + (0 if fit.step_m is None else fit.step_m**2)

    # What the model cannot explain could as well have moved the depth.
    coarse = noise * np.maximum(fit.misfit - 1.5 * signal.usual_misfit, 0)
    coarse += 2 * (wraps.chance * wraps.shift_m) ** 2
    if signal.flags.any():
        coarse += np.isnan(signal.power) * np.float32(_RARE_M**2)
    rare = _at_edges(job, estimate, noise, relief.span)
    rare += enlarge(coarse)
    if not estimate.pooled:
        # Where a wrap can fail, one that did stands out from its neighbours.
        rare += (relief.bump * enlarge(np.minimum(100 * wraps.chance, 1))) ** 2
    # On a steep slope too, a pixel lies between its neighbours, but it makes no bump.
    floating = np.flatnonzero(relief.floating)
    rare.flat[floating] += np.minimum(relief.between.take(floating), relief.bump.take(floating)) ** 2

    # The usual part has the tails of a Laplace distribution.
    close = 1 - np.exp(np.maximum(-math.sqrt(2) * GROSS_ERROR_M / np.sqrt(usual), -30))
    confidence = _unharmed(rare)
    confidence *= enlarge(close * (1 - wraps.chance))
    rare += enlarge(usual)
    return np.sqrt(rare, out=rare), confidence


def effects_variance(job: Job) -> np.ndarray:
    """(H, W): the mean squared error that multipath, motion and the like still cause."""
    variance = np.zeros(job.signal.shape, np.float32)
    for effect in job.effects:
        if effect.doubt_m is not None:
            variance += np.fmin(np.fmax(effect.doubt_m, 0), job.bounds[1]) ** 2
    return variance


def _own_variance(job: Job, fit: Fit, pooled: bool) -> np.ndarray:
    """(H, W): that of a depth from one pixel's own light."""
    signal = job.signal
    # In weak light, noise makes some pixels seem far brighter than those around them.
    power = np.minimum(fit.amplitude, 1.3 * signal.amplitude) ** 2 if pooled else fit.amplitude**2
    variance = signal.steepness**-2 / np.maximum(power / signal.variance, 0.25)
    if signal.flags.any():
        present = (~np.isnan(signal.measurements)).mean(axis=(0, 1), dtype=np.float32)
        variance /= np.maximum(present, 1 / signal.channels)
    return variance


def _smoothed(job: Job, estimate: Estimate, noise: np.ndarray, bump: np.ndarray) -> np.ndarray:
    """(H, W): the variance within a surface. The flatter it came out, the more pixels shared their noise."""
    share = _SHARE_WITHOUT_MARGIN if estimate.margin is None else _SHARE * job.factor**0.8
    roughness = (
        box_mean(bump, 2) if job.factor == 1 else box_mean(cell_sums(bump, job.factor), 1) / job.factor**2
    )
    return share**2 * noise * np.exp(_ROUGHNESS_POWER * np.log(roughness**2 / noise + 1e-6))


def _at_edges(job: Job, estimate: Estimate, noise: np.ndarray, span: np.ndarray) -> np.ndarray:
    """The variance from putting a pixel on the wrong side of an edge, or the edge in the wrong place."""
    if estimate.margin is None:
        if not estimate.pooled:
            # Only a block's own extent counts here, and noise alone spans four standard deviations.
            span = np.maximum(span - from_cells(4 * np.sqrt(noise), job.factor, job.shape), 0) * (
                job.factor > 1
            )
        return (_SPAN_SHARE * job.factor * span) ** 2
    # In place, since these images can be large.
    variance = np.clip(estimate.margin, 0, 200)
    variance += 1
    np.divide(span, variance, out=variance)
    unit = (_EDGE_SHARE * _EDGE_UNIT_M * job.factor) ** (2 / 1.2) / _EDGE_UNIT_M**3
    variance *= from_cells(unit * noise, job.factor, job.shape)
    variance += 1e-20
    np.log(variance, out=variance)
    variance *= 1.2
    return np.minimum(np.exp(variance, out=variance), span**2, out=variance)


def _unharmed(rare: np.ndarray) -> np.ndarray:
    """The chance that the rare part causes no gross error: from 1 down to a half."""
    odds = np.sqrt(rare)
    odds *= np.sqrt(odds)
    odds += _RARE_M**1.5
    np.divide(_RARE_M**1.5 / 2, odds, out=odds)
    odds += 0.5
    return odds
