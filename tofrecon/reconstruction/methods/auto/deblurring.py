"""Preparing the default method's descent for a lens that blurs.

A Wiener filter gives a sharpened frame to start from. Deconvolution amplifies whatever the model lacks, so
the noise gets a floor. Each function returns a changed copy; the descent itself is in `method.py`.
"""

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

# The standard deviation of a sensor pixel's gain. Texture is blurred too, so the gain need not explain it.
GAIN_SPREAD = 0.02
# The factor on the prior's scale ε. Blurred data constrain fine shape less, which would turn into facets.
WIDER_SCALE = 1.5
# The factor on the variance in the first step of graduated non-convexity, which lets edges move at first.
FIRST_INFLATION = 8.0
# The Wiener filter's damping is this × noise / amplitude / (blur in pixels)², within the limits. Less would
# resolve more, but ring beside bright edges.
_DAMPING, _DAMPING_LIMITS = 0.2, (0.004, 0.1)
# The mirrored pixels around the image, which keep the Fourier transform from wrapping around.
_MARGIN = 8
# The noise is at least this share of the amplitude, and the second of the light that cancels at an edge.
_PATTERN, _MIXING = 0.03, 0.3


def with_pattern_error(job: Job) -> Job:
    """Raise the noise to a floor for fixed-pattern noise, and for a blur that is not quite Gaussian."""
    signal = job.signal
    return _with_floor(job, (_PATTERN**2 + (signal.mismatch / 2) ** 2) * signal.amplitude**2)


def with_mixing_error(job: Job) -> Job:
    """Raise the noise at depth edges that run through a pixel of the result.

    Unlike texture, they shorten the mean of neighbouring phasors.
    """
    phasors = job.signal.ideal_phasors
    cancelled = (box_mean(np.abs(phasors), 1) ** 2 - squared(box_mean(phasors, 1))).mean(axis=0)
    return _with_floor(job, (_MIXING / job.factor**2) ** 2 * cancelled)


def sharpened(job: Job) -> Job:
    """Deconvolve the frame, and give a job without blur and with the noise that this costs."""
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
        # The filter rings at the rim of a hole.
        change *= box_mean(missing.astype(np.float32), 2) == 0
    harmonic = first_harmonic(signal.sensor).astype(np.complex64)[:, None, None]
    # The added noise is fine-grained and cancels between neighbours. In full, it would cost thin things.
    noise_gain **= 0.5
    signal = replace(
        signal,
        measurements=signal.measurements + (change[:, None] * harmonic).real,
        phasors=signal.phasors + change,
        variance=noise_gain * signal.variance,
    )
    return replace(job, signal=signal, imaging=job.blocks)


def without_ringing(job: Job, surface: Any) -> Any:
    """Replace the slopes of a surface from the sharpened frame by those that hold over several pixels.

    The others have followed the filter's ringing and noise, and blurred data would not undo that.
    """
    planes = Planes(job.backend, job.shape)
    depth = job.blocks(job.backend.to_host(planes.view(surface)[layout.DEPTH]))
    slopes = job.blocks.enlarge(steady_slopes(depth, 3) / job.factor)
    steady = surface.copy()
    planes.view(steady)[layout.SLOPE_X : layout.SLOPE_Y + 1] = job.backend.to_device(slopes)
    return steady


def _wiener(images: np.ndarray, blur_px: float, damping: float) -> tuple[np.ndarray, float]:
    """Undo a Gaussian blur in complex images (F, H, W), and give the factor on their noise's variance."""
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
