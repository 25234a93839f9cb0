"""Applying a given correction to a signal: a change of its phasors, or a bias of its depth.

Nothing is estimated here. Each function returns a copy whose measurements, variance and amplitude agree.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from tofrecon._compute import fused
from tofrecon.model import Sensor
from tofrecon.model._filters import sampled_pixels
from tofrecon.reconstruction._job import Finding, Job
from tofrecon.reconstruction.signal.analysis import Signal, amplitude_of
from tofrecon.reconstruction.signal.ranges import Ranges


def corrected(
    signal: Signal, change: np.ndarray, variance_factor: np.ndarray | float, is_relative: bool = False
) -> Signal:
    """Add `change` (F, H, W) to a signal's phasors, and the matching sinusoid to its measurements.

    A change that `is_relative` is a multiple of the phasors.
    """
    sensor, images = signal.sensor, (signal.measurements, signal.phasors, signal.variance)
    response = _response(sensor)
    measurements, phasors, variance = _added(*images, change, variance_factor, response, is_relative)
    signal = replace(signal, measurements=measurements, phasors=phasors, variance=variance)
    return replace(signal, amplitude=amplitude_of(signal, signal.gains), known_amplitude=None)


@lru_cache(4)
def _response(sensor: Sensor) -> np.ndarray:
    """Give factors (C, 1, 1) such that Re(phasor × factors) are the measurements."""
    return (sensor.difference_matrix @ np.exp(1j * sensor.phase_steps_rad))[:, None, None]


@fused
def _added(
    measurements: np.ndarray,
    phasors: np.ndarray,
    variance: np.ndarray,
    change: np.ndarray,
    variance_factor: np.ndarray | float,
    response: np.ndarray,
    is_relative: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    change = change * np.nan_to_num(phasors) if is_relative else change
    return measurements + (response * change[:, None]).real, phasors + change, variance * variance_factor


def without_pattern(job: Job, pattern_m: np.ndarray) -> Job:
    """Remove and report fixed-pattern phase noise (H, W). `Ranges.of` has removed it from a depth frame."""
    signal = job.signal
    if not isinstance(signal, Ranges):
        job = replace(job, signal=turned_back(signal, pattern_m))
    return job.with_finding(Finding({"fixed_pattern_mm": 1e3 * float(sampled_pixels(pattern_m, 2000).std())}))


def turned_back(signal: Signal, bias_m: np.ndarray) -> Signal:
    """Subtract a bias (H, W) from the depth of raw samples, by turning their phasors."""
    return corrected(
        signal, _unturning(bias_m, signal.sensor.wavenumbers[:, None, None]), 1.0, is_relative=True
    )


@fused
def _unturning(pattern_m: np.ndarray, k: np.ndarray) -> np.ndarray:
    return np.cos(k * pattern_m) - 1 - 1j * np.sin(k * pattern_m)


def shifted(ranges: Ranges, bias_m: np.ndarray) -> Ranges:
    """Subtract a bias (H, W) from a depth camera's frame, but no more than half of a depth."""
    return replace(ranges, depth_m=_less(ranges.depth_m, bias_m))


def with_phasors(ranges: Ranges, change: np.ndarray) -> Ranges:
    """Move a depth camera's depths as far as this `change` of its phasors would."""
    k = float(ranges.sensor.wavenumbers[0])
    depth, variance, amplitude = _turned(ranges.depth_m, ranges.variance, ranges.ideal_phasors, change, k)
    return replace(
        ranges, depth_m=depth, variance=variance, amplitude=None if ranges.amplitude is None else amplitude
    )


@fused
def real_parts(phasors: np.ndarray) -> np.ndarray:
    return np.stack([phasors.real, phasors.imag])


@fused
def _less(depth: np.ndarray, bias: np.ndarray) -> np.ndarray:
    return np.maximum(depth - bias, depth / 2)


@fused
def _turned(
    depth: np.ndarray, variance: np.ndarray, phasors: np.ndarray, change: np.ndarray, k: float
) -> tuple[np.ndarray, ...]:
    """Give the depth, variance and amplitude after a change. It fades out where it outweighs the light."""
    ratio = (change / (phasors + 1e-12))[0]
    ratio = 1 + ratio / (1 + abs(ratio) ** 4)
    return depth + np.angle(ratio) / k, variance / abs(ratio) ** 2, abs(phasors[0] * ratio) + 1e-6
