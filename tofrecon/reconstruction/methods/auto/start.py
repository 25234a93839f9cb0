"""The surface from which the default method's descent starts."""

from typing import Any

import numpy as np

from tofrecon._compute import Planes
from tofrecon.reconstruction._filters import box_mean
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.kernels import _layout as layout

_REACH = 6


def first_surface(job: Job, planes: Planes, rough: np.ndarray) -> Any:
    """Each sensor pixel as a small plane."""
    signal, factor, enlarge = job.signal, job.factor, job.imaging.enlarge
    slope_x, slope_y = enlarge(_slope(rough) / factor), enlarge(_slope(rough.T).T / factor)
    across_y, across_x = (np.arange(side, dtype=np.float32) % factor - (factor - 1) / 2 for side in job.shape)
    depth = (enlarge(rough) + slope_x * across_x + slope_y * across_y[:, None]).clip(*job.bounds)
    brightness = np.zeros_like(rough)
    if signal.known_amplitude is None:
        # Where the light is weak, noise in the amplitude would pass for edges.
        wide = box_mean(signal.amplitude, 3)
        amplitude = wide + (signal.amplitude - wide) * wide**2 / (wide**2 + 4 * signal.variance)
        brightness = np.log(amplitude + 0.2 * np.sqrt(signal.variance))
    brightness = brightness.clip(-layout.MAX_BRIGHTNESS, layout.MAX_BRIGHTNESS)
    return planes.pack(depth, slope_x, slope_y, enlarge(brightness))


def _slope(depth: np.ndarray) -> np.ndarray:
    """The slope along the rows, from next neighbours, or from farther ones where noise hides it."""
    near, far = _steady_slope(depth, 1), _steady_slope(box_mean(depth, _REACH // 2), _REACH)
    return np.where(np.abs(near) > np.abs(far), near, far)


def _steady_slope(depth: np.ndarray, reach: int) -> np.ndarray:
    """The slope on which four differences in a row agree; 0 in noise and beside jumps."""
    width = depth.shape[1]
    if width <= reach:
        return np.zeros_like(depth)
    steps = np.pad(
        (depth[:, reach:] - depth[:, :-reach]) / reach, [(0, 0), (2 * reach, 2 * reach)], mode="reflect"
    )
    nearest = [steps[:, i * reach : i * reach + width] for i in range(4)]
    return np.maximum(np.minimum.reduce(nearest), 0) + np.minimum(np.maximum.reduce(nearest), 0)
