"""The data terms for a depth camera's frame, and the filter that gives its descent a start.

`DepthTerm` serves at the sensor's resolution, and `mixing_term` for upsampling. The frame is only read.
"""

from typing import Any

import numpy as np

from tofrecon._compute import Backend, Planes, fill, filled, fused, moved
from tofrecon.model.depth_noise import PAIRS
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.data_term import DataFit, DataTerm
from tofrecon.reconstruction.signal.ranges import Ranges

# The stride of each pooling, and the χ² at which a pair of neighbours stops counting.
_POOLINGS = (1, 16.0), (2, 12.0), (4, 12.0)
# The start's slopes span so many pixels.
_SLOPE_STRIDE = 2
# An amplitude is known to this share.
_LIGHT_ERROR = 0.02


class DepthTerm:
    """Per pixel, χ² = (depth − measured)² / variance. A pixel without a measurement has none."""

    def __init__(self, backend: Backend, ranges: Ranges) -> None:
        self.planes, self._ranges = Planes(backend, ranges.shape), ranges

    def surface(self) -> Any:
        """The planes of a rough surface to start from."""
        return filled(
            self.planes,
            layout.SURFACE_FIELDS,
            _surface,
            pooled(*self._ranges.bridged),
            self._ranges.amplitude,
        )

    def fit(self, surface: Any) -> DataFit:
        fit, view = DataFit(self.planes.empty(1), self.planes.empty(layout.MODEL_FIELDS)), self.planes.view
        fill(
            [view(fit.planes), view(fit.local)[: layout.DEPTH_PULL + 1]],
            _fitted,
            view(surface)[layout.DEPTH],
            self._ranges.depth_m,
            self._ranges.variance,
        )
        return fit

    def linearize(self, surface: Any, fit: DataFit) -> Any:
        return fit.local


def pooled(depth_m: np.ndarray, variance: np.ndarray, smoothness: float = 1.0) -> np.ndarray:
    """The depth smoothed along its surfaces, by an edge-avoiding à-trous filter (Dammertz et al., 2010)."""
    for stride, limit in _POOLINGS:
        depth_m, variance = _pooled(depth_m, variance, stride, float(limit * smoothness))
    return depth_m


def mixing_term(backend: Backend, ranges: Ranges, far_m: float) -> DataTerm:
    """Build the term for upsampling: a pixel's depth is its fine pixels' mean, weighted by their light.

    The term's two channels are the light times the depth's departure from the measured one, and the light.
    """
    known, rate = ~np.isnan(ranges.depth_m), 1 / (4 * far_m)
    light = np.ones(ranges.shape, np.float32) if ranges.amplitude is None else ranges.amplitude
    weights = known * np.stack([1 / np.sqrt(ranges.variance), 1 / _LIGHT_ERROR + 0 * light]) / light
    values = np.nan_to_num(weights) * [0 * light, light]
    data = DataTerm(backend, ranges.sensor, values[None], np.nan_to_num(weights)[None])
    ramp = (np.arange(layout.TABLE_STRIDE - 1) / layout.TABLE_SIZE - 0.5) / rate
    data.table = backend.to_device([np.r_[rate, ramp], np.r_[0, 1 + 0 * ramp]])
    data.field(layout.OFFSET)[0] = backend.to_device(0.5 - rate * np.nan_to_num(ranges.depth_m))
    data.uniform = False
    return data


@fused
def _pooled(
    depth: np.ndarray, variance: np.ndarray, stride: int, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Average each pixel with the opposite pairs of neighbours that agree with it. No slope biases a pair."""
    own = 1 / variance
    total, weights, spread = 0 * depth, own, own
    for down, right in PAIRS:
        mean, pair = (
            moved(each, stride * down, stride * right) + moved(each, -stride * down, -stride * right)
            for each in (depth, variance)
        )
        step, pair = mean / 2 - depth, pair / 4
        like = np.fmax(1 - step**2 / (limit * (variance + pair)), 0)
        weight = np.where(like > 0, like**2 / np.maximum(pair, variance / 2), 0)
        total, weights = total + np.where(like > 0, weight * step, 0), weights + weight
        spread = spread + np.where(like > 0, weight**2 * pair, 0)
    return depth + total / weights, spread / weights**2


@fused
def _surface(depth: np.ndarray, amplitude: np.ndarray | None) -> np.ndarray:
    """Stack the depth, its minmod slopes and the log amplitude."""
    slopes = []
    for down, right in (0, _SLOPE_STRIDE), (_SLOPE_STRIDE, 0):
        before, after = depth - moved(depth, -down, -right), moved(depth, down, right) - depth
        agreed = np.fmax(np.minimum(before, after), 0) + np.fmin(np.maximum(before, after), 0)
        slopes.append(agreed / _SLOPE_STRIDE)
    start = np.where(np.isnan(depth), 0, depth)
    return np.stack([start, *slopes, 0 * start if amplitude is None else np.log(amplitude)])


@fused
def _fitted(depth: np.ndarray, measured: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The planes `fit` and `model`."""
    known = ~np.isnan(measured)
    step, curvature = np.where(known, measured - depth, 0), np.where(known, 2 / variance, 0)
    return (curvature * step**2 / 2)[None], np.stack([curvature, curvature * step])
