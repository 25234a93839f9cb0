"""What a blurred K adds to the default method: a sharpened frame to start from, and the model's error."""

from dataclasses import replace
from typing import Any

import numpy as np

from tofrecon._compute import Planes
from tofrecon.model._filters import box_mean, filled_from_neighbours, steady_slopes
from tofrecon.model._phasors import squared
from tofrecon.model.sensor import offset_images
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.blurred_term import first_harmonic

# Texture lies before the lens, so the brightness carries it, and a pixel's gain stays nearer 1.
GAIN_SPREAD = 0.02
# Blurred data hold less against roughness, which the prior would otherwise gather into facets. So ε grows.
WIDER_SCALE = 1.5
# The Wiener filter's damping is this × the noise's share of the amplitude / the blur², within the limits.
# Less would resolve more, but ring beside bright edges.
_DAMPING, _DAMPING_LIMITS = 0.2, (0.004, 0.1)
_MARGIN = 8
# A dead pixel's noise, over its neighbours' amplitude.
_DEAD = 30.0
# Undoing a blur amplifies whatever the model lacks, so that counts as noise: this share of the amplitude,
# and the second of the light that cancels where an edge runs through a pixel of the result.
_PATTERN, _MIXING = 0.03, 0.3
# The first graduated step raises the noise to this share of the amplitude, within limits on its variance.
_FIRST_NOISE, _DISTRUST_LIMITS = 0.2, (4.0, 16.0)


def with_pattern_error(job: Job) -> Job:
    """For fixed-pattern noise, and a lens that is no Gaussian. No blur leaves a pixel without any light."""
    signal = job.signal
    dead = (signal.phasors == 0).all(axis=0) * (_DEAD * box_mean(signal.amplitude, 1)) ** 2
    return _with_floor(job, (_PATTERN**2 + (signal.mismatch / 2) ** 2) * signal.amplitude**2 + dead)


def with_mixing_error(job: Job) -> Job:
    """For edges finer than the result. Unlike texture, they shorten the mean of neighbouring phasors."""
    phasors = job.signal.ideal_phasors
    cancelled = (box_mean(np.abs(phasors), 1) ** 2 - squared(box_mean(phasors, 1))).mean(axis=0)
    return _with_floor(job, (_MIXING / job.factor**2) ** 2 * cancelled)


def first_distrust(job: Job) -> float:
    return float(np.clip((_FIRST_NOISE / _noise_share(job)) ** 2, *_DISTRUST_LIMITS))


def sharpened(job: Job) -> Job:
    """The job as a lens without blur might have given it, with the noise that this costs."""
    signal, turn = job.signal, np.exp(1j * offset_images(job.signal.sensor)).astype(np.complex64)
    missing = ~(np.abs(signal.phasors) > 0).all(axis=0)
    phasors = np.nan_to_num(signal.phasors)
    if missing.any():
        phasors, among_others = filled_from_neighbours(phasors, missing)
        missing &= ~among_others
    blur_px = job.imaging.blur_px / job.factor
    damping = float(np.clip(_DAMPING * _noise_share(job) / blur_px**2, *_DAMPING_LIMITS))
    sharp, noise_gain = _wiener(phasors * turn.conj(), blur_px, damping)
    change = sharp * turn - phasors
    if missing.any():
        change *= box_mean(missing.astype(np.float32), 2) == 0
    harmonic = first_harmonic(signal.sensor).astype(np.complex64)[:, None, None]
    before, after = (box_mean((np.abs(z) ** 2).sum(axis=0), 1) for z in (phasors, phasors + change))
    # Noise that the filter adds is no amplitude.
    noise = 2 * len(phasors) * signal.phasor_variance
    growth = np.sqrt((after + noise) / (before + noise_gain * noise))
    # The added noise is fine-grained and cancels between neighbours. In full, it would cost thin things.
    noise_gain **= 0.5
    signal = replace(
        signal,
        measurements=signal.measurements + (change[:, None] * harmonic).real,
        phasors=signal.phasors + change,
        variance=noise_gain * signal.variance,
        amplitude=signal.amplitude * (growth if signal.known_amplitude is None else 1),
    )
    return replace(job, signal=signal, imaging=job.blocks)


def without_ringing(job: Job, surface: Any) -> Any:
    """A surface from the sharpened frame, with only the slopes that its depth holds over several pixels.

    The others have followed the filter's ringing and noise, and blurred data would not undo that.
    """
    planes = Planes(job.backend, job.shape)
    depth = job.blocks(job.backend.to_host(planes.view(surface)[layout.DEPTH]))
    slopes = job.blocks.enlarge(steady_slopes(depth, 3) / job.factor)
    steady = surface.copy()
    planes.view(steady)[layout.SLOPE_X : layout.SLOPE_Y + 1] = job.backend.to_device(slopes)
    return steady


def _wiener(images: np.ndarray, blur_px: float, damping: float) -> tuple[np.ndarray, float]:
    """Complex images (F, H, W) with a Gaussian undone, and the factor on their noise's variance."""
    height, width = images.shape[1:]
    # Multiples of 16 keep the transform fast.
    margins = [(_MARGIN, _MARGIN + -side % 16) for side in (height, width)]
    padded = np.pad(images, [(0, 0), *margins], mode="symmetric")
    down, across = (np.exp(-2 * (np.pi * blur_px * np.fft.fftfreq(side)) ** 2) for side in padded.shape[1:])
    passed = np.outer(down, across).astype(np.float32)
    gain = (1 + damping) * passed / (passed**2 + damping)
    sharp = np.fft.ifft2(gain * np.fft.fft2(padded))[:, _MARGIN : _MARGIN + height, _MARGIN : _MARGIN + width]
    return sharp.astype(np.complex64), max(float(np.mean(gain**2)), 1.0)


def _noise_share(job: Job) -> float:
    """A typical pixel's noise over its amplitude."""
    signal = job.signal
    return signal.typical(np.sqrt(signal.variance) / np.maximum(signal.amplitude, 1e-6), 1.0)


def _with_floor(job: Job, variance: np.ndarray) -> Job:
    return replace(job, signal=replace(job.signal, variance=np.maximum(job.signal.variance, variance)))
