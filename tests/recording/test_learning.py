"""A recording's camera comes from its sound frames, and no frame decides for the others."""

from dataclasses import replace

import numpy as np
import pytest
from moving_scenes import SHAPE, film

from tofrecon import reconstruct
from tofrecon.reconstruction import _video
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.effects.unknowns import common_offsets

pytestmark = pytest.mark.filterwarnings("ignore::tofrecon.DataWarning")
K = 4e6 * np.pi * np.array([80, 60]) / 299_792_458
# The direction of the offsets that moves no depth.
APART = np.array([K[1], -K[0]]) / np.hypot(*K)


def with_offsets(samples, offsets):
    level = samples.mean(axis=1, keepdims=True)
    cosine, sine = (f(offsets)[:, None, None, None] for f in (np.cos, np.sin))
    return level + cosine * (samples - level) + sine * (np.roll(samples, -1, axis=1) - level)


def uncalibrated(seed, size=0.3, **options):
    capture = film(seed=seed, **options)
    return replace(capture, samples=with_offsets(capture.samples, size * APART))


def dim():
    return (uncalibrated(1, noise=260).samples - 500) / 65 + 500


def flat_wall():
    wave = np.cos(K[:, None] * 1.9 + np.pi / 2 * np.arange(4))[..., None, None] * np.ones(SHAPE)
    return with_offsets(np.random.default_rng(1).normal(600 + 300 * wave, 4), 0.3 * APART)


def torn():
    samples = uncalibrated(1).samples
    samples[0, 1] = 0
    return samples


def shape_error(depth, truth):
    return np.nanmean(np.abs(depth - truth - np.nanmedian(depth - truth)))


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("first", [dim, flat_wall, torn])
def test_a_poor_first_frame_does_not_spoil_the_next(first, fast):
    sound = uncalibrated(0)
    after = reconstruct(
        replace(sound, samples=np.stack([first(), sound.samples]), ground_truth_m=None), fast=fast
    )
    alone = reconstruct(sound, fast=fast)
    errors = [shape_error(depth, sound.ground_truth_m) for depth in (after.depth[1], alone.depth)]
    assert errors[0] < 1.2 * errors[1]


def learnt_sizes(frames):
    video, sizes = _video.Video(Settings()), []
    for frame in frames:
        video.learn(frame)
        sizes.append(common_offsets(video.camera.whole_sensor) @ APART)
    return np.array(sizes)


one_view = pytest.mark.xfail(strict=True, reason="frames of one view share their errors, so only one counts")


@pytest.mark.slow
@pytest.mark.parametrize("views", [pytest.param(1, marks=one_view), 2])
def test_several_frames_know_the_camera_better_than_one(views):
    frames = [uncalibrated(seed, noise=40) for seed in range(14)]
    frames = [
        replace(each, samples=each.samples[..., :: (-1) ** (i % views)]) for i, each in enumerate(frames)
    ]
    alone = [learnt_sizes([frame])[0] for frame in frames]
    assert learnt_sizes(frames)[5:].std() < 0.6 * np.std(alone)


def test_a_warming_camera_is_followed():
    sizes = 0.3 + 0.01 * np.arange(14)
    learnt = learnt_sizes([uncalibrated(seed, size) for seed, size in enumerate(sizes)])
    assert learnt[-1] == pytest.approx(sizes[-1], abs=0.04)


def test_a_still_scene_is_learnt_from_now_and_then_and_a_new_one_at_once(monkeypatch):
    monkeypatch.setattr(_video, "_INTERVAL", 20)
    video, cameras = _video.Video(Settings()), [None]
    for frame in [film()] * 38 + [film(hand=None, offset=1.0)] * 2:
        video.task(frame)
        cameras.append(video.camera)
    assert [index for index in range(40) if cameras[index + 1] is not cameras[index]] == [0, 28, 38]
