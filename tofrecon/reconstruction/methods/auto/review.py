"""Checking the weights against a residual. One pixel cannot tell detail from noise, but a region can."""

import numpy as np

from tofrecon.model._filters import bumps, from_cells, interpolated, region_mean
from tofrecon.model._noise_residuals import without_shape
from tofrecon.model._phasors import turns
from tofrecon.model._robust_variance import CELL, cell_variances, significant
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.data_term import DataTerm
from tofrecon.reconstruction.methods.auto.descent import Iterate
from tofrecon.reconstruction.signal.analysis import Signal

# A region is 5×5 cells.
_RADIUS = 2
# In standard deviations of a pixel's depth: a bump that is a jump, and the most that one pixel counts for.
_JUMP, _MOST = 4.0, 3.0
# The depths' scatter over the noise's variance rarely exceeds the first. Smoothing loses from the second on.
_SMOOTH, _ROUGH = 1.2, 1.45
# A region is wholly broken with this share of jumps, or with a mean χ² this many deviations too large.
_BROKEN_JUMPS, _BROKEN_MISFIT = 0.55, (0.8, 1.0)
# With so much weight, a pixel goes its own way.
_FULL_WEIGHT = 30.0


def unexplained_noise(signal: Signal, depth: np.ndarray) -> np.ndarray | None:
    """The factor (H, W) by which the residual of a depth shows more noise than was thought; None if nowhere.

    It reads the part that no other depth would remove. Differences leave out multipath, which is smooth.
    """
    if len(signal.phasors) < 2 or signal.shape[1] < CELL:
        return None
    k = signal.sensor.wavenumbers.astype(np.float32)[:, None, None]
    left = (signal.ideal_phasors * turns(-k * depth)).imag / np.sqrt(signal.variance * signal.ideal_spread)
    across = without_shape(signal.sensor, left, signal.gains.astype(np.float32)[:, None, None])
    ratios = significant(cell_variances(0.5 * (across - np.roll(across, 2, axis=-1)) ** 2))
    return from_cells(np.maximum(ratios, 1), CELL, signal.shape) if np.median(ratios) > 1.5 else None


def detail_weights(job: Job, data: DataTerm, pilot: Iterate) -> tuple[np.ndarray, np.ndarray]:
    """Factors (H, W) on χ² for the regions in which smoothing does harm: rough surfaces, meshes and foliage.

    Also gives `Estimate.detail`: roughness that is too faint to keep is an error all the same.
    """
    signal, view, to_host = job.signal, data.planes.view, job.backend.to_host
    misfit, depth = (
        to_host(view(pilot.fit.planes)[layout.FIT_MISFIT]),
        to_host(view(pilot.surface)[layout.DEPTH]),
    )
    curvature, pull = to_host(view(pilot.fit.local)[: layout.DEPTH_PULL + 1])
    # In standard deviations, from the depth to the pixel's own, and from its neighbours' to the depth.
    step, bump = pull / np.sqrt(2 * curvature + 1e-12), bumps(depth) / signal.depth_noise_m
    jump = np.abs(bump) > _JUMP
    images = [
        np.minimum((step + bump * ~jump) ** 2, _MOST**2),
        np.minimum((misfit - step**2) / max(signal.channels - 1, 1), _MOST**2),
        jump,
        (np.minimum(misfit, 2 * signal.usual_misfit) - signal.channels + 1) / (2 * signal.channels) ** 0.5,
    ]
    lit = (signal.power > 0).astype(np.float32)
    scatter, noise, jumps, surprise = region_mean(lit * images, (CELL, CELL), _RADIUS) / (
        region_mean(lit, (CELL, CELL), _RADIUS) + 1e-6
    )
    # Between dense jumps, too few pixels share a surface for smoothing to gain much.
    scatter *= (1 + 4 * jumps**2) / np.maximum(noise, 1)
    rough = np.minimum(2 - 2 * _ROUGH / np.maximum(scatter, _ROUGH), 1)
    # Where indirect light may outweigh the noise, a misfit says less of the surface.
    indirect = region_mean(
        np.minimum(signal.correction_variance / signal.phasor_variance, 2), (CELL, CELL), _RADIUS
    )
    surprise = (surprise - indirect / 4) * (signal.mismatch < 0.01)
    broken = (jumps / _BROKEN_JUMPS) ** 2 + np.interp(surprise, _BROKEN_MISFIT, (0, 1))
    weights = 1 / np.maximum(1 - np.maximum(rough, broken), 1 / _FULL_WEIGHT)
    detail = np.maximum(scatter - _SMOOTH, broken**2).clip(0, 1)
    weights, detail = interpolated(np.array([weights, detail], np.float32), CELL, signal.shape)
    return weights, detail
