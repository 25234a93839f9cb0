"""Estimating fixed-pattern phase noise (FPPN), which stays on its pixel while the scene moves.

Each pixel's residual from the smooth surface around it is averaged over the moving frames. Regressing the
next frame on that mean tells how much of it is real, so a camera without a pattern gets next to no
correction. Frames are only read here; `_pipeline.py` has the pattern removed.
"""

import numpy as np

from tofrecon._compute import Table, frozen, fused
from tofrecon.model import Capture
from tofrecon.model._filters import box_mean, in_cells, sample_median, sampled_pixels
from tofrecon.model._phasors import phasor_parts
from tofrecon.model.capture import radial_depth
from tofrecon.model.depth_noise import white_scatter
from tofrecon.reconstruction.kernels.depth_term import pooled
from tofrecon.reconstruction.motion.flow import CELL

# The standard deviation of the pattern's prior.
_USUAL_M = 0.004
# A place with this many times the typical scatter holds an edge or relief, and counts half.
_ROUGH = 4.0
# The first so many moving frames are all used, and then one in so many. The mean's memory is the last number
# of used frames.
_EAGER_FRAMES, _INTERVAL, _MEMORY_FRAMES = 48, 8, 64
# The pattern is removed only if later frames confirm more than this share of the mean.
_CONFIRMED = 0.3
# The pixels that statistics are taken from, and the radius in pixels of the pattern's high-pass filter.
_SAMPLED_PIXELS, _FINE_RADIUS = 4000, 3


class FixedPattern:
    """A running estimate of the fixed pattern, in memory that does not grow with the frames.

    Attributes:
        pattern_m: (H, W), what it adds to each pixel's depth; None unless the frames have confirmed one.
    """

    def __init__(self) -> None:
        self.pattern_m: np.ndarray | None = None
        self._sums: np.ndarray | None = None
        self._moving_frames, self._agreement = 0, np.zeros(2)

    def add(self, frame: Capture, moved_cells: np.ndarray) -> None:
        """Update the estimate from the cells of a frame in which the scene has moved."""
        self._moving_frames += 1
        if self._moving_frames > _EAGER_FRAMES and self._moving_frames % _INTERVAL:
            return
        depth, scatter = _with_scatter(_wrapped_depth(frame))
        typical = sample_median(sampled_pixels(scatter, _SAMPLED_PIXELS), 1.0) + 1e-12
        known = np.zeros((2, *frame.shape), np.float32) if self._sums is None else self._sums
        # Smoothing would keep a part of the pattern, so what is known of it goes first.
        smooth = pooled(depth if self.pattern_m is None else _less(depth, self.pattern_m), scatter)
        self._sums, mean, products = _added(depth, smooth, scatter, typical, Table(moved_cells), known)
        # The regression of each frame on the mean of those before it.
        self._agreement = self._agreement / 2 + sampled_pixels(products, _SAMPLED_PIXELS).sum(
            axis=1, dtype=float
        )
        confirmed = min(self._agreement[0] / (self._agreement[1] + 30), 1.2)
        self.pattern_m = frozen(_fine_part(mean, float(confirmed))) if confirmed > _CONFIRMED else None


def _wrapped_depth(frame: Capture) -> np.ndarray:
    """Give a depth camera's distance, or the highest frequency's. A wrap is just one more edge."""
    if (depth := radial_depth(frame)) is not None:
        return depth
    sensor, top = frame.sensor, int(np.argmax(frame.sensor.frequencies_hz))
    offset = sensor.phase_offset_rad[top].astype(np.float32)
    return _arctangent(
        frame.samples[top],
        sensor.demodulation,
        offset if offset.ndim else float(offset),
        float(sensor.wavenumbers[top]),
    )


@fused
def _arctangent(
    samples: np.ndarray, demodulation: np.ndarray, offset: np.ndarray | float, k: float
) -> np.ndarray:
    real, imaginary = phasor_parts(demodulation, samples[None])[:, 0]
    return np.angle((real + 1j * imaginary) * (np.cos(offset) - 1j * np.sin(offset))) / k


@fused
def _with_scatter(depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the depth, and the variance of its white noise in 5×5 pixels."""
    squares = white_scatter(depth, False) ** 2
    known = (~np.isnan(squares)).astype(np.float32)
    return depth, box_mean(np.fmax(squares, 0), 2) / box_mean(known, 2) + 1e-10


@fused
def _added(
    depth: np.ndarray,
    smooth: np.ndarray,
    scatter: np.ndarray,
    typical: float,
    moved_cells: Table,
    sums: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Update the sums of weights and weighted residuals. Give them, their mean and the regression's terms."""
    residual = depth - smooth
    weight = in_cells(depth, moved_cells, float(CELL)) / (
        np.maximum(scatter, typical / _ROUGH) * (1 + (scatter / (_ROUGH * typical)) ** 2)
    )
    known = ~np.isnan(residual * weight)
    residual, weight = np.where(known, residual, 0), np.where(known, weight, 0)
    before = sums[1] / (sums[0] + _USUAL_M**-2)
    sums = sums * (1 - 1 / _MEMORY_FRAMES) + np.stack([weight, weight * residual])
    return sums, sums[1] / (sums[0] + _USUAL_M**-2), np.stack([residual, before]) * (weight * before)


@fused
def _less(image: np.ndarray, other: np.ndarray) -> np.ndarray:
    return image - other


@fused
def _fine_part(image: np.ndarray, factor: float) -> np.ndarray:
    """High-pass and scale the mean. Its smooth part is bias from smoothing curved surfaces."""
    return (image - box_mean(image, _FINE_RADIUS)) * factor
