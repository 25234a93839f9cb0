"""Lost, misplaced and disturbed exposures are found, left out where that is possible, and told of once."""

import warnings
from dataclasses import replace

import hard_scenes
import numpy as np
import pytest
from moving_scenes import FINE, SHAPE, error_m, film, view

from tofrecon import Capture, DataWarning, Status, Stream, read_result, reconstruct, write_capture
from tofrecon.reconstruction._pipeline import Reused, checked_and_aligned
from tofrecon.reconstruction._settings import Settings

DISTANCE, ALBEDO = (image[FINE // 2 :: FINE, FINE // 2 :: FINE] for image in view(0))


def damaged(capture, match, **options):
    with pytest.warns(DataWarning, match=match):
        return reconstruct(capture, **options)


def sound_error(**options):
    capture = film(**options)
    return error_m(reconstruct(capture).depth, capture.ground_truth_m)


def covered(result, truth):
    return np.mean((np.abs(result.depth - truth) < 2 * result.uncertainty_m)[np.isfinite(truth)])


def rival(strength, beat):
    """Another camera's wave, from further away."""
    return strength * ALBEDO * 2000 / DISTANCE**2 * np.cos(3.6 * DISTANCE + beat)


@pytest.mark.parametrize("fill", [0, 4095])
def test_lost_rows_are_flagged_and_the_other_steps_give_their_depth(fill):
    capture = film()
    capture.samples[1, 2, 20:31] = fill
    capture.samples[1, 2, 19, 40:] = fill
    result = damaged(capture, "lost packets")
    assert result.parameters["damage"] == {"cause": "lost rows", "rows": [19, 31], "images": [6]}
    assert np.flatnonzero((result.status & Status.MISSING).any(axis=1)).tolist() == list(range(19, 32))
    assert error_m(result.depth, capture.ground_truth_m) < 1.5 * sound_error()


def test_rows_that_too_few_steps_remain_for_have_no_confident_depth():
    capture = film(mhz=(30,), steps=3)
    capture.samples[0, 1, 30:] = 0
    result = damaged(capture, "lost packets")
    assert result.confidence[30:].max() < 0.5
    assert error_m(result.depth[:28], capture.ground_truth_m[:28]) < 0.005


def test_rows_of_another_scene_are_left_out():
    capture = film()
    capture.samples[0, 3, 16:28] = film(offset=2.0).samples[0, 3, 16:28]
    result = damaged(capture, "one exposure is disturbed")
    first, last = result.parameters["damage"]["rows"]
    assert 12 <= first <= 16
    assert 27 <= last <= 31
    assert error_m(result.depth, capture.ground_truth_m) < 1.5 * sound_error()


@pytest.mark.xfail(strict=True, reason="a band counts only if most of its cells are off by a twelfth or more")
def test_a_narrow_band_of_another_scene_is_left_out():
    """It covers a thirtieth of the frame."""
    capture = Capture(np.tile(film().samples, (5, 1)), film().sensor)
    capture.samples[0, 3, 16:24] = film(offset=2.0).samples[0, 3, 16:24]
    damage = damaged(capture, "one exposure is disturbed", fast=True).parameters["damage"]
    assert (damage["images"], damage["rows"]) == ([3], [12, 27])


@pytest.mark.parametrize("options", [{}, {"steps": 5}, {"mhz": (16, 80, 120), "steps": 3}])
def test_images_that_are_grouped_late_are_put_back(options):
    capture = film(frames=2, **options)
    images = capture.samples.reshape(-1, *SHAPE)
    late = replace(
        capture.frame(0), samples=images[1 : 1 + len(images) // 2].reshape(capture.samples.shape[1:])
    )
    assert error_m(damaged(late, "grouped late").depth, late.ground_truth_m) < 1.2 * sound_error(**options)


def with_dropped_image(capture, image):
    """As a driver groups the images that are left, so that the last frame is lost."""
    images, frame = np.delete(capture.samples.reshape(-1, *SHAPE), image, axis=0), capture.samples.shape[1:]
    samples = images[: (capture.frame_count - 1) * frame[1]].reshape(-1, *frame)
    return replace(capture, samples=samples, ground_truth_m=capture.ground_truth_m[:-1])


@pytest.mark.parametrize(("steps", "pan", "lost_step"), [(4, 0, 0), (4, 0, 2), (3, 0, 0), (4, 0.03, 0)])
def test_at_one_frequency_the_frames_before_show_a_late_grouping(steps, pan, lost_step):
    sound = film((30,), steps, frames=6, pan=(pan, 0), hand=(pan, 0))
    capture = with_dropped_image(sound, 2 * steps + lost_step)
    found, expected = damaged(capture, "grouped late", fast=True), reconstruct(sound, fast=True)
    for index in 0, 1, 3, 4:
        truth = sound.ground_truth_m[index]
        assert error_m(found.depth[index], truth) < error_m(expected.depth[index], truth) + 0.01


def test_a_late_first_frame_does_not_overrule_the_others():
    capture = film((30,), frames=4)
    capture.samples[0] = np.roll(capture.samples[0], -1, axis=1)
    result = damaged(capture, "frame 1: all phases have turned", fast=True)
    assert result.confidence[1].max() < 0.5
    assert error_m(result.depth[1:], capture.ground_truth_m[1:]) < 0.005


@pytest.mark.parametrize("movement", [{"pan": (0.4, 0.1)}, {"approach": 0.02}, {"hand": (0.5, 0)}])
def test_no_movement_passes_for_a_late_grouping(movement):
    stream = Stream(capture := film((30,), frames=5, **movement), fast=True)
    with warnings.catch_warnings(action="ignore"):
        causes = {stream.push(each).parameters.get("damage", {}).get("cause") for each in capture.samples}
    assert not causes & {"grouped late", "grouping changed"}


@pytest.mark.parametrize("image", range(8))
def test_a_second_camera_s_exposure_is_left_out(image):
    capture = film()
    capture.samples[divmod(image, 4)] += rival(0.4, image)
    result = damaged(capture, "second camera")
    assert result.parameters["damage"]["images"] == [image]
    assert error_m(result.depth, capture.ground_truth_m) < 2 * sound_error()


@pytest.mark.parametrize("mhz", [(30,), (80, 60)])
def test_a_flickering_lamp_counts_in_the_uncertainty(mhz):
    shares = []
    for seed in range(5):
        capture, rng = film(mhz), np.random.default_rng(seed)
        capture.samples[...] += rng.normal(0, 100, (len(mhz), 4, 1, 1)) * ALBEDO
        with warnings.catch_warnings(action="ignore"):
            shares.append(covered(reconstruct(capture), capture.ground_truth_m))
    assert np.mean(shares) > 0.8


def test_sound_frames_raise_no_alarm():
    moving = [film(pan=(0.5, 0.2)), film(hand=(0.6, 0)), film(roll=0.004, steps=5)]
    still = [hard_scenes.draw(seed).capture for seed in range(150)]
    assert not any(
        checked_and_aligned(capture, Settings(), Reused()).is_damaged for capture in moving + still
    )


@pytest.fixture
def torn():
    capture = film(frames=6)
    capture.samples[[1, 2, 4], 0, 1, 30:] = 0
    return capture


def test_a_recording_warns_once_with_the_frames_numbers(cli, torn, tmp_path):
    write_capture(torn, tmp_path / "in.h5")
    printed = cli("reconstruct", tmp_path / "in.h5", "-o", tmp_path / "out.h5", "--fast")
    assert printed.err.count("warning") == 1
    assert "frames 1–2, 4: rows of an image are constant" in printed.err
    assert read_result(tmp_path / "out.h5", 4).parameters["damage"]["rows"] == [29, 47]
    assert "damage" not in read_result(tmp_path / "out.h5", 5).parameters


def test_a_stream_warns_at_the_first_damaged_frame(torn):
    stream = Stream(torn, fast=True)
    with pytest.warns(DataWarning) as caught:
        results = [stream.push(samples) for samples in torn.samples]
    assert [str(each.message).partition(":")[0] for each in caught] == ["frame 1"]
    assert [index for index, each in enumerate(results) if "damage" in each.parameters] == [1, 2, 4]
