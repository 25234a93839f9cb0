"""A frame with its blur undone as far as a linear filter can, from which the descent under a blur starts."""

from dataclasses import replace
from typing import Any

import numpy as np

from tofrecon._compute import Planes
from tofrecon.reconstruction._filters import box_mean
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.blurred_term import first_harmonic
from tofrecon.reconstruction.methods.auto.model_error import noise_share
from tofrecon.reconstruction.signal.frequencies import offset_images

# The Wiener filter's damping is this × the noise's share of the amplitude / the blur², within the limits.
# Less would resolve more, but ring beside bright edges.
_DAMPING, _DAMPING_LIMITS = 0.2, (0.004, 0.1)
_MARGIN = 8


def sharpened(job: Job) -> Job:
    """The job as a lens without blur might have given it, with the noise that this costs."""
    signal, turn = job.signal, np.exp(1j * offset_images(job.signal.sensor)).astype(np.complex64)
    missing = np.isnan(signal.phasors)
    phasors = np.where(missing, 0, signal.phasors)
    blur_px = job.imaging.blur_px / job.factor
    damping = float(np.clip(_DAMPING * noise_share(job) / blur_px**2, *_DAMPING_LIMITS))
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
        phasor_variance=noise_gain * signal.phasor_variance,
        amplitude=signal.amplitude * (growth if signal.known_amplitude is None else 1),
    )
    return replace(job, signal=signal, imaging=job.blocks)


def without_ringing(job: Job, surface: Any) -> Any:
    """A surface from the sharpened frame, with only the slopes that its depth holds over several pixels.

    The others have followed the filter's ringing and noise, and blurred data would not undo that.
    """
    planes = Planes(job.backend, job.shape)
    depth = job.blocks(job.backend.to_host(planes.view(surface)[layout.DEPTH]))
    slopes = job.blocks.enlarge(np.stack([_common_slope(depth), _common_slope(depth.T).T]) / job.factor)
    steady = surface.copy()
    planes.view(steady)[layout.SLOPE_X : layout.SLOPE_Y + 1] = job.backend.to_device(slopes)
    return steady


def _common_slope(depth: np.ndarray) -> np.ndarray:
    """Along the rows: the least of the six nearest differences if all have one sign, else 0."""
    width = depth.shape[1]
    if width < 2:
        return np.zeros_like(depth)
    steps = np.pad(np.diff(depth), [(0, 0), (3, 3)], mode="edge")
    nearest = [steps[:, i : i + width] for i in range(6)]
    return np.maximum(np.minimum.reduce(nearest), 0) + np.minimum(np.maximum.reduce(nearest), 0)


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
