"""Offsets for all pixels, also those that never saw the board's plane.

The fine pattern needs no known distance: most surfaces are smooth, so neighbours should agree.
The coarse part comes from the plane, and is continued smoothly beyond it.
"""

import cv2
import numpy as np

from tofrecon.calibration._board.phase import wrapped
from tofrecon.calibration._board.views import box
from tofrecon.calibration._curve import directions, ratio, trust
from tofrecon.calibration._shrinkage import shrink_offsets

_WINDOW_PX, _EDGE_SHARPNESS = 7, 10.0
_SMOOTH_TIMES, _SCENE_DOUBT = 5.0, 30.0
_LEAST_ERROR_RAD = 1e-3
# Beyond this error, a phase is mostly noise.
_MOST_ERROR_RAD = 0.5
# The usual size of a ramp or a bowl across the image.
_USUAL_TREND_RAD = 0.1
_WIDTHS_PX = 24.0, 6.0
# Which way a pixel's offset is measured depends on the variances; the plane also gives the coarse part.
_PLANE_PREFERENCE = 2.0


def fine_pattern(phasors: np.ndarray, noise: np.ndarray, rounds: int = 3) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's offset against its neighbours, and its precision.

    From one frequency's phasors (V, H, W), and the variance of their components.
    """
    own = np.clip(noise / np.maximum(np.abs(phasors) ** 2, 1e-30), _LEAST_ERROR_RAD**2, 1, dtype=np.float32)
    variances = [image + box(image, _WINDOW_PX) / _WINDOW_PX**2 for image in own]
    pattern, precision = np.zeros((2, *phasors.shape[1:]), np.float32)
    for round_ in range(rounds):
        turn, pull, precision = np.exp(-1j * pattern), np.zeros_like(pattern), np.zeros_like(pattern)
        for image, variance in zip(phasors, variances, strict=True):
            miss = against_neighbours(image * turn)
            rough = np.maximum(box(miss**2 / variance, _WINDOW_PX), 1)
            weight = (variance < _MOST_ERROR_RAD**2) / (variance * rough)
            # At first the pattern itself is rough. After that, what is rougher than usual is an edge.
            if round_ and weight.any():
                weight *= trust(_EDGE_SHARPNESS * rough / np.median(rough[weight > 0][::7]))
            pull, precision = pull + weight * miss, precision + weight
        pattern = pattern + ratio(pull, precision + _MOST_ERROR_RAD**-2)
    # A bend or an edge that stays in place through all views passes for offsets, but for smooth ones.
    smooth = box(box(pattern, _WINDOW_PX - 2) ** 2, _WINDOW_PX)
    doubt = _SCENE_DOUBT * np.maximum(smooth - _SMOOTH_TIMES * np.percentile(smooth, 25), 0)
    return pattern, precision / (1 + doubt * precision)


def believed(pattern: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """As much of the pattern as stands out from its errors."""
    sure = precision >= np.median(precision)
    size = max(np.mean(pattern[sure] ** 2 - ratio(1, precision[sure])), 0)
    return pattern * size * precision / (1 + size * precision)


def against_neighbours(image: np.ndarray) -> np.ndarray:
    """The phase of each phasor less that of the window around it, in which a slope cancels."""
    unit, reach = directions(image), _WINDOW_PX // 2
    # Beyond the border, the phase goes on with the same slope.
    padded = np.pad(unit, reach, "edge") ** 2 * np.pad(unit, reach, "reflect").conj()
    return np.angle(unit * box(padded, _WINDOW_PX)[reach:-reach, reach:-reach].conj())


def coarse_part(values: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """A smooth image that follows the values as closely as they warrant, and a ramp and bowl beyond them."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in values.shape), indexing="ij")
    basis = np.stack([np.ones_like(x), x, y, x * x, x * y, y * y]).reshape(6, -1)
    # Neighbours err together, so no pixel counts for more than a typical one, nor all for more than a few.
    known = precision > 0
    if not known.any():
        return np.zeros(values.shape)
    precision = np.minimum(precision, np.median(precision[known]))
    weighted = basis * (precision / precision.sum() / _LEAST_ERROR_RAD**2).ravel()
    prior = np.diag([0, *[_USUAL_TREND_RAD**-2] * 5])
    smooth = (np.linalg.solve(weighted @ basis.T + prior, weighted @ values.ravel()) @ basis).reshape(x.shape)
    for width in _WIDTHS_PX:
        pull, weight = (
            4 * np.pi * width**2 * cv2.GaussianBlur(image.astype(np.float32), (0, 0), width)
            for image in (precision * (values - smooth), precision)
        )
        variance = max(np.average(ratio(pull**2 - weight, weight**2)[known], weights=precision[known]), 0)
        smooth += variance * pull / (variance * weight + 1)
    return smooth


def completed_offsets(
    offsets: np.ndarray, variances: np.ndarray, phasors: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(F, H, W) offsets and each frequency's standard error.

    From those found on the plane, and all views' straightened phasors (V, F, H, W) with their `noise`.
    """
    coarse, rests, errors = np.zeros((3, *offsets.shape))
    for index, (measured, variance) in enumerate(zip(offsets, variances, strict=True)):
        pattern, precision = fine_pattern(phasors[:, index], noise[:, index])
        on_plane = 1 / np.maximum(variance, _LEAST_ERROR_RAD**2 / len(phasors))
        centre = np.angle(np.sum(on_plane * np.exp(1j * measured)))
        measured = wrapped(measured - centre)
        smooth = coarse_part(measured - believed(pattern, precision), on_plane)
        direct = _PLANE_PREFERENCE * on_plane > precision
        coarse[index], rests[index] = centre + smooth, np.where(direct, measured - smooth, pattern)
        errors[index] = 1 / np.maximum(np.where(direct, on_plane, precision), _MOST_ERROR_RAD**-2)
    spread = variances.sum(axis=0)
    sure = spread <= np.median(spread[np.isfinite(spread)])
    fine, standard_errors = shrink_offsets(rests, errors, degree=0, sure=sure)
    return coarse + fine, standard_errors
