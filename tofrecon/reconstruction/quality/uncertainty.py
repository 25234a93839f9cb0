"""Each pixel's standard error and confidence, for a depth from raw samples.

The error has a Gaussian part (noise, lost detail, the bias that effects leave) and a rare but large one (the
wrong side of an edge, the wrong wrap). The noise starts from the Cramér-Rao bound of one pixel. What
smoothing and edges do to it is empirical, with the coefficients of `ErrorModel`. It changes no depth.
"""

from functools import partial

import numpy as np

from tofrecon._compute import fused
from tofrecon.model._filters import box_mean, cell_sums, from_cells
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.effects.fitted import ErrorModel
from tofrecon.reconstruction.quality.ambiguity import OtherWrap
from tofrecon.reconstruction.quality.local_range import LocalRange
from tofrecon.reconstruction.quality.parts import Variances
from tofrecon.reconstruction.quality.residuals import Residuals

# Confidence estimates the chance of an error below this.
GROSS_ERROR_M = 0.1
# A margin is the energy that it costs to put a pixel on another surface. More than this changes nothing.
_MOST_MARGIN = 200.0
# The standard error of a pixel without samples, whose depth comes from its neighbours alone.
_UNKNOWN_M = 0.25


def error_and_confidence(
    job: Job, estimate: Estimate, fit: Residuals, wrap: OtherWrap, local: LocalRange
) -> tuple[np.ndarray, np.ndarray, Variances]:
    """Give the standard error and the confidence at the result's resolution, and the error's known parts."""
    signal, factor, pooled = job.signal, job.factor, estimate.pooled
    correlation = 1.0 if pooled else signal.noise.correlation
    noise = _cramer_rao(
        fit.amplitude,
        signal.variance,
        signal.steepness**-2 / correlation,
        signal.present_share,
        1 / signal.channels,
    )
    if estimate.variance is not None:
        within = estimate.variance
    elif pooled:
        share = ErrorModel.FILTERED_SHARE if estimate.margin is None else ErrorModel.SHARE * factor**0.8
        bump = cell_sums(local.bump, factor)
        within = _within_surface(noise, bump, share, factor)
    else:
        # A method that ignores the waveform leaves the wiggling error, which the step measures.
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
    """Turn excess χ² into a variance: what the model cannot explain could as well have moved the depth."""
    return noise * np.maximum(misfit - 1.5 * usual_misfit, 0) + (present == 0) * _UNKNOWN_M**2


@fused
def _cramer_rao(
    amplitude: np.ndarray,
    variance: np.ndarray,
    scale: float,
    present: np.ndarray | float,
    least_present: float,
) -> np.ndarray:
    """Give the variance (H, W) of a depth from one pixel, of whose measurements a share is `present`.

    The signal-to-noise ratio counts as at least a half, since a phase's error is bounded.
    """
    return scale / (np.maximum(amplitude**2 / variance, 0.25) * np.maximum(present, least_present))


@fused
def _within_surface(
    noise: np.ndarray,
    bump: np.ndarray,
    share: float,
    factor: int,
) -> np.ndarray:
    """Estimate the variance (H, W) that smoothing leaves. The flatter a surface, the more it averages."""
    roughness = box_mean(bump, 2 if factor == 1 else 1) / factor**2
    return share**2 * np.exp(ErrorModel.ROUGHNESS_POWER * np.log(roughness**2 / noise + 1e-6)) * noise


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
    """Give the variance, the chance of an error under `GROSS_ERROR_M`, and the log odds of a gross one.

    All are at the sensor's pixels, and leave out the edges.
    """
    usual = systematic + within
    rare = _unexplained(noise, misfit, usual_misfit, present) + 2 * (wrap_chance * wrap_shift_m) ** 2
    close = 1 - np.exp(np.maximum(-0.7 * GROSS_ERROR_M**2 / usual, -30))
    excess = np.minimum((misfit / stray_factor - channels) / (2 * channels) ** 0.5, 6)
    odds = (
        ErrorModel.LOG_ODDS
        + ErrorModel.MISFIT * (3 * box_mean(excess, 1)).clip(0, 4)
        + ErrorModel.NOISE / 2 * np.log(noise)
    )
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
    """Add the edges to the enlarged images of `_at_sensor`, and give the standard error and confidence."""
    # A method that restores detail puts a pixel on the wrong side of an edge only if noise spans the jump.
    margin = np.maximum(span, GROSS_ERROR_M) ** 2 / (2 * noise) if keeps_detail else margin
    margin = None if margin is None else margin.clip(0, _MOST_MARGIN)
    variance = variance + _at_edges(noise, span, margin, factor, pooled)
    # On a steep slope too, a pixel lies between its neighbours, but it makes no bump.
    variance += np.where(flying, np.minimum(between, bump) ** 2, 0)
    gross = _gross_chance(odds, noise, span, _MOST_MARGIN if margin is None else margin)
    variance += gross * (1.2 * GROSS_ERROR_M) ** 2
    # A large standard error lowers the confidence too, but by half at most, as rare errors may cause it.
    wide = (variance * (0.9 * GROSS_ERROR_M) ** -2).clip(1, 1e6)
    return np.sqrt(variance), close * (1 - gross) * (0.5 + 0.5 / wide)


def _gross_chance(
    odds: np.ndarray, noise: np.ndarray, span: np.ndarray, margin: np.ndarray | float
) -> np.ndarray:
    """Estimate by a logistic regression the chance that a pixel is of another surface; a half at most."""
    edge = (span**2 / (span**2 + (0.7 * GROSS_ERROR_M) ** 2)) ** 2
    # The method's margin does not cover jumps that hardly exceed the noise.
    nearest = np.minimum(span**2 / (2 * noise), margin)
    odds = odds + ErrorModel.EDGES * np.sqrt(box_mean(edge, 2))
    odds += ErrorModel.SURFACE_TIE * np.exp(margin / -4) + ErrorModel.NEIGHBOUR_TIE * edge * np.exp(
        nearest / -4
    )
    return 1 / (2 + np.exp(-odds))


def _at_edges(
    noise: np.ndarray, span: np.ndarray, margin: np.ndarray | None, factor: int, pooled: bool
) -> np.ndarray:
    """Estimate the variance from a pixel on the wrong side of an edge, or an edge in the wrong place."""
    if margin is None:
        if not pooled:
            # Only a block's own extent counts here, and noise alone spans four standard deviations.
            span = np.maximum(span - 4 * np.sqrt(noise), 0) * (factor > 1)
        return (ErrorModel.SPAN_SHARE * factor * span) ** 2
    unit = (ErrorModel.EDGE_SHARE * ErrorModel.EDGE_UNIT_M * factor) ** (2 / 1.2) / ErrorModel.EDGE_UNIT_M**3
    return np.minimum(np.exp(1.2 * np.log(span / (1 + margin) * unit * noise + 1e-20)), span**2)
