"""Amplitude, uncertainty, confidence and status of a depth camera's frame, for any method.

Without raw samples there is no χ², so flying pixels and outliers are found from the depth's shape. Depths
outside a stated range become NaN or are clipped to it, and all others stay as they are.
"""

from functools import partial
from typing import Any

import numpy as np

from tofrecon._compute import fused, moved, writable
from tofrecon.model import Capture, Status
from tofrecon.model._filters import from_cells
from tofrecon.model.depth_noise import PAIRS
from tofrecon.model.result import IMAGE_TYPES
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.effects.fitted import ErrorModel
from tofrecon.reconstruction.quality.assessment import flag, union, warn_of_range
from tofrecon.reconstruction.quality.uncertainty import GROSS_ERROR_M
from tofrecon.reconstruction.signal.ranges import Ranges

# Depths this many standard deviations apart belong to two surfaces.
_JUMP_SIGMAS = 6.0


def assess_depth(job: Job[Ranges], estimate: Estimate, frame: Capture) -> dict[str, Any]:
    """Give a result's images by name, and as "parts" the `Variances` that only this stage knows."""
    ranges, enlarge = job.signal, partial(from_cells, side=job.factor, shape=job.shape)
    assert frame.depth_image is not None
    if estimate.variance is not None:
        share = 1.0
    elif estimate.pooled:
        share = ErrorModel.FILTERED_SHARE**2
    else:
        # The variance was raised for noise that neighbours share, which one pixel by itself does not feel.
        share = ranges.law.correlation**-ErrorModel.CORRELATION_POWER
    amplitude, flagged = frame.depth_image.amplitude, union([finding.poor_fit for finding in job.findings])
    variance = ranges.variance if estimate.variance is None else estimate.variance
    images = _assessed(
        estimate.depth,
        enlarge(ranges.depth_m),
        enlarge(variance),
        share,
        enlarge(job.systematic_variance),
        enlarge(ranges.flags),
        None if flagged is None else enlarge(flagged),
        1.0 if amplitude is None else enlarge(amplitude),
        *map(float, job.bounds if job.has_range else (0, np.inf)),
    )
    named = {name: writable(image) for name, image in zip(IMAGE_TYPES, images, strict=True)}
    if job.has_range:
        warn_of_range(
            job,
            np.count_nonzero(named["status"] & Status.OUT_OF_RANGE),
            np.count_nonzero(named["status"] & Status.MISSING == 0),
        )
    return named | {"parts": partial(_parts, variance, share)}


def _parts(variance: np.ndarray, share: float) -> dict[str, np.ndarray]:
    return {"noise": share * variance}


@fused
def _assessed(
    depth: np.ndarray,
    measured: np.ndarray,
    variance: np.ndarray,
    share: float,
    systematic: np.ndarray,
    flags: np.ndarray,
    flagged: np.ndarray | None,
    amplitude: np.ndarray | float,
    near: float,
    far: float,
) -> tuple[np.ndarray, ...]:
    """Compute a result's images, in the order of `IMAGE_TYPES`.

    The method has left this `share` of the noise's `variance`. Earlier stages have `flagged` poor fits.
    """
    variance = share * variance
    slack = 2 * np.sqrt(variance + systematic)
    outside = (measured < near - slack) & (depth <= near + slack) | (measured > far + slack) & (
        depth >= far - slack
    )
    valid = ~(np.isnan(measured + depth) | outside)
    seen = np.where(np.isnan(measured), np.nan, depth)
    # A flying pixel lies between two opposite neighbours. So does one on a steep slope, but a slope goes on
    # beyond them.
    between, nearest, farthest, beside_hole = 0 * depth, np.inf, 0 * depth, flags < 0
    for down, right in PAIRS:
        before, after = moved(seen, down, right) - depth, moved(seen, -down, -right) - depth
        gap = np.where(before * after < 0, np.minimum(abs(before), abs(after)), 0)
        beyond = abs(
            moved(seen, 2 * down, 2 * right) - moved(seen, -2 * down, -2 * right) - 2 * (before - after)
        )
        between = np.fmax(between, np.fmin(gap, beyond / 2))
        nearest, farthest = (
            np.fmin(nearest, np.fmin(abs(before), abs(after))),
            np.fmax(farthest, np.fmax(before, after)),
        )
        beside_hole = beside_hole | np.isnan(before + after)
    jump = np.maximum(_JUMP_SIGMAS * np.sqrt(variance), GROSS_ERROR_M / 2)
    # Rectification mixes the zeros of a hole into its rim, which then lies too near.
    between = np.maximum(between, np.where(beside_hole & (farthest > jump), farthest, 0))
    flying, isolated = between > jump, (nearest > jump) & (nearest < np.inf)
    variance = variance + systematic + np.where(flying, between, np.where(isolated, nearest, 0)) ** 2
    status = flags + flag(outside, Status.OUT_OF_RANGE) + flag(valid & flying, Status.MIXED_EDGE)
    status = status + flag(valid & (isolated if flagged is None else isolated | flagged), Status.POOR_FIT)
    return (
        np.where(valid, depth.clip(near, far), np.nan),
        np.where(amplitude < np.inf, amplitude, 0) + 0 * flags,
        np.where(valid, 1 - np.exp(-0.7 * GROSS_ERROR_M**2 / variance), 0),
        status.astype(np.uint8),
        np.where(valid, np.sqrt(variance), np.nan),
    )
