"""Amplitude, uncertainty, confidence and status of a depth, whichever method found it."""

import math
import warnings
from functools import partial, reduce

import numpy as np

from tofrecon.errors import DataWarning
from tofrecon.model import Status
from tofrecon.model._filters import from_cells
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.quality.ambiguity import other_wrap
from tofrecon.reconstruction.quality.fit import fit_estimate
from tofrecon.reconstruction.quality.local_range import LocalRange
from tofrecon.reconstruction.quality.outside import find_outside
from tofrecon.reconstruction.quality.presence import find_voids
from tofrecon.reconstruction.quality.uncertainty import GROSS_ERROR_M, error_and_confidence

# Thresholds, in standard deviations of the noise.
_SIGNAL_SIGMAS, _JUMP_SIGMAS = 3.0, 6.0
# As a multiple of the usual misfit.
_POOR_FIT = 2.0
_MUCH_OUTSIDE = 0.05


def assess(job: Job, estimate: Estimate) -> dict[str, np.ndarray]:
    """The images of a result."""
    signal, enlarge = job.signal, partial(from_cells, side=job.factor, shape=job.shape)
    fit = fit_estimate(job, estimate)
    flags, void = _without_surface(job)
    outside = find_outside(job, fit, void)
    if np.count_nonzero(outside) > _MUCH_OUTSIDE * np.count_nonzero(~void):
        _warn_of_range(job)
    depth, invalid = fit.depth, np.isnan(estimate.depth) | enlarge(void | outside)
    poor = (fit.misfit > _POOR_FIT * signal.usual_misfit) & ~outside
    wraps = other_wrap(job, fit, estimate.pooled)

    jump = GROSS_ERROR_M
    if not estimate.pooled:
        jump = max(jump, _JUMP_SIGMAS * signal.typical_noise_m)
    local = LocalRange.of(depth, jump)
    mixed = local.flying | (enlarge(poor) & (local.span > jump))
    if job.factor > 1:
        mixed |= enlarge(_block_range(depth, job.factor) > jump)
    deviation, confidence = error_and_confidence(job, estimate, fit, wraps, local)

    status = enlarge(flags | _flag(outside, Status.OUT_OF_RANGE) | _flag(poor, Status.POOR_FIT))
    warned = enlarge(_flag(wraps.ambiguous, Status.AMBIGUOUS_WRAP)) | _flag(mixed, Status.MIXED_EDGE)
    status |= warned * ~invalid
    if invalid.any():
        depth = np.where(invalid, np.nan, depth)
        deviation[invalid], confidence[invalid] = np.nan, 0
    amplitude = enlarge(signal.amplitude_unit * fit.amplitude)
    return {
        "depth": depth,
        "amplitude": amplitude if fit.shares is None else amplitude * fit.shares,
        "confidence": confidence,
        "status": status,
        "uncertainty_m": deviation,
    }


def _without_surface(job: Job) -> tuple[np.ndarray, np.ndarray]:
    """The status that needs no depth, and the sensor pixels that have none."""
    signal = job.signal
    void = find_voids(signal)
    # Noise alone has a power of 1, with a spread of √(2 / count).
    weak = (signal.power < 1 + _SIGNAL_SIGMAS * math.sqrt(2 / signal.channels)) | (void & (signal.flags == 0))
    flags = signal.flags
    for finding in job.findings:
        if finding.flags is not None:
            flags = flags | finding.flags.astype(np.uint8)
        if finding.no_depth is not None:
            void, weak = void | finding.no_depth, weak | (finding.no_depth & (signal.flags == 0))
    return flags | _flag(weak, Status.LOW_SIGNAL), void


def _warn_of_range(job: Job) -> None:
    # The text is the same for every frame, so that a recording warns once.
    message = (
        f"much of the image lies outside the depth range of {job.bounds[0]:g} to {job.bounds[1]:g} m, and "
        "has no depth; widen --depth-range, or calibrate the phase offsets if the scene does lie inside"
    )
    warnings.warn(message, DataWarning, stacklevel=2)


def _flag(where: np.ndarray, flag: Status) -> np.ndarray:
    return where * np.uint8(flag)


def _block_range(depth: np.ndarray, factor: int) -> np.ndarray:
    def sweep(pick: np.ufunc) -> np.ndarray:
        rows = reduce(pick, (depth[i::factor] for i in range(factor)))
        return reduce(pick, (rows[:, i::factor] for i in range(factor)))

    return sweep(np.maximum) - sweep(np.minimum)
