"""A keyframe's multipath follows the scene while the camera moves."""

from dataclasses import replace

import corner
import h5py
import numpy as np
import pytest
from moving_scenes import error_m, film
from scipy import ndimage

from tofrecon import Capture, Sensor, reconstruct
from tofrecon.model import Camera, NoiseModel
from tofrecon.model.noise_estimation import NoiseEstimate
from tofrecon.reconstruction import _video
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.motion.flow import CELL, sources
from tofrecon.reconstruction.motion.views import View

SHAPE, SENSOR = (120, 160), Sensor([80e6, 60e6])
CELLS = 15, 20


def view_of(down=0.0, right=0.0, zoom=1.0, nearer_m=0.0, seed=0):
    """Of a wavy, patterned wall. A pixel shows what lay so far from it before."""
    y, x = np.indices(SHAPE) - np.reshape(SHAPE, (2, 1, 1)) / 2
    y, x = zoom * y + down, zoom * x + right
    depth = 2.5 + 0.2 * np.sin(x / 17) * np.cos(y / 21) + 0.1 * np.sin((x + y) / 13) - nearer_m
    samples = 500 + (200 + 80 * np.sin(x / 11) * np.sin(y / 9)) * SENSOR.response(depth)
    return View.of(
        Capture(np.random.default_rng(seed).normal(samples, 4), SENSOR),
        NoiseEstimate(NoiseModel(4.0**2, 0.0)),
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_flow_is_that_of_the_camera_and_what_comes_into_view_is_new(seed):
    rng = np.random.default_rng(seed)
    (down, right), zoom = rng.uniform(-15, 15, 2), rng.uniform(0.97, 1.03)
    match = view_of(down, right, zoom, seed=1).matched(view_of())
    middles = CELL * (np.indices(CELLS) + 0.5) - np.reshape(SHAPE, (2, 1, 1)) / 2
    expected = (zoom - 1) * middles + np.reshape([down, right], (2, 1, 1))
    shifts = CELL * (sources(match.flow, CELL, SHAPE, CELLS) - np.indices(CELLS))
    assert np.abs(shifts - expected).mean() < 0.7
    kept = (1 - abs(down) / SHAPE[0]) * (1 - abs(right) / SHAPE[1])
    assert match.new_share == pytest.approx(1 - kept, abs=0.1)


def test_a_scene_at_another_distance_is_new():
    assert view_of(nearer_m=0.6).matched(view_of()).new_share > 0.9


@pytest.fixture(scope="module")
def pan():
    """Windows of one photograph of a corner, and their truths."""
    capture, truth = corner.photograph(shape=(72, 120))
    windows = [np.s_[..., left : left + 96] for left in (0, 4, 8, 12)]
    samples = np.array([capture.samples[window] for window in windows])
    samples = np.random.default_rng(0).normal(samples, 2e-3 * samples.std())
    return replace(capture, samples=samples), [truth[window] for window in windows]


@pytest.mark.parametrize("fast", [False, True])
def test_later_frames_lose_their_multipath_without_a_fit_of_their_own(pan, fast):
    capture, truths = pan
    settings = Settings(fast=fast)
    video = _video.Video(settings)
    first, *_, last = (video.task(capture.frame(index)) for index in range(4))
    assert last.reused.correction.multipath.parameters is first.reused.correction.multipath.parameters
    carried = last.result(settings, "cpu")
    alone, plain = (
        error_m(reconstruct(capture.frame(3), fast=fast, multipath=multipath).depth, truths[3])
        for multipath in ("auto", "off")
    )
    assert error_m(carried.depth, truths[3]) < min(0.5 * plain, 1.5 * alone)


def test_a_surface_that_the_keyframe_has_not_seen_is_less_certain(pan):
    capture, _ = pan
    samples, patch = capture.samples[:2].copy(), np.s_[..., 20:44, 30:54]
    samples[1][patch] = np.random.default_rng(1).normal(
        3000 + 1000 * capture.sensor.response(np.full((24, 24), 1.6)), 4
    )
    before, after = (
        reconstruct(replace(capture, samples=each), fast=True).uncertainty_m[1, 26:38, 36:48]
        for each in (capture.samples[:2], samples)
    )
    assert np.median(after) > 1.2 * np.median(before)


def test_only_an_unchanged_frame_takes_the_keyframes_wraps():
    video, frames = _video.Video(Settings(fast=True)), [film(seed=seed) for seed in range(3)]
    frames[2].samples[..., :8, :8] = np.roll(frames[2].samples[..., :8, :8], 1, axis=1)
    keys = [video.task(frame).reused for frame in frames]
    assert keys[1].wraps is keys[0].wraps is not None
    assert keys[2].wraps is None


def panned_room(path, pan_px, frames):
    """Windows of a rendered room at half its size that slide by `pan_px` an exposure, and the last truth."""
    with h5py.File(path) as file:
        chosen = [list(file["frequencies_hz"]).index(frequency) for frequency in (0, 80e6, 60e6)]
        light, depth = file["phasors"][()][chosen].astype(float) @ [1, 1j], file["depth"][()]
        camera = Camera(file["intrinsics"][()]).scaled(0.5)
    height, width = depth.shape[0] // 2, depth.shape[1] // 2 - 12

    def window(image, time):
        shifted = ndimage.shift(image, (0, -2 * pan_px * time), order=1)
        return shifted[:, : 2 * width].reshape(height, 2, width, 2).mean(axis=(1, 3))

    waves = (light[0].real + 0.8 * (light[1:, None] * 1j ** np.arange(4)[:, None, None]).real).clip(0)
    images = waves.reshape(8, *depth.shape) * 150
    electrons = [[window(images[e], 16 * frame + e) for e in range(8)] for frame in range(frames)]
    samples = np.random.default_rng(0).poisson(np.add(electrons, 200)).astype(np.uint16)
    capture = Capture(samples.reshape(frames, 2, 4, height, width), SENSOR, camera=camera)
    return capture, window(depth, 16 * (frames - 1) + 3.5)


too_faint = pytest.mark.xfail(strict=True, reason="its 13 mm of multipath hardly show in this frame's noise")


@pytest.mark.parametrize("place", ["cramped1", pytest.param("hand1", marks=too_faint)])
def test_a_keyframe_that_was_taken_in_motion_still_shows_the_multipath(shared, place):
    capture, truth = panned_room(shared / f"rooms/places/{place}.h5", 0.2, frames=3)
    corrected, plain = (
        np.nanmedian(np.abs(reconstruct(capture, multipath=multipath).depth[-1] - truth))
        for multipath in ("auto", "off")
    )
    assert corrected < 0.5 * plain
