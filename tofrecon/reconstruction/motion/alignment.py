"""Motion compensation within one frame: its exposures are moved to where the scene was at the frame's middle.

1. The null-space residuals show which pixels have motion. A frame without any comes back as it is.
2. Each movement that `search.py` finds is a layer, and a pixel joins the layer that makes it look static.
3. A pixel that fits no layer takes a neighbour's samples, counts for less, and is flagged.

This file gives new samples, factors on their variance and a `Finding`. It knows no depth and no other frame.
Lindner and Kolb (2009) also align the exposures, by optical flow.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from tofrecon._compute import fused, put
from tofrecon.model import Capture, Sensor
from tofrecon.model._filters import box_mean
from tofrecon.model.motion import centred_times
from tofrecon.model.noise_estimation import NoiseEstimate
from tofrecon.reconstruction._job import Finding
from tofrecon.reconstruction.motion.aligned_frame import AlignedFrame
from tofrecon.reconstruction.motion.exposures import Exposures
from tofrecon.reconstruction.motion.harmonics import are_harmonics
from tofrecon.reconstruction.motion.inpainting import donors
from tofrecon.reconstruction.motion.layers import Layered, in_layers, motion_mask
from tofrecon.reconstruction.motion.null_space import motion_basis
from tofrecon.reconstruction.motion.probes import rows_and_columns, some
from tofrecon.reconstruction.motion.resampling import Box, centred, noise_gain, warped
from tofrecon.reconstruction.motion.residual_model import ResidualModel, power_of
from tofrecon.reconstruction.motion.search import FEWEST_PIXELS, Search
from tofrecon.reconstruction.signal.samples import noise_of

# How far from the middle exposure the first and last are looked for. The far search is for gross misfits
# only, and its step keeps its grid as small as the near one's.
_REACH_PX, _FAR_REACH_PX, _FAR_STEP_PX = 10, 30, 3
# Along an axis on which no exposure moves further, moving them would cost time and gain nothing.
_AT_REST_PX = 0.1
# A narrower frame has little but border, which interpolation and the 3×3 windows can only repeat.
_SMALLEST_SIDE_PX = 8
# Short of clipping, a static scene never leaves both this reduced χ² and this share of its power in the
# residuals. Single bad samples do, so more than the last share of a pixel's 3×3 window must show it.
_GROSS_MISFIT, _GROSS_SHARE, _GROSS_NEIGHBOURS = 20.0, 0.3, 0.6
# The least factor on the variance of a neighbour's samples, which may be of another surface. The greatest
# factor on any pixel's variance still leaves its own data some weight.
_DONOR_INFLATION, _MOST_INFLATION = 4.0, 100.0
# A sample stays saturated if this share of it was interpolated from a saturated one, which biases it.
_SATURATED_SHARE = 0.1


def align(
    frame: Capture, exposure_times: tuple[float, ...] | None = None, noise: NoiseEstimate | None = None
) -> AlignedFrame:
    """Compensate the motion between a frame's exposures. The `noise` may be known from another frame."""
    times, basis = _times_and_basis(frame.sensor, exposure_times)
    if not len(basis) or min(frame.shape) < _SMALLEST_SIDE_PX:
        return AlignedFrame(frame)
    exposures = Exposures.of(frame)
    images, usable = exposures.images, exposures.usable
    if np.count_nonzero(usable) < FEWEST_PIXELS:
        return AlignedFrame(frame)
    noise = noise or noise_of(frame)
    model = ResidualModel.fitted(images, exposures.scaled_noise(noise), basis, usable)
    variance, misfit = model.variance_and_misfit(images)
    has_motion = motion_mask(misfit, usable, len(basis))
    if np.count_nonzero(has_motion) < FEWEST_PIXELS or are_harmonics(
        frame.sensor, images, times, model, has_motion
    ):
        return AlignedFrame(frame, noise=noise)

    @cache
    def gross() -> np.ndarray | None:
        pixels = _gross_misfits(images, misfit, variance, usable)
        return pixels if np.count_nonzero(pixels) >= FEWEST_PIXELS else None

    exposures = exposures.with_offsets(-1)
    found = _layered(exposures, model, times, variance, misfit, has_motion, lambda: gross() is not None)
    if found.warps:
        return _inpainted(exposures, found, times, basis, has_motion, noise)
    if (flagged := gross()) is None:
        return AlignedFrame(frame, noise=noise)
    note = f"flagged {np.count_nonzero(flagged)} pixels whose exposures disagree through motion or clipping"
    return AlignedFrame(frame, None, (_finding(exposures, flagged, misfit, variance, {"notes": [note]}),))


@lru_cache(4)
def _times_and_basis(
    sensor: Sensor, exposure_times: tuple[float, ...] | None
) -> tuple[np.ndarray, np.ndarray]:
    times = centred_times(sensor, exposure_times).ravel()
    return times, motion_basis(sensor, times)


@fused
def _gross_misfits(
    images: np.ndarray, misfit: np.ndarray, variance: np.ndarray, usable: np.ndarray
) -> np.ndarray:
    """Mark the patches whose residuals no flaw of a camera can explain."""
    # In a pixel that mixes two surfaces their waves may cancel, but not their harmonics.
    power = box_mean(power_of(images), 1)
    gross = usable & (misfit > _GROSS_MISFIT) & (misfit * variance > _GROSS_SHARE * power)
    return gross & (box_mean(gross.astype(np.float32), 1) > _GROSS_NEIGHBOURS)


def _layered(
    exposures: Exposures,
    model: ResidualModel,
    times: np.ndarray,
    variance: np.ndarray,
    misfit: np.ndarray,
    has_motion: np.ndarray,
    may_be_far: Callable[[], bool],
) -> Layered:
    """Move each pixel with its layer. If any sample is saturated, masks of those follow the images."""
    images, saturated = exposures.images, exposures.saturated
    stack = images if saturated is None else np.concatenate([images, saturated])
    near = Search(images, times, model.basis, model.bias, variance, _REACH_PX, 1)
    far = replace(near, reach_px=_FAR_REACH_PX, step_px=_FAR_STEP_PX)

    def movement(pixels: np.ndarray) -> np.ndarray | None:
        warps = near.movement(pixels, steady=False)
        # A movement at the near grid's rim may be a faster one that the grid has cut off.
        if (warps is None or np.abs(warps).max() > _REACH_PX - 2) and may_be_far():
            return far.movement(pixels, steady=False)
        return warps

    def moved(warps: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
        warps = warps * (np.abs(warps).max(axis=(0, 2), keepdims=True) > _AT_REST_PX)
        both = warped(stack.reshape(-1, *images.shape), warps, box)
        return both.reshape(-1, *both.shape[2:]), model.variance_and_misfit(both[0], box, noise_gain(warps))[
            1
        ]

    return in_layers(stack, misfit, len(model.basis), exposures.usable, movement, moved, has_motion)


def _inpainted(
    exposures: Exposures,
    found: Layered,
    times: np.ndarray,
    basis: np.ndarray,
    had_motion: np.ndarray,
    noise: NoiseEstimate,
) -> AlignedFrame:
    """Give the aligned frame, with the pixels that fit no layer filled from their neighbours and flagged."""
    images, shares = found.images[: len(times)], found.images[len(times) :]
    saturated = shares > _SATURATED_SHARE if shares.size else None
    exposures = replace(exposures, images=images, saturated=saturated)
    usable, scaled_noise = exposures.usable, exposures.scaled_noise(noise, noise_gain(found.warps[0]))
    # The first fit took some of the motion for an error of the model.
    model = ResidualModel.fitted(images, scaled_noise, basis, usable if usable.any() else ~usable)
    variance, misfit = model.variance_and_misfit(images)
    unaligned, aligned, inflation = _unaligned(misfit, usable, had_motion, len(basis))

    pixels, reach = np.flatnonzero(unaligned), max(float(np.abs(warps).max()) for warps in found.warps)
    sources, costs = donors(images, times, variance, pixels, aligned, reach)
    better = costs < misfit.take(pixels)
    put(images, pixels[better], images.reshape(len(images), -1).take(sources[better], axis=1))
    put(inflation, pixels[better], (_DONOR_INFLATION * costs[better]).clip(_DONOR_INFLATION, _MOST_INFLATION))

    speed, share = _speed(found.warps[0], times, had_motion), pixels.size / unaligned.size
    note = f"motion: aligned {speed:.2g} px per exposure; {share:.1%} of the pixels stay doubtful"
    finding = _finding(exposures, unaligned, misfit, variance, {"motion_px": speed, "notes": [note]})
    # Interpolation only spreads the noise among neighbours, so the frame's own still holds.
    return AlignedFrame(exposures.with_offsets(1).capture(), inflation, (finding,), noise, model.model_error)


@fused
def _unaligned(
    misfit: np.ndarray, usable: np.ndarray, had_motion: np.ndarray, freedom: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the pixels that still misfit, the other usable ones, and a factor on each pixel's variance."""
    # The limit is three standard deviations of a reduced χ², and a term for its long tail.
    misfit, limit = misfit * usable, 1 + 3 * (2 / freedom) ** 0.5 + 3 / freedom
    pooled = box_mean(np.minimum(misfit, 4 * limit), 1)
    # Where nothing had moved, a single pixel beyond the limit is one of those that noise puts there.
    unaligned = usable & ((pooled > limit) | ((misfit > limit) & had_motion))
    inflation = np.maximum(pooled / 2, unaligned * (misfit - limit / 2)).clip(1, _MOST_INFLATION)
    return unaligned, usable & ~unaligned, inflation


def _speed(warps: np.ndarray, times: np.ndarray, where: np.ndarray) -> float:
    """Give a layer's mean speed over a mask, in pixels per exposure."""
    rows, columns = rows_and_columns(some(np.flatnonzero(where), 200), where.shape[1])
    x, y = centred(columns, rows, where.shape)
    right, down = np.einsum("e,eai->ai", times, warps) / (times @ times)
    return float(np.hypot(*(v[0] + v[1] * x + v[2] * y for v in (right, down))).mean())


def _finding(
    exposures: Exposures, flagged: np.ndarray, misfit: np.ndarray, variance: np.ndarray, parameters: dict
) -> Finding:
    wavenumber = float(exposures.frame.sensor.wavenumbers.mean())
    return Finding(parameters, _depth_error(exposures.images, flagged, misfit, variance, wavenumber), flagged)


@fused
def _depth_error(
    images: np.ndarray, flagged: np.ndarray, misfit: np.ndarray, variance: np.ndarray, wavenumber: float
) -> np.ndarray:
    """Give the flagged pixels' error in metres, if their phasors are as far off as their residuals are."""
    # A phase that is wholly unknown has the variance π²/3.
    squared = np.minimum(misfit * variance / (len(images) * power_of(images) + 1e-12), np.pi**2 / 3)
    return np.where(flagged, np.sqrt(squared) / wavenumber, 0)
