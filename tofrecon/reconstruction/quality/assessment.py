"""Amplitude, confidence and status of a depth, whichever method found it."""

import math

import numpy as np

from tofrecon.model import Status
from tofrecon.reconstruction._filters import box_mean, extremes
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.data_term import DataTerm
from tofrecon.reconstruction.quality.ambiguity import weigh_wraps
from tofrecon.reconstruction.signal.analysis import Signal

# Confidence estimates the chance of an error below this.
_GROSS_ERROR_M = 0.1
# A method that pools its neighbours is credited with the evidence of a window of this radius.
_POOL_RADIUS = 2
# Thresholds, in standard deviations of the noise.
_SIGNAL_SIGMAS, _WRAP_SIGMAS, _JUMP_SIGMAS = 3.0, 5.0, 6.0
# As a multiple of the usual misfit.
_POOR_FIT = 2.0


def assess(job: Job, estimate: Estimate) -> dict[str, np.ndarray]:
    """The images of a result."""
    signal, enlarge = job.signal, job.imaging.enlarge
    undecoded = np.isnan(estimate.depth)
    depth = np.where(undecoded, np.float32(job.bounds[0]), estimate.depth)
    shares = estimate.brightness
    if shares is not None:
        shares = shares / enlarge(job.blocks(shares))
    amplitude, misfit = _fit(job, depth, shares)
    surprise = misfit / signal.usual_misfit
    poor = surprise > _POOR_FIT

    # Noise alone has a power of 1, with a spread of √(2 / count).
    excess = np.nan_to_num(signal.power - 1) * math.sqrt(signal.channels / 2)
    weak = (excess < _SIGNAL_SIGMAS) & ~np.isnan(signal.power)
    unlit = _unlit(signal, excess)
    flags, doubt = signal.flags, np.zeros(signal.shape, np.float32)
    for effect in job.effects:
        if effect.flags is not None:
            flags = flags | effect.flags.astype(np.uint8)
        if effect.doubt_m is not None:
            doubt += np.nan_to_num(effect.doubt_m) ** 2
        if effect.no_depth is not None:
            unlit, weak = unlit | effect.no_depth, weak | effect.no_depth
    invalid = undecoded | enlarge(unlit)
    wrap_evidence = weigh_wraps(job, depth, amplitude, _POOL_RADIUS if estimate.pooled else 0)

    low, high = extremes(depth)
    span = high - low
    noise = 0.0 if estimate.pooled else signal.typical(signal.depth_noise_m)
    jump = max(_GROSS_ERROR_M, _JUMP_SIGMAS * noise)
    floating = np.minimum(depth - low, high - depth) > jump / 2
    mixed = floating | enlarge(_block_range(depth, job.factor) > jump) | (enlarge(poor) & (span > jump))

    weak |= unlit & (signal.flags == 0)
    status = enlarge(flags | _flag(weak, Status.LOW_SIGNAL) | _flag(poor, Status.POOR_FIT))
    status |= _flag(~invalid & (wrap_evidence < _WRAP_SIGMAS**2), Status.AMBIGUOUS_WRAP)
    status |= _flag(~invalid & mixed, Status.MIXED_EDGE)
    odds = _error_odds(job, estimate, np.minimum(span / jump, 1), surprise)
    odds += np.exp(-np.minimum(wrap_evidence / 8, 30))
    # An effect's error has long tails, like a Laplace distribution's.
    undisturbed = -np.expm1(-math.sqrt(2) * _GROSS_ERROR_M / np.sqrt(doubt + 1e-12))
    spread = signal.depth_noise_m * (0.3 if estimate.pooled else 1.0)
    variance = enlarge(spread**2 + doubt) + odds / (1 + odds) * np.maximum(span, _GROSS_ERROR_M) ** 2
    return {
        "depth": np.where(invalid, np.nan, depth),
        "amplitude": enlarge(signal.amplitude_unit * amplitude) * (1 if shares is None else shares),
        "confidence": np.where(invalid, 0, enlarge(undisturbed) / (1 + odds)),
        "uncertainty_m": np.where(invalid, np.nan, np.sqrt(variance)),
        "status": status,
    }


def _flag(where: np.ndarray, flag: Status) -> np.ndarray:
    return where * np.uint8(flag)


def _error_odds(job: Job, estimate: Estimate, edges: np.ndarray, surprise: np.ndarray) -> np.ndarray:
    """The odds of a gross error within the right wrap.

    The weights are a logistic regression on the default method's errors in simulated captures.
    """
    signal, enlarge = job.signal, job.imaging.enlarge
    spread = math.sqrt(2 * signal.channels)
    sigmas = np.minimum((surprise * (signal.channels + 3 * spread) - signal.channels) / spread, 6)
    noise = np.clip(signal.depth_noise_m / _GROSS_ERROR_M, 0.05, 10)
    coarse = (
        0.6 * np.clip(3 * box_mean(sigmas, 1), 0, 4) + 0.15 * np.clip(sigmas, 0, 4) + 1.25 * np.log(noise)
    )
    contested = 0.5 * edges if estimate.margin is None else np.exp(np.clip(estimate.margin, 0, 50) / -4)
    fine = 7.3 * np.sqrt(box_mean(edges, 1)) + 2.4 * contested
    # A pixel that lacks samples leans on its neighbours, and one that is decoded alone has all its noise.
    other = np.where(signal.flags > 0, np.where(np.isnan(signal.power), np.float32(1), np.float32(0.1)), 0)
    if not estimate.pooled:
        other += np.exp(-0.5 / noise**2)
    return np.exp(enlarge(coarse + (0.7 * math.log(job.factor) - 9.2)) + fine) + enlarge(other)


def _unlit(signal: Signal, excess: np.ndarray) -> np.ndarray:
    """Where a window holds no more than noise, whether its pixels are added by power or in phase."""
    side = 2 * _POOL_RADIUS + 1
    unlit = box_mean(excess, _POOL_RADIUS) * side < _SIGNAL_SIGMAS + 1
    if unlit.any():
        whitened = signal.filled_measurements.reshape(-1, *signal.shape) / np.sqrt(2 * signal.variance)
        power = box_mean((box_mean(whitened, _POOL_RADIUS) ** 2).mean(axis=0), _POOL_RADIUS) * side**2
        # Overlapping windows leave about three independent values a channel.
        unlit &= (power - 1) * math.sqrt(3 * signal.channels / 2) < _SIGNAL_SIGMAS + 1
    return unlit


def _fit(job: Job, depth: np.ndarray, shares: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor pixel's amplitude and χ² under this depth."""
    backend, signal = job.backend, job.signal
    data = DataTerm.weighted(backend, signal)
    surface = data.flat_surface(depth, None if shares is None else np.log(shares))
    fit = data.planes.view(data.fit(surface, job.factor))
    amplitude, misfit = (backend.to_host(fit[index]) for index in (layout.FIT_AMPLITUDE, layout.FIT_MISFIT))
    return (amplitude if signal.known_amplitude is None else signal.amplitude), misfit


def _block_range(depth: np.ndarray, factor: int) -> np.ndarray:
    pixels = [depth[i::factor, j::factor] for i in range(factor) for j in range(factor)]
    return np.maximum.reduce(pixels) - np.minimum.reduce(pixels)
