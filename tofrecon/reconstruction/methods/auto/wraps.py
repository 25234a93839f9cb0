"""Choosing every pixel's wrap at once, by lifting at sensor resolution, where local choices do not suit."""

import numpy as np

from tofrecon.optim.lifting import solve_lifted
from tofrecon.optim.lifting.costs import tilt
from tofrecon.reconstruction._filters import box_mean, from_cells, region_mean
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.data_term import DataTerm
from tofrecon.reconstruction.kernels.intervals import label_grid
from tofrecon.reconstruction.signal.analysis import Signal

INTERVALS_PER_WRAP = 4
_ITERATIONS, _COARSE_ITERATIONS = 50, 40
# The pull on a row of pixels as long as the image, relative to one edge's TV weight.
_TILT = 0.3
# A pixel may straddle an edge, so however bright it is, its measurements count as this far off.
_MIXING_ERROR = 0.2
# The χ² that a jump of one wrap costs between two pixels, and its share where the measurements jump too.
_JUMP_COST, _EDGE_DISCOUNT = 3.3, 0.15
# Measurements jump where their squared difference is this many times its variance.
_EDGE_CONTRAST = 3.0
# Standard deviations by which 5×5 pixels must lie before the range to be moved to its far end.
_OUTSIDE_SIGMAS = 5.0
# Where a pixel's signal adds less than this to its χ², jumps get cheaper, down to this share of their cost.
_WEAK, _LEAST_SHARE = 4.0, 0.4


def choose_wraps(job: Job, data: DataTerm) -> np.ndarray:
    """A rough depth (H, W) in the right valley of each pixel's `data`: it minimizes χ² plus weighted TV."""
    signal, sensor = job.signal, job.signal.sensor
    variance = signal.variance + signal.stray_variance + (_MIXING_ERROR * signal.amplitude) ** 2 / 2
    grid = label_grid(sensor, job.bounds, INTERVALS_PER_WRAP)
    cost = DataTerm.weighted(job.backend, signal, variance).lifting_cost(*grid)
    weight = (
        _JUMP_COST
        * job.settings.smoothness**0.5
        / float(sensor.wrap_lengths_m.min())
        * _continuity(signal, variance)
    )
    weight *= _weak_light_share(signal)
    effort = _COARSE_ITERATIONS
    if job.bounds[1] - job.bounds[0] > sensor.unambiguous_range_m:
        # Only a region's outline decides among exact aliases, which takes longer. If the whole scene fits the
        # range twice, the relaxation would blend the two; a faint pull towards the camera breaks that tie.
        effort *= 4
        tilt(cost, _TILT * float(weight.mean()) / max(signal.shape))
    depth = solve_lifted(
        cost, weight, isotropic=False, max_iterations=_ITERATIONS, coarse_iterations=effort, polish=False
    ).x
    depth = _nearest_alias(job.backend.to_host(depth), job.bounds[0], sensor.unambiguous_range_m)
    return _within_noise(job, data, _into_range(job, data, _within_noise(job, data, depth)))


def _continuity(signal: Signal, variance: np.ndarray) -> np.ndarray:
    """(2, H, W): near 1 for edges across which the measurements agree, and small where they jump.

    The depth jumps there whatever the wrap. Plain TV would rather cut a smooth surface than pay for that.
    """

    def along_rows(values: np.ndarray, variance: np.ndarray) -> np.ndarray:
        contrast = np.zeros_like(variance)
        contrast[:, :-1] = (np.diff(values) ** 2).mean(axis=0) / (2 * (variance[:, 1:] + variance[:, :-1]))
        # A true edge continues in the rows beside, and noise does not.
        padded = np.concatenate([contrast[:1], contrast, contrast[-1:]])
        contrast = (padded[:-2] + padded[1:-1] + padded[2:]) / 3
        return _EDGE_DISCOUNT + (1 - _EDGE_DISCOUNT) / (1 + (contrast / _EDGE_CONTRAST) ** 2)

    channels = signal.filled_measurements.reshape(-1, *signal.shape)
    return np.stack([along_rows(channels, variance), along_rows(channels.swapaxes(1, 2), variance.T).T])


def _weak_light_share(signal: Signal) -> np.ndarray:
    """(H, W): weak light sways χ² by its amplitude only. At the full cost, large surfaces would merge."""
    excess = np.where(np.isnan(signal.power), _WEAK, signal.channels * (signal.power - 1))
    share = np.sqrt((box_mean(region_mean(excess, (4, 4), 1), 1) / _WEAK).clip(_LEAST_SHARE**2, 1))
    return from_cells(share, 4, signal.shape)


def _nearest_alias(depth: np.ndarray, near: float, period: float) -> np.ndarray:
    """Moving the whole scene by the unambiguous range changes no energy; take the nearest such scene."""
    room = float(np.quantile(depth[::2, ::2], 0.005)) - near
    return depth if room < period else np.maximum(depth - np.float32(room // period * period), near)


def _into_range(job: Job, data: DataTerm, depth: np.ndarray) -> np.ndarray:
    """Move what the data put just before the range to its alias at the far end.

    The two ends of a whole period are one phase, and the intervals are too coarse to tell the sides apart.
    """
    signal, (near, far), period = job.signal, job.bounds, job.signal.sensor.unambiguous_range_m
    reach = float(signal.sensor.wrap_lengths_m.min()) / 32
    held = depth < near + reach
    if near + period - reach > far or not held.any():
        return depth
    curvature, pull = _local_model(job, data, depth)
    trust = held * signal.variance / (signal.variance + signal.stray_variance)
    stiffness = box_mean(trust * curvature, 2) + 1e-12
    beyond = box_mean(trust * (pull + curvature * (depth - near)), 2) / stiffness
    outside = held & (beyond < -_OUTSIDE_SIGMAS * np.sqrt(2 / (25 * stiffness)))
    return np.where(outside & (near + beyond + period <= far), near + beyond + period, depth)


def _local_model(job: Job, data: DataTerm, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """χ² near `depth`, as ½ curvature δ² − pull δ."""
    model, to_host = data.planes.view(data.local_model(depth)), job.backend.to_host
    return to_host(model[layout.DEPTH_CURVATURE]), to_host(model[layout.DEPTH_PULL])


def _within_noise(job: Job, data: DataTerm, depth: np.ndarray) -> np.ndarray:
    """A Gauss-Newton step that stops one standard deviation short of each pixel's own depth.

    The intervals' error can be many times a bright pixel's noise, and would pass for an outlier later.
    """
    curvature, pull = _local_model(job, data, depth)
    slack, reach = np.sqrt(2 * curvature), float(job.signal.sensor.wrap_lengths_m.min()) / 8
    step = (pull - pull.clip(-slack, slack)) / (curvature + 1e-12)
    return (depth + step.clip(-reach, reach)).clip(*job.bounds)
