"""The default against what the camera itself gives, part by part. A mean over the image hides a lost pole."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

import tofrecon
from tofrecon.model import DepthImage

from .cameras import Camera, photograph, random_camera, signal_to_noise
from .light import RAYS, Light, in_pixels, wavenumber
from .scores import JUMP_M, capture_of, reconstruct, rival_error_m, score, true_depth

# A depth camera gives no depth below this ratio of amplitude to noise. Only its pixels count, for raw data
# too.
LEAST_SIGNAL = 4


class Harm(NamedTuple):
    """Of one draw.

    Attributes:
        over_camera, over_filter: the mean error over that of the camera's own depth, and of the rival.
        is_harmed: a tenth more of the poles is 10 cm off, or the rest has 1.25 times the error plus 2 mm.
        grain: the median bend of the error from pixel to pixel, over the camera's.
        covered: the share of errors within twice the uncertainty.
    """

    over_camera: float
    over_filter: float
    is_harmed: bool
    grain: float
    covered: float


def with_poles(light: Light, rng: np.random.Generator) -> tuple[Light, np.ndarray]:
    """Behind two upright poles of 2 to 4 pixels' width, which exchange no light with it; and their pixels."""
    height, width = np.array(light.depth.shape) // RAYS
    poles = np.zeros((height, width), bool)
    for left in rng.integers(width // 8, width - width // 8, 2):
        pole = np.zeros_like(poles)
        pole[height // 4 : -height // 4, left : left + rng.integers(2, 5)] = True
        rays, poles = pole.repeat(RAYS, 0).repeat(RAYS, 1), poles | pole
        depth = np.fmin.reduce(light.depth[rays], initial=5) * rng.uniform(0.5, 0.9)
        direct = np.median(light.direct[light.direct > 0]) * rng.uniform(0.3, 2)
        phasors = {
            mhz: np.where(rays, direct * np.exp(1j * wavenumber(mhz) * depth), image)
            for mhz, image in light.phasors.items()
        }
        light = Light(
            np.where(rays, depth, light.depth), np.where(rays, direct, light.direct), phasors, light.focal_px
        )
    return light, poles


def own_image(samples: np.ndarray, camera: Camera, light: Light) -> DepthImage:
    """What a depth camera makes of its highest frequency. It knows each wrap, and rounds to millimetres."""
    top, true = int(np.argmax(camera.frequencies_mhz)), np.nan_to_num(in_pixels(light.depth))
    phasor = np.tensordot(np.exp(-2j * np.pi * np.arange(camera.steps) / camera.steps), samples[top], 1)
    k = wavenumber(camera.frequencies_mhz[top])
    depth = (true + np.angle(phasor * np.exp(-1j * k * true)) / k).round(3)
    return DepthImage(depth * (signal_to_noise(light, camera) > LEAST_SIGNAL), False, np.rint(np.abs(phasor)))


def harm_of(light: Light, seed: int, is_raw: bool, **options: Any) -> Harm | None:
    """For a calibrated camera that keeps its glare and blur. None if under a tenth of its pixels is lit."""
    camera = replace(random_camera(seed), offsets_rad=(), calibrated=True, squareness=0, cover_glass=0)
    light, poles = with_poles(light, np.random.default_rng([seed, 3]))
    samples = photograph(light, camera, seed)
    image, capture = own_image(samples[0], camera, light), capture_of(samples, camera, light.focal_px)
    truth = np.where(poles, in_pixels(light.depth), true_depth(light, margin_px=1)) + 0 * image.depth_m
    if np.isfinite(truth).mean() < 0.1:
        return None
    if not is_raw:
        frequency_hz = 1e6 * max(camera.frequencies_mhz) if seed % 2 else None
        capture = tofrecon.Capture.of_depth(image, frequency_hz, capture.camera)
    result = reconstruct(capture, **options)
    ours, own = result.depth - truth, reconstruct(capture, method="closed-form").depth - truth
    counts, scored = np.isfinite(truth), score(result, camera, truth)
    lost = [
        np.mean(~(abs(each[poles & counts]) < JUMP_M)) if (poles & counts).any() else 0
        for each in (ours, own)
    ]
    rest = [np.nanmean(abs(each[~poles])) for each in (ours, own)]
    grain = [np.nanmedian(abs(ndimage.laplace(each))) for each in (ours, own)]
    return Harm(
        scored.error_m / np.nanmean(abs(own)),
        scored.error_m / rival_error_m(samples[0], camera, truth),
        bool(lost[0] > lost[1] + 0.1 or rest[0] > 1.25 * rest[1] + 0.002),
        grain[0] / grain[1],
        scored.covered,
    )
