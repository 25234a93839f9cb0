"""The benchmark's figures: which pixels count, the rival, and tofrecon's score on one capture."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

import tofrecon

from .cameras import SATURATION, Camera
from .light import RAYS, Light, in_pixels, wavenumber

# Within the unambiguous range of every set of frequencies.
DEPTH_RANGE_M = 0.15, 7.3
JUMP_M = 0.1


@dataclass(frozen=True)
class Score:
    """Of one frame.

    Attributes:
        error_m: the mean absolute error.
        covered: the share of errors within twice the uncertainty.
        uncertainty_over_error: the ratio of their medians.
        invented: the flaws that were reported, and that the camera lacks.
    """

    error_m: float
    covered: float
    uncertainty_over_error: float
    invented: tuple[str, ...]


def true_depth(light: Light, margin_px: int | None) -> np.ndarray:
    """NaN where a pixel does not count: out of range, nearly black, or within `margin_px` of a jump.

    With a margin of 0, only pixels that see both sides of a jump are left out. With None, the image has a
    pixel for each ray, and jumps count too.
    """
    lit = light.direct > 0.02 * np.median(light.direct[light.direct > 0])
    depth = np.where(lit & (light.depth < DEPTH_RANGE_M[1] - 0.1), light.depth, np.nan)
    if margin_px is None:
        return depth
    known = np.nan_to_num(light.depth, nan=1e3)
    # The second difference tells a jump from a steep slope.
    bends = [abs(ndimage.correlate1d(known, [1, -2, 1], axis)) for axis in (0, 1)]
    at_jump = in_pixels(np.maximum(*bends) > JUMP_M) > 0
    left_out = at_jump & (np.ptp(known.reshape(len(known) // RAYS, RAYS, -1, RAYS), axis=(1, 3)) > JUMP_M)
    if margin_px:
        left_out = at_jump | ndimage.maximum_filter(left_out, 2 * margin_px + 1)
    return np.where(left_out, np.nan, in_pixels(depth))


def _centred(errors: np.ndarray, period_m: float) -> np.ndarray:
    """Without the shift that all depths share. With an unknown zero, they also repeat every `period_m`."""
    turns = np.exp(2j * np.pi * errors / period_m)
    errors = np.angle(turns * turns.sum().conjugate()) * period_m / (2 * np.pi)
    return errors - np.median(errors)


def _filtered(phasor: np.ndarray) -> Iterator[np.ndarray]:
    """Gaussian blurs, with and without the amplitude as a weight, medians, and total variation."""
    unit = np.exp(1j * np.angle(phasor))
    yield unit
    for sigma in 0.5, 0.7, 1, 1.5, 2, 3:
        yield ndimage.gaussian_filter(phasor, sigma)
        yield ndimage.gaussian_filter(unit, sigma)
    for size in 3, 5:
        median = ndimage.median_filter(unit.real, size) + 1j * ndimage.median_filter(unit.imag, size)
        yield median
        yield ndimage.gaussian_filter(median, 0.7)
    for weight in 0.03, 0.1, 0.3:
        yield denoise_tv_chambolle(unit.real, weight) + 1j * denoise_tv_chambolle(unit.imag, weight)


def rival_error_m(samples: np.ndarray, camera: Camera, truth: np.ndarray) -> float:
    """The highest frequency's arctangent, after the best of 20 filters. `samples` is one frame.

    The rival is told the offset, each pixel's wrap, and which filter has the least error. It is told the
    wraps last: a filter after that would average pure noise to the true depth.
    """
    top, counts = int(np.argmax(camera.frequencies_mhz)), np.isfinite(truth)
    phases = 2 * np.pi * np.arange(camera.steps) / camera.steps + camera.offset_rad(top)
    phasor, k = np.tensordot(np.exp(-1j * phases), samples[top], 1), wavenumber(camera.frequencies_mhz[top])
    errors = (np.angle(each[counts] * np.exp(-1j * k * truth[counts])) / k for each in _filtered(phasor))
    return min(float(abs(each - (0 if camera.calibrated else np.median(each))).mean()) for each in errors)


def capture_of(samples: np.ndarray, camera: Camera, focal_px: float) -> tofrecon.Capture:
    """It states none of the camera's flaws. Without a known zero, it cannot state a range either."""
    height, width = samples.shape[-2:]
    lens = tofrecon.model.Camera.pinhole(focal_px, focal_px, (width - 1) / 2, (height - 1) / 2)
    return tofrecon.Capture(
        samples if len(samples) > 1 else samples[0],
        tofrecon.Sensor(1e6 * np.array(camera.frequencies_mhz), camera.steps),
        camera=lens if camera.states_lens else None,
        depth_range_m=DEPTH_RANGE_M if camera.calibrated else None,
        saturation_level=SATURATION,
    )


def reconstruct(capture: tofrecon.Capture, **options: Any) -> tofrecon.Result:
    with warnings.catch_warnings(action="ignore", category=tofrecon.DataWarning):
        return tofrecon.reconstruct(capture, **options)


def score(result: tofrecon.Result, camera: Camera, truth: np.ndarray) -> Score:
    """Of the last frame. A pixel without a depth takes its nearest neighbour's."""
    depth, uncertainty = (each.reshape(-1, *truth.shape)[-1] for each in (result.depth, result.uncertainty_m))
    nearest = ndimage.distance_transform_edt(np.isnan(depth), return_distances=False, return_indices=True)
    counts = np.isfinite(truth)
    errors = (depth[tuple(nearest)] - truth)[counts]
    if not camera.calibrated:
        errors = _centred(errors, 2 * np.pi / wavenumber(np.gcd.reduce(camera.frequencies_mhz)))
    given = np.isfinite(depth[counts])
    sizes, uncertainty = abs(errors[given]), uncertainty[counts][given]
    present = {
        "phase_offset_rad": any(camera.offsets_rad),
        "harmonics": camera.squareness,
        "glare": camera.glare,
        "stray_light": camera.cover_glass,
        "blur_px": camera.blur_px,
    }
    return Score(
        error_m=float(abs(errors).mean()),
        covered=float(np.mean(sizes <= 2 * uncertainty)),
        uncertainty_over_error=float(np.median(uncertainty) / np.median(sizes)),
        invented=tuple(
            name for name in result.parameters.get("self_calibrated", ()) if not present.get(name)
        ),
    )
