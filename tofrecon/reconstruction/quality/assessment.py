"""Amplitude, uncertainty, confidence and status of a depth from raw samples, whichever method found it.

`assess` calls the other files of this folder and combines their answers. It sets the depth to NaN where there
is no surface in range, warns if much lies outside the range, and leaves all other depths as they are.
"""

import math
import warnings
from functools import partial, reduce
from typing import Any

import numpy as np

from tofrecon._compute import fused, writable
from tofrecon.errors import DataWarning
from tofrecon.model import Status
from tofrecon.model._filters import from_cells
from tofrecon.model.result import IMAGE_TYPES
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.quality.ambiguity import other_wrap
from tofrecon.reconstruction.quality.local_range import LocalRange
from tofrecon.reconstruction.quality.outside import find_outside
from tofrecon.reconstruction.quality.presence import find_voids
from tofrecon.reconstruction.quality.residuals import residuals_of
from tofrecon.reconstruction.quality.uncertainty import GROSS_ERROR_M, error_and_confidence

# In standard deviations of the noise: a pixel's own signal is detected, and two depths are of two surfaces.
_SIGNAL_SIGMAS, _JUMP_SIGMAS = 3.0, 6.0
# A fit is poor beyond this multiple of the χ² that a correct depth rarely exceeds.
_POOR_FIT = 2.0
# With over this share of the surfaces outside the range, the user has probably chosen it wrongly.
_MUCH_OUTSIDE = 0.05


def assess(job: Job, estimate: Estimate) -> dict[str, Any]:
    """Give a result's images by name, and as "parts" the `Variances` that only this stage knows."""
    signal, enlarge = job.signal, partial(from_cells, side=job.factor, shape=job.shape)
    fit, unlit = residuals_of(job, estimate), find_voids(signal)
    rejected = union([finding.no_depth for finding in job.findings])
    void = union([unlit, rejected])
    outside = find_outside(job, fit, void)
    if outside is not None:
        surfaces = outside.size - (0 if void is None else np.count_nonzero(void))
        warn_of_range(job, np.count_nonzero(outside), surfaces)
    wraps = other_wrap(job, fit, estimate.pooled)

    jump = GROSS_ERROR_M
    if not estimate.pooled:
        jump = max(jump, _JUMP_SIGMAS * signal.typical_noise_m)
    local = LocalRange.of(fit.depth, jump)
    deviation, confidence, parts = error_and_confidence(job, estimate, fit, wraps, local)
    # Noise alone has a power of 1, with a spread of √(2 / count).
    weakest = 1 + _SIGNAL_SIGMAS * math.sqrt(2 / signal.channels)
    flagged = union([finding.poor_fit for finding in job.findings])
    status, invalid, poor = _status(
        signal.power, weakest, signal.flags, void, outside, flagged, fit.misfit, signal.usual_misfit
    )
    images = _finished(
        estimate.depth,
        fit.depth,
        deviation,
        confidence,
        enlarge(fit.amplitude),
        enlarge(wraps.ambiguous),
        enlarge(status),
        enlarge(invalid),
        enlarge(poor),
        signal.amplitude_unit,
        fit.shares,
        local.flying,
        local.span,
        enlarge(_block_range(fit.depth, job.factor) > jump) if job.factor > 1 else None,
        jump,
    )
    return {name: writable(image) for name, image in zip(IMAGE_TYPES, images, strict=True)} | {"parts": parts}


def union(masks: list[np.ndarray | None]) -> np.ndarray | None:
    """Combine the masks that are not None by a logical or; None if there is none."""
    given = [mask for mask in masks if mask is not None]
    return _any(*given) if len(given) > 1 else given[0] if given else None


@fused
def _any(*masks: np.ndarray) -> np.ndarray:
    return reduce(np.bitwise_or, masks)


@fused
def _status(
    power: np.ndarray,
    weakest: float,
    flags: np.ndarray,
    void: np.ndarray | None,
    outside: np.ndarray | None,
    flagged: np.ndarray | None,
    misfit: np.ndarray,
    usual_misfit: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each sensor pixel's status apart from edges and wraps, whether it has no depth, and a poor fit."""
    void, outside, flagged = (flags < 0 if mask is None else mask for mask in (void, outside, flagged))
    weak, poor = (power < weakest) | (void & (flags == 0)), (misfit > _POOR_FIT * usual_misfit) & ~outside
    status = flags + flag(weak, Status.LOW_SIGNAL) + flag(outside, Status.OUT_OF_RANGE)
    return (status + flag(poor | flagged, Status.POOR_FIT)).astype(np.uint8), void | outside, poor


@fused
def _finished(
    estimate: np.ndarray,
    depth: np.ndarray,
    deviation: np.ndarray,
    confidence: np.ndarray,
    amplitude: np.ndarray,
    ambiguous: np.ndarray,
    status: np.ndarray,
    invalid: np.ndarray,
    poor: np.ndarray,
    unit: float,
    shares: np.ndarray | None,
    flying: np.ndarray,
    span: np.ndarray,
    split: np.ndarray | None,
    jump_m: float,
) -> tuple[np.ndarray, ...]:
    """Compute a result's images at its resolution, in the order of `IMAGE_TYPES`."""
    valid, mixed = ~(invalid | np.isnan(estimate)), flying | (poor & (span > jump_m))
    mixed = mixed if split is None else mixed | split
    status = status + flag(ambiguous & valid, Status.AMBIGUOUS_WRAP) + flag(mixed & valid, Status.MIXED_EDGE)
    return (
        np.where(valid, depth, np.nan),
        unit * amplitude * (1 if shares is None else shares),
        np.where(valid, confidence, 0),
        status.astype(np.uint8),
        np.where(valid, deviation, np.nan),
    )


def warn_of_range(job: Job, outside: int | np.integer, surfaces: int | np.integer) -> None:
    """Warn if many of the pixels that see a surface lie outside the range."""
    if outside <= _MUCH_OUTSIDE * surfaces:
        return
    # The text is the same for every frame, so that a recording warns once.
    message = (
        f"much of the image lies outside the depth range of {job.bounds[0]:g} to {job.bounds[1]:g} m, and "
        "has no depth; widen --depth-range, or calibrate the phase offsets if the scene does lie inside"
    )
    warnings.warn(message, DataWarning, stacklevel=2)


def flag(where: np.ndarray, status: Status) -> np.ndarray:
    """Give the status's bit where the mask is set, as a float that fused functions can add."""
    return where.astype(np.float32) * int(status)


def _block_range(depth: np.ndarray, factor: int) -> np.ndarray:
    """Measure the range of the upsampled depths within each sensor pixel."""

    def sweep(pick: np.ufunc) -> np.ndarray:
        rows = reduce(pick, (depth[i::factor] for i in range(factor)))
        return reduce(pick, (rows[:, i::factor] for i in range(factor)))

    return sweep(np.maximum) - sweep(np.minimum)
