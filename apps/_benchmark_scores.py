"""The benchmark's figures: which pixels count, the rival, and tofrecon's score on one capture."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from _benchmark_cameras import SATURATION, Camera
from _benchmark_light import RAYS, Light, in_pixels, wavenumber
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

import tofrecon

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


def _rival_depths(phasor: np.ndarray, k: float, true_m: np.ndarray) -> Iterator[np.ndarray]:
    def unwrapped(image: np.ndarray) -> np.ndarray:
        return true_m + np.angle(image * np.exp(-1j * k * true_m)) / k

    for sigma in 0, 0.5, 0.7, 1, 1.5, 2, 3:
        yield unwrapped(ndimage.gaussian_filter(phasor, sigma))
        yield unwrapped(ndimage.gaussian_filter(np.exp(1j * np.angle(phasor)), sigma))
    depth = unwrapped(phasor)
    for size in 3, 5, 7:
        yield (median := ndimage.median_filter(depth, size))
        yield ndimage.gaussian_filter(median, 0.7)
    for weight_m in 0.01, 0.03, 0.1:
        yield denoise_tv_chambolle(depth, weight=weight_m)


def rival_error_m(samples: np.ndarray, camera: Camera, light: Light, truth: np.ndarray) -> float:
    """The highest frequency's arctangent, after the best of 23 filters. `samples` is one frame.

    The rival is told the offset, each pixel's wrap, and which filter has the least error.
    """
    top = int(np.argmax(camera.frequencies_mhz))
    phases = 2 * np.pi * np.arange(camera.steps) / camera.steps + camera.offset_rad(top)
    phasor = np.tensordot(np.exp(-1j * phases), samples[top], 1)
    true_m = in_pixels(np.nan_to_num(light.depth, nan=DEPTH_RANGE_M[1]))
    depths = _rival_depths(phasor, wavenumber(camera.frequencies_mhz[top]), true_m)
    errors = ((depth - truth)[np.isfinite(truth)] for depth in depths)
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


def score(capture: tofrecon.Capture, camera: Camera, truth: np.ndarray, **options: Any) -> Score:
    """Of the last frame. A pixel without a depth takes its nearest neighbour's."""
    with warnings.catch_warnings(action="ignore", category=tofrecon.DataWarning):
        result = tofrecon.reconstruct(capture, upsample=len(truth) // capture.samples.shape[-2], **options)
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
