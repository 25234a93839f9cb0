"""The default method's first stage: choose every pixel's wrap at once, by lifting at sensor resolution."""

import numpy as np

from tofrecon.optim.lifting import solve_lifted
from tofrecon.reconstruction._data_term import DataTerm, intervals_for
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction._signal import Signal
from tofrecon.reconstruction._tune import T

INTERVALS_PER_WRAP = 4.5


def choose_wraps(job: Job) -> np.ndarray:
    """A rough depth (H, W) that minimizes χ² plus weighted TV."""
    signal, sensor = job.signal, job.signal.sensor
    variance = signal.variance + signal.stray_variance + 2 * (T["merr"] * signal.amplitude) ** 2
    intervals = intervals_for(sensor, job.bounds, T["per_wrap"])
    cost = DataTerm.weighted(job.backend, signal, variance).lifting_cost(job.bounds, intervals)
    weight = (
        T["alpha"] * job.smoothness**0.5 / sensor.wrap_lengths_m.min() * _continuity(signal, 2 * variance)
    )
    solution = solve_lifted(cost, weight, isotropic=False, max_iterations=T["lits"], polish=T["polish"])
    return _nearest_alias(job.backend.to_host(solution.x), job.bounds[0], sensor.unambiguous_range_m)


def _continuity(signal: Signal, variance: np.ndarray) -> np.ndarray:
    """(2, H, W): near 1 for edges across which the measurements agree, and small where they jump.

    The depth jumps there whatever the wrap. Plain TV would rather cut a smooth surface than pay for that.
    """
    channels = np.nan_to_num(signal.measurements).reshape(-1, *signal.shape)
    continuity = np.ones((2, *signal.shape), np.float32)
    for weights, values, noise in (
        (continuity[0], channels, variance),
        (continuity[1].T, channels.transpose(0, 2, 1), variance.T),
    ):
        contrast = ((values[..., 1:] - values[..., :-1]) ** 2).mean(axis=0) / (noise[:, 1:] + noise[:, :-1])
        # A true edge continues in the rows beside, and noise does not.
        padded = np.concatenate([contrast[:1], contrast, contrast[-1:]])
        contrast = (padded[:-2] + padded[1:-1] + padded[2:]) / 3
        weights[:, :-1] = T["w_lo"] + (1 - T["w_lo"]) / (1 + (contrast / T["w_edge"]) ** 2)
    return continuity


def _nearest_alias(depth: np.ndarray, near: float, period: float) -> np.ndarray:
    """Moving the whole scene by the unambiguous range changes no energy; take the nearest such scene."""
    room = float(np.quantile(depth[::2, ::2], 0.005)) - near
    return depth if room < period else np.maximum(depth - np.float32(room // period * period), near)
