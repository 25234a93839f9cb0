"""Each pixel's standard error, and the chance of a gross error that goes with it.

The error has a bell-shaped part (noise, lost detail, what effects leave) and a rare but large one (the wrong
side of an edge, the wrong wrap). The shares and powers are regressions on simulated Middlebury scenes.
"""

from functools import partial

import numpy as np

from tofrecon.model._filters import box_mean, cell_sums, from_cells
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.quality.ambiguity import OtherWrap
from tofrecon.reconstruction.quality.fit import Fit
from tofrecon.reconstruction.quality.local_range import LocalRange

# Confidence estimates the chance of an error below this.
GROSS_ERROR_M = 0.1
# A smoothed depth's error is share · noise^(1 − power) · roughness^power. Methods with a margin find edges.
_SHARE, _SHARE_WITHOUT_MARGIN, _ROUGHNESS_POWER = 0.3, 0.55, 0.2
# At an edge, it is share · (span / (1 + margin))^0.6 · noise^1.2 in this unit, or else a share of the span.
_EDGE_SHARE, _EDGE_UNIT_M, _SPAN_SHARE = 0.43, 0.01, 0.12
_MOST_MARGIN = 200.0
# The log odds of a gross error: a constant, and weights on how near a tie the pixel's surface has with
# another and with its neighbours, on the edges and the misfit around it, and on the logarithm of its noise.
_ODDS, _SURFACE_TIE, _NEIGHBOUR_TIE, _EDGES, _MISFIT, _NOISE = -7.0, 4.9, 4.2, 6.0, 0.85, 1.05
# All that is known of a pixel without samples.
_UNKNOWN_M = 0.25


def error_and_confidence(
    job: Job, estimate: Estimate, fit: Fit, wrap: OtherWrap, local: LocalRange
) -> tuple[np.ndarray, np.ndarray]:
    """At the result's resolution."""
    signal, enlarge = job.signal, partial(from_cells, side=job.factor, shape=job.shape)
    noise = _own_variance(job, fit, estimate.pooled)
    roughness = box_mean(cell_sums(local.bump, job.factor), 2 if job.factor == 1 else 1) / job.factor**2
    usual = job.systematic_variance + _within_surface(job, estimate, fit, noise, roughness)

    # What the model cannot explain could as well have moved the depth.
    coarse = (
        noise * np.maximum(fit.misfit - 1.5 * signal.usual_misfit, 0) + 2 * (wrap.chance * wrap.shift_m) ** 2
    )
    if signal.flags.any():
        coarse += np.isnan(signal.power) * np.float32(_UNKNOWN_M**2)
    variance = _at_edges(job, estimate, noise, local.span)
    variance += enlarge(coarse + usual)
    if not estimate.pooled:
        # Where a wrap can fail, one that did stands out from its neighbours.
        variance += (local.bump * enlarge(np.minimum(100 * wrap.chance, 1))) ** 2
    # On a steep slope too, a pixel lies between its neighbours, but it makes no bump.
    flying = np.flatnonzero(local.flying)
    variance.flat[flying] += np.minimum(local.between.take(flying), local.bump.take(flying)) ** 2

    gross = _gross_chance(job, estimate, fit, noise, local.span)
    variance += gross * (1.2 * GROSS_ERROR_M) ** 2
    close = 1 - np.exp(np.maximum(-0.7 * GROSS_ERROR_M**2 / usual, -30))
    # The rare part alone never costs more than half, but no pixel with a large error is sure.
    wide = (variance * (0.9 * GROSS_ERROR_M) ** -2).clip(1, 1e6)
    confidence = enlarge(close * (1 - wrap.chance)) * (1 - gross) * (0.5 + 0.5 / wide)
    return np.sqrt(variance, out=variance), confidence


def _gross_chance(job: Job, estimate: Estimate, fit: Fit, noise: np.ndarray, span: np.ndarray) -> np.ndarray:
    """That of a pixel which belongs to another surface, by a logistic regression; a half at most."""
    channels, enlarge = job.signal.channels, partial(from_cells, side=job.factor, shape=job.shape)
    edge = (span**2 / (span**2 + (0.7 * GROSS_ERROR_M) ** 2)) ** 2
    margin = _MOST_MARGIN if estimate.margin is None else estimate.margin.clip(0, _MOST_MARGIN)
    # Block moves know nothing of jumps that hardly exceed the noise.
    nearest = np.minimum(margin, span**2 / enlarge(2 * noise))
    excess = np.minimum((fit.misfit / job.signal.stray_factor - channels) / (2 * channels) ** 0.5, 6)
    odds = _ODDS + _MISFIT * (3 * box_mean(excess, 1)).clip(0, 4) + _NOISE / 2 * np.log(noise)
    odds = enlarge(odds) + _EDGES * np.sqrt(box_mean(edge, 2))
    odds += _SURFACE_TIE * np.exp(margin / np.float32(-4)) + _NEIGHBOUR_TIE * edge * np.exp(nearest / -4)
    return 1 / (2 + np.exp(-odds))


def _own_variance(job: Job, fit: Fit, pooled: bool) -> np.ndarray:
    """(H, W): that of a depth from one pixel's own light."""
    signal = job.signal
    # In weak light, noise makes some pixels seem far brighter than those around them.
    power = np.minimum(fit.amplitude, 1.3 * signal.amplitude) ** 2 if pooled else fit.amplitude**2
    variance = signal.steepness**-2 / np.maximum(power / signal.variance, 0.25)
    if signal.flags.any():
        present = (~np.isnan(signal.measurements)).mean(axis=(0, 1), dtype=np.float32)
        variance /= np.maximum(present, 1 / signal.channels)
    return variance if pooled else variance / signal.noise.correlation


def _within_surface(
    job: Job, estimate: Estimate, fit: Fit, noise: np.ndarray, roughness: np.ndarray
) -> np.ndarray:
    """(H, W): the variance from noise and lost detail. The flatter a surface, the more pixels share it."""
    if not estimate.pooled:
        # A step remains where a method ignores the waveform.
        return noise + (0 if fit.step_m is None else fit.step_m**2)
    share = _SHARE_WITHOUT_MARGIN if estimate.margin is None else _SHARE * job.factor**0.8
    shares = share**2 * np.exp(_ROUGHNESS_POWER * np.log(roughness**2 / noise + 1e-6)) + estimate.detail
    if fit.step_m is not None:
        # Detail that was smoothed away leaves neighbours' residuals alike.
        shares += np.maximum(box_mean((fit.step_m / np.sqrt(noise)).clip(-3, 3), 2) ** 2 - 3 / 25, 0)
    return shares * noise


def _at_edges(job: Job, estimate: Estimate, noise: np.ndarray, span: np.ndarray) -> np.ndarray:
    """The variance from putting a pixel on the wrong side of an edge, or the edge in the wrong place."""
    if estimate.margin is None:
        if not estimate.pooled:
            # Only a block's own extent counts here, and noise alone spans four standard deviations.
            span = np.maximum(span - from_cells(4 * np.sqrt(noise), job.factor, job.shape), 0) * (
                job.factor > 1
            )
        return (_SPAN_SHARE * job.factor * span) ** 2
    unit = (_EDGE_SHARE * _EDGE_UNIT_M * job.factor) ** (2 / 1.2) / _EDGE_UNIT_M**3
    base = (
        span / (1 + estimate.margin.clip(0, _MOST_MARGIN)) * from_cells(unit * noise, job.factor, job.shape)
    )
    return np.minimum(np.exp(1.2 * np.log(base + 1e-20)), span**2)
