"""Aligning the exposures of one frame.

A pixel joins the layer under which it and its neighbours look still. What fits none is mended from its
neighbours, trusted less, and flagged. A frame that shows no motion comes back as it is.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from tofrecon._compute import fused, put
from tofrecon.model import Capture, Sensor
from tofrecon.model._filters import box_mean
from tofrecon.model.motion import centred_times
from tofrecon.model.noise_estimation import NoiseEstimate
from tofrecon.reconstruction._job import Finding
from tofrecon.reconstruction.motion.exposures import Exposures
from tofrecon.reconstruction.motion.harmonics import are_harmonics
from tofrecon.reconstruction.motion.inpainting import donors
from tofrecon.reconstruction.motion.layers import Layered, in_layers, suspects
from tofrecon.reconstruction.motion.probes import rows_and_columns, some
from tofrecon.reconstruction.motion.resampling import Box, centred, noise_gain, warped
from tofrecon.reconstruction.motion.search import FEWEST_PIXELS, Search
from tofrecon.reconstruction.motion.still import Still
from tofrecon.reconstruction.motion.stillness import Stillness, motion_checks, power_of
from tofrecon.reconstruction.signal.samples import noise_of

_MOST_LAYERS = 4
# How far from the middle one the first and last exposure are looked for: at first, and then more coarsely.
_REACH_PX, _FAR_REACH_PX, _FAR_STEP_PX = 10, 30, 3
# Along an axis on which no exposure moves further, moving them would cost time and gain nothing.
_AT_REST_PX = 0.1
_SMALLEST_SIDE = 8
# Short of clipping, a still camera does not leave this χ² and this share of the power in the checks.
_GROSS_MISFIT, _GROSS_SHARE = 20.0, 0.3
# Borrowed samples count for this much less than a pixel's own, and no pixel for less than the second.
_BORROWED, _MOST_DISTRUST = 4.0, 100.0


def align(
    frame: Capture, exposure_times: tuple[float, ...] | None = None, noise: NoiseEstimate | None = None
) -> Still:
    """`noise` may be known from another frame."""
    times, checks = _times_and_checks(frame.sensor, exposure_times)
    if not len(checks) or min(frame.shape) < _SMALLEST_SIDE:
        return Still(frame)
    exposures = Exposures.of(frame)
    usable = exposures.usable
    if np.count_nonzero(usable) < FEWEST_PIXELS:
        return Still(frame)
    noise = noise or noise_of(frame)
    unmoved = Still(frame, noise=noise)
    stillness = Stillness.fitted(exposures.images, exposures.variance(noise), checks, usable)
    variance, misfit = stillness.judged(exposures.images)
    restless = suspects(misfit, usable, len(checks))
    if np.count_nonzero(restless) < FEWEST_PIXELS:
        return unmoved
    if are_harmonics(frame.sensor, exposures.images, stillness, restless):
        return unmoved

    gross = _gross(exposures.images, misfit, variance, usable)
    is_gross = int(np.count_nonzero(gross)) >= FEWEST_PIXELS
    exposures = exposures.turned(-1)
    found = _layered(exposures, stillness, times, variance, misfit, far=is_gross)
    if found.warps:
        return _inpainted(exposures, found, times, checks, restless, noise)
    if not is_gross:
        return unmoved
    note = f"flagged {np.count_nonzero(gross)} pixels whose exposures disagree through motion or clipping"
    return Still(frame, None, (_finding(exposures, gross, misfit, variance, {"notes": [note]}),))


@lru_cache(4)
def _times_and_checks(
    sensor: Sensor, exposure_times: tuple[float, ...] | None
) -> tuple[np.ndarray, np.ndarray]:
    times = centred_times(sensor, exposure_times).ravel()
    return times, motion_checks(sensor, tuple(times))


@fused
def _gross(images: np.ndarray, misfit: np.ndarray, variance: np.ndarray, usable: np.ndarray) -> np.ndarray:
    # In a pixel that mixes two surfaces their waves may cancel, but not their harmonics.
    power = box_mean(power_of(images), 1)
    gross = usable & (misfit > _GROSS_MISFIT) & (misfit * variance > _GROSS_SHARE * power)
    return gross & (box_mean(gross.astype(np.float32), 1) > 0.6)


def _layered(
    exposures: Exposures,
    stillness: Stillness,
    times: np.ndarray,
    variance: np.ndarray,
    misfit: np.ndarray,
    far: bool,
) -> Layered:
    """The layers' images are the exposures, followed by which of their samples are saturated, if any is."""
    images, saturated = exposures.images, exposures.saturated
    stack = images if saturated is None else np.concatenate([images, saturated])
    near = Search(images, times, stillness.checks, stillness.bias, variance, _REACH_PX, 1)
    wide = replace(near, reach_px=_FAR_REACH_PX, step_px=_FAR_STEP_PX)

    def movement(pixels: np.ndarray) -> np.ndarray | None:
        warps = near.movement(pixels, steady=False)
        if far and (warps is None or np.abs(warps).max() > _REACH_PX - 2):
            return wide.movement(pixels, steady=False)
        return warps

    def view(warps: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
        warps = warps * (np.abs(warps).max(axis=(0, 2), keepdims=True) > _AT_REST_PX)
        moved = warped(stack.reshape(-1, *images.shape), warps, box)
        return moved.reshape(-1, *moved.shape[2:]), stillness.judged(moved[0], box, noise_gain(warps))[1]

    return in_layers(stack, misfit, len(stillness.checks), exposures.usable, movement, view, _MOST_LAYERS)


def _inpainted(
    exposures: Exposures,
    found: Layered,
    times: np.ndarray,
    checks: np.ndarray,
    restless: np.ndarray,
    noise: NoiseEstimate,
) -> Still:
    images, saturated = found.images[: len(times)], found.images[len(times) :]
    exposures = replace(exposures, images=images, saturated=saturated > 0.1 if saturated.size else None)
    usable, freedom = exposures.usable, len(checks)
    # Motion had added to the slack.
    stillness = Stillness.fitted(
        images,
        exposures.variance(noise, noise_gain(found.warps[0])),
        checks,
        usable if usable.any() else ~usable,
    )
    variance, misfit = stillness.judged(images)
    unsound, sound, distrust = _unsound(misfit, usable, restless, freedom)

    pixels, reach = np.flatnonzero(unsound), max(float(np.abs(warps).max()) for warps in found.warps)
    sources, costs = donors(images, times, variance, pixels, sound, reach)
    better = costs < misfit.take(pixels)
    put(images, pixels[better], images.reshape(len(images), -1).take(sources[better], axis=1))
    put(distrust, pixels[better], (_BORROWED * costs[better]).clip(_BORROWED, _MOST_DISTRUST))

    speed = _speed(found.warps[0], times, restless)
    share = pixels.size / unsound.size
    note = f"motion: aligned {speed:.2g} px per exposure; {share:.1%} of the pixels stay doubtful"
    finding = _finding(exposures, unsound, misfit, variance, {"motion_px": speed, "notes": [note]})
    # Interpolation only spreads the noise among neighbours, so the frame's own still holds.
    return Still(exposures.turned(1).capture(), distrust, (finding,), noise, stillness.slack)


@fused
def _unsound(
    misfit: np.ndarray, usable: np.ndarray, restless: np.ndarray, freedom: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pixels that aligning has not mended, the other usable ones, and the factors on their variance."""
    misfit, limit = misfit * usable, 1 + 3 * (2 / freedom) ** 0.5 + 3 / freedom
    pooled = box_mean(np.minimum(misfit, 4 * limit), 1)
    # Elsewhere a pixel beyond the limit is one of those that noise puts there.
    unsound = usable & (
        (pooled > limit) | ((misfit > limit) & (restless | suspects(misfit, usable, freedom)))
    )
    distrust = np.maximum(pooled / 2, unsound * (misfit - limit / 2)).clip(1, _MOST_DISTRUST)
    return unsound, usable & ~unsound, distrust


def _speed(warps: np.ndarray, times: np.ndarray, where: np.ndarray) -> float:
    """The mean over these pixels, in pixels per exposure."""
    rows, columns = rows_and_columns(some(np.flatnonzero(where), 200), where.shape[1])
    x, y = centred(columns, rows, where.shape)
    right, down = np.einsum("e,eai->ai", times, warps) / (times @ times)
    return float(np.hypot(*(v[0] + v[1] * x + v[2] * y for v in (right, down))).mean())


def _finding(
    exposures: Exposures, doubtful: np.ndarray, misfit: np.ndarray, variance: np.ndarray, parameters: dict
) -> Finding:
    """As much as the checks leave unexplained is taken to have gone into each part of the phasors."""
    wavenumber = float(exposures.frame.sensor.wavenumbers.mean())
    return Finding(parameters, _error(exposures.images, doubtful, misfit, variance, wavenumber), doubtful)


@fused
def _error(
    images: np.ndarray, doubtful: np.ndarray, misfit: np.ndarray, variance: np.ndarray, wavenumber: float
) -> np.ndarray:
    squared = np.minimum(misfit * variance / (len(images) * power_of(images) + 1e-12), np.pi**2 / 3)
    return np.where(doubtful, np.sqrt(squared) / wavenumber, 0)
