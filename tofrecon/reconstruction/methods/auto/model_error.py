"""Undoing a blur amplifies whatever the model lacks. So under a blur, that counts as noise."""

from dataclasses import replace

import numpy as np

from tofrecon.reconstruction._filters import box_mean
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.signal.frequencies import offset_images

# The least noise, as a share of a pixel's amplitude, and the share of the mismatch that adds to it.
_PATTERN, _MISMATCH_SHARE = 0.03, 0.5
# The error from an edge that runs through a pixel of the result, as a share of the light that cancels there.
_MIXING = 0.3


def noise_share(job: Job) -> float:
    """A typical pixel's noise over its amplitude."""
    signal = job.signal
    return signal.typical(np.sqrt(signal.variance) / np.maximum(signal.amplitude, 1e-6), 1.0)


def with_pattern_error(job: Job) -> Job:
    """For fixed patterns, and a lens that is no Gaussian."""
    signal = job.signal
    return _with_floor(job, (_PATTERN**2 + (_MISMATCH_SHARE * signal.mismatch) ** 2) * signal.amplitude**2)


def with_mixing_error(job: Job) -> Job:
    """For edges finer than the result. Unlike texture, they shorten the mean of neighbouring phasors."""
    signal = job.signal
    phasors = np.nan_to_num(signal.phasors) * np.exp(-1j * offset_images(signal.sensor)).astype(np.complex64)
    cancelled = (box_mean(np.abs(phasors), 1) ** 2 - np.abs(box_mean(phasors, 1)) ** 2).mean(axis=0)
    return _with_floor(job, (_MIXING / job.factor**2) ** 2 * cancelled)


def _with_floor(job: Job, variance: np.ndarray) -> Job:
    signal, growth = job.signal, np.maximum(variance / job.signal.variance, 1)
    signal = replace(
        signal, variance=growth * signal.variance, phasor_variance=growth * signal.phasor_variance
    )
    return replace(job, signal=signal)
