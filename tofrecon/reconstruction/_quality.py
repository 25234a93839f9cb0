"""Amplitude, confidence and status of a depth, whichever method found it."""

import math

import numpy as np

from tofrecon.model import Downsampling, Status
from tofrecon.reconstruction import _layout as layout
from tofrecon.reconstruction._data_term import DataTerm
from tofrecon.reconstruction._images import box_mean, extremes, sample_median
from tofrecon.reconstruction._job import Estimate, Job

# A method that pools its neighbours is credited with the evidence of a window of this radius.
_POOL_RADIUS = 2
# Thresholds, in standard deviations of the noise.
_SIGNAL_SIGMAS, _WRAP_SIGMAS, _JUMP_SIGMAS = 3.0, 5.0, 3.0
# As a multiple of the usual misfit.
_POOR_FIT = 2.0
# Confidence estimates the chance of an error below this share of the shortest wrap: 10 cm at 120 MHz.
_GROSS_ERROR_WRAPS = 0.08


def assess(job: Job, estimate: Estimate) -> dict[str, np.ndarray]:
    """The four images of a result."""
    signal, enlarge = job.signal, job.imaging.enlarge
    undecoded = np.isnan(estimate.depth)
    depth = np.where(undecoded, np.float32(job.bounds[0]), estimate.depth)
    shares = estimate.brightness
    if shares is not None:
        shares = shares / enlarge(Downsampling(job.factor)(shares))
    amplitude, misfit = _fit(job, depth, shares)
    window = (2 * _POOL_RADIUS + 1) ** 2

    # Noise alone has a power of 1, with a spread of √(2 / count).
    excess = np.nan_to_num(signal.power - 1) * math.sqrt(signal.channels / 2)
    unlit = box_mean(excess, _POOL_RADIUS) * math.sqrt(window) < _SIGNAL_SIGMAS
    weak = (excess < _SIGNAL_SIGMAS) & ((signal.flags == 0) | ~np.isnan(signal.power))
    surprise = misfit / signal.usual_misfit
    poor = surprise > _POOR_FIT

    strength = (
        amplitude**2 / signal.variance * (~np.isnan(signal.measurements)).mean(axis=(0, 1), dtype=np.float32)
    )
    evidence = window * box_mean(strength, _POOL_RADIUS) if estimate.pooled else strength
    wrap_evidence = enlarge(evidence) * _alias_distance(job, depth)

    gross = _GROSS_ERROR_WRAPS * float(signal.sensor.wrap_lengths_m.min())
    noise = np.minimum(signal.depth_noise_m, 100 * gross)
    low, high = extremes(depth)
    jump = (high - low) / max(gross, _JUMP_SIGMAS * sample_median(noise) * (not estimate.pooled))
    at_edge = jump > 1
    between = np.minimum(depth - low, high - depth) > 0.25 * (high - low)
    split = _block_range(depth, job.factor) > gross
    mixed = at_edge & (enlarge(split | poor) | between)

    # The odds of a gross error add up over its causes.
    odds = np.exp(-np.minimum(wrap_evidence / 8, 30))
    odds += enlarge(np.minimum((noise / gross) ** 2 / (8 * window if estimate.pooled else 8), 10))
    odds += enlarge(0.02 * np.minimum(surprise, 10) ** 2)
    odds += enlarge(np.where(signal.flags > 0, np.float32(0.1), 0))
    odds += np.minimum(jump, 1) ** 2 * np.where(mixed, np.float32(0.1), np.float32(0.02))
    if estimate.margin is not None:
        odds += np.minimum(jump, 1) ** 2 * np.exp(-np.clip(estimate.margin / 2, 0, 30))

    invalid = undecoded | enlarge(unlit)
    status = enlarge(
        signal.flags
        | _flag(weak | (unlit & (signal.flags == 0)), Status.LOW_SIGNAL)
        | _flag(poor, Status.POOR_FIT)
    )
    status |= _flag(~invalid & (wrap_evidence < _WRAP_SIGMAS**2), Status.AMBIGUOUS_WRAP)
    status |= _flag(~invalid & mixed, Status.MIXED_EDGE)
    return {
        "depth": np.where(invalid, np.nan, depth),
        "amplitude": enlarge(signal.unit * amplitude) * (1 if shares is None else shares),
        "confidence": np.where(invalid, 0, 1 / (1 + odds)),
        "status": status,
    }


def _flag(where: np.ndarray, flag: Status) -> np.ndarray:
    return where * np.uint8(flag)


def _fit(job: Job, depth: np.ndarray, shares: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor pixel's amplitude and χ² under this depth."""
    backend, signal = job.backend, job.signal
    data = DataTerm.weighted(backend, signal)
    surface = data.flat_surface(depth, None if shares is None else np.log(shares))
    fit = data.planes.view(data.fit(surface, job.factor))
    amplitude, misfit = (backend.to_host(fit[index]) for index in (layout.FIT_AMPLITUDE, layout.FIT_MISFIT))
    return (amplitude if signal.known_amplitude is None else signal.amplitude), misfit


def _alias_distance(job: Job, depth: np.ndarray) -> np.ndarray:
    """The χ² between a depth and the most similar other wrap in range, for amplitude = noise = 1."""
    sensor, (near, far) = job.signal.sensor, job.bounds
    step = sensor.wrap_lengths_m.min() / 128
    shifts = step * np.arange(math.ceil((far - near) / step) + 2)
    weights = (
        len(sensor.phase_steps_rad)
        * np.abs(job.signal.gains * [g.fundamental for g in sensor.waveforms]) ** 2
    )
    distance = weights @ (1 - np.cos(sensor.wavenumbers[:, None] * shifts))
    # Shifts below half the shortest wrap stay in the same valley.
    nearest = np.minimum.accumulate(np.where(shifts < 64 * step, 1e6, distance))
    # An exact alias is met only to within the grid's step.
    nearest = np.where(nearest < distance[1], 0, nearest).astype(np.float32)
    reach = np.maximum(depth - near, far - depth)
    return nearest[(reach / step + 1).astype(np.int32)]


def _block_range(depth: np.ndarray, factor: int) -> np.ndarray:
    pixels = [depth[i::factor, j::factor] for i in range(factor) for j in range(factor)]
    return np.maximum.reduce(pixels) - np.minimum.reduce(pixels)
