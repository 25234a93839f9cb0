"""Each pixel's standard error, and the chance of a gross error that goes with it.

The error has a bell-shaped part (noise, lost detail, what effects leave) and a rare but large one (the wrong
side of an edge, the wrong wrap). The shares and powers are regressions on simulated Middlebury scenes.
"""

from functools import partial

import numpy as np

from tofrecon._compute import fused
from tofrecon.model._filters import box_mean, cell_sums, from_cells
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.quality.ambiguity import OtherWrap
from tofrecon.reconstruction.quality.fit import Fit
from tofrecon.reconstruction.quality.local_range import LocalRange
from tofrecon.reconstruction.quality.parts import Variances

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
) -> tuple[np.ndarray, np.ndarray, Variances]:
    """At the result's resolution, with the parts of the error that only this function knows."""
    signal, factor, pooled = job.signal, job.factor, estimate.pooled
    correlation = 1.0 if pooled else signal.noise.correlation
    noise = _own_variance(
        fit.amplitude,
        signal.variance,
        signal.steepness**-2 / correlation,
        signal.present_share,
        1 / signal.channels,
    )
    if estimate.variance is not None:
        within = estimate.variance
    elif pooled:
        share = _SHARE_WITHOUT_MARGIN if estimate.margin is None else _SHARE * factor**0.8
        bump = cell_sums(local.bump, factor)
        within = _within_surface(noise, bump, share, factor)
    else:
        # A step remains where a method ignores the waveform.
        within = noise if fit.step_m is None else noise + fit.step_m**2
    at_sensor = _at_sensor(
        noise,
        within,
        job.systematic_variance,
        fit.misfit,
        signal.usual_misfit,
        signal.stray_factor,
        wrap.chance,
        wrap.shift_m,
        signal.present_share,
        signal.channels,
    )
    parts = partial(_parts, within, noise, fit.misfit, signal.usual_misfit, signal.present_share)
    noise, variance, close, odds = (from_cells(each, factor, job.shape) for each in (noise, *at_sensor))
    edges = local.span, local.bump, local.between, local.flying, estimate.margin
    error, confidence = _at_result(
        noise, variance, close, odds, *edges, factor, pooled, estimate.variance is not None
    )
    return error, confidence, parts


def _parts(within: np.ndarray, *of_the_fit: np.ndarray) -> dict[str, np.ndarray]:
    return {"noise": within, "poor_fit": _unexplained(*of_the_fit)}


def _unexplained(
    noise: np.ndarray, misfit: np.ndarray, usual_misfit: np.ndarray, present: np.ndarray | float
) -> np.ndarray:
    """What the model cannot explain could as well have moved the depth, and adds this variance."""
    return noise * np.maximum(misfit - 1.5 * usual_misfit, 0) + (present == 0) * _UNKNOWN_M**2


@fused
def _own_variance(
    amplitude: np.ndarray,
    variance: np.ndarray,
    scale: float,
    present: np.ndarray | float,
    least_present: float,
) -> np.ndarray:
    """(H, W): that of a depth from one pixel's own light, of whose measurements a share is `present`."""
    return scale / (np.maximum(amplitude**2 / variance, 0.25) * np.maximum(present, least_present))


@fused
def _within_surface(
    noise: np.ndarray,
    bump: np.ndarray,
    share: float,
    factor: int,
) -> np.ndarray:
    """(H, W): the variance from noise and lost detail. The flatter a surface, the more pixels share it."""
    roughness = box_mean(bump, 2 if factor == 1 else 1) / factor**2
    shares = share**2 * np.exp(_ROUGHNESS_POWER * np.log(roughness**2 / noise + 1e-6))
    return shares * noise


@fused
def _at_sensor(
    noise: np.ndarray,
    within: np.ndarray,
    systematic: np.ndarray,
    misfit: np.ndarray,
    usual_misfit: np.ndarray,
    stray_factor: np.ndarray,
    wrap_chance: np.ndarray,
    wrap_shift_m: np.ndarray,
    present: np.ndarray | float,
    channels: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(H, W): the variance, the chance of a close depth, and the log odds of a gross error, without edges."""
    usual = systematic + within
    rare = _unexplained(noise, misfit, usual_misfit, present) + 2 * (wrap_chance * wrap_shift_m) ** 2
    close = 1 - np.exp(np.maximum(-0.7 * GROSS_ERROR_M**2 / usual, -30))
    excess = np.minimum((misfit / stray_factor - channels) / (2 * channels) ** 0.5, 6)
    odds = _ODDS + _MISFIT * (3 * box_mean(excess, 1)).clip(0, 4) + _NOISE / 2 * np.log(noise)
    return usual + rare, close * (1 - wrap_chance), odds


@fused
def _at_result(
    noise: np.ndarray,
    variance: np.ndarray,
    close: np.ndarray,
    odds: np.ndarray,
    span: np.ndarray,
    bump: np.ndarray,
    between: np.ndarray,
    flying: np.ndarray,
    margin: np.ndarray | None,
    factor: int,
    pooled: bool,
    keeps_detail: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The standard error and the confidence, from the enlarged images of `_at_sensor` and the edges."""
    # A pixel that has the last word is on the wrong side of an edge only if its noise spans the jump.
    margin = np.maximum(span, GROSS_ERROR_M) ** 2 / (2 * noise) if keeps_detail else margin
    margin = None if margin is None else margin.clip(0, _MOST_MARGIN)
    variance = variance + _at_edges(noise, span, margin, factor, pooled)
    # On a steep slope too, a pixel lies between its neighbours, but it makes no bump.
    variance += np.where(flying, np.minimum(between, bump) ** 2, 0)
    gross = _gross_chance(odds, noise, span, _MOST_MARGIN if margin is None else margin)
    variance += gross * (1.2 * GROSS_ERROR_M) ** 2
    # The rare part alone never costs more than half, but no pixel with a large error is sure.
    wide = (variance * (0.9 * GROSS_ERROR_M) ** -2).clip(1, 1e6)
    return np.sqrt(variance), close * (1 - gross) * (0.5 + 0.5 / wide)


def _gross_chance(
    odds: np.ndarray, noise: np.ndarray, span: np.ndarray, margin: np.ndarray | float
) -> np.ndarray:
    """That of a pixel which belongs to another surface, by a logistic regression; a half at most."""
    edge = (span**2 / (span**2 + (0.7 * GROSS_ERROR_M) ** 2)) ** 2
    # Block moves know nothing of jumps that hardly exceed the noise.
    nearest = np.minimum(span**2 / (2 * noise), margin)
    odds = odds + _EDGES * np.sqrt(box_mean(edge, 2))
    odds += _SURFACE_TIE * np.exp(margin / -4) + _NEIGHBOUR_TIE * edge * np.exp(nearest / -4)
    return 1 / (2 + np.exp(-odds))


def _at_edges(
    noise: np.ndarray, span: np.ndarray, margin: np.ndarray | None, factor: int, pooled: bool
) -> np.ndarray:
    """The variance from putting a pixel on the wrong side of an edge, or the edge in the wrong place."""
    if margin is None:
        if not pooled:
            # Only a block's own extent counts here, and noise alone spans four standard deviations.
            span = np.maximum(span - 4 * np.sqrt(noise), 0) * (factor > 1)
        return (_SPAN_SHARE * factor * span) ** 2
    unit = (_EDGE_SHARE * _EDGE_UNIT_M * factor) ** (2 / 1.2) / _EDGE_UNIT_M**3
    return np.minimum(np.exp(1.2 * np.log(span / (1 + margin) * unit * noise + 1e-20)), span**2)
