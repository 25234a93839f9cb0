import pickle
from dataclasses import replace

import numpy as np
import pytest
from moving_scenes import SHAPE, error_m, film
from recordings import contents, stop_after

from tofrecon import InputError, Sensor, Stream, read_result, reconstruct, write_capture
from tofrecon.model import Calibration
from tofrecon.reconstruction import _video
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.video.camera_estimate import CameraEstimate
from tofrecon.recording import reconstruct_recording


def last_errors(capture, **options):
    """Of the last frame, with the earlier ones and alone."""
    truth = capture.ground_truth_m[-1]
    merged = reconstruct(capture, temporal=True, **options).depth[-1]
    return error_m(merged, truth), error_m(reconstruct(capture.frame(-1), **options).depth, truth)


@pytest.mark.parametrize(
    "sensor", [{"mhz": (30,)}, {"mhz": (30,), "steps": 3}, {"mhz": (20, 35), "steps": 5}]
)
def test_nine_still_frames_have_a_third_of_the_noise(sensor):
    merged, alone = last_errors(film(frames=9, **sensor), method="closed-form")
    assert merged == pytest.approx(alone / 3, rel=0.12)


@pytest.mark.parametrize("movement", [{"pan": (0.2, -0.1)}, {"roll": 0.004}])
def test_the_mean_follows_the_camera(movement):
    """The exposures are taken at once, so that only the noise limits a pixel's own depth."""
    capture = film(mhz=(30,), frames=5, noise=15.0, order=(1.5,) * 4, hand=None, **movement)
    merged, alone = last_errors(capture, method="closed-form")
    assert merged < 0.7 * alone


def test_a_hand_leaves_no_ghost():
    capture = film(frames=4, noise=15.0, hand=(-0.3, 0.1))
    merged, alone = last_errors(capture)
    assert merged < alone


def test_a_slow_approach_does_not_lag():
    """A frame brings the scene 3.2 mm nearer, far less than a pixel's noise. A plain mean lags by 14 mm."""
    capture = film(frames=10, noise=15.0, approach=2e-4, hand=None)
    depth = reconstruct(capture, temporal=True, method="closed-form").depth[-1]
    assert abs(np.nanmedian(depth - capture.ground_truth_m[-1])) < 0.003


def test_a_cut_leaves_no_trace():
    before, after = film(frames=4), film(hand=None, seed=1, offset=1.0)
    stream = Stream(before, temporal=True, method="closed-form")
    for samples in before.samples:
        stream.push(samples)
    alone = reconstruct(after, method="closed-form").depth
    np.testing.assert_allclose(stream.push(after.samples).depth, alone, atol=1e-4)


def test_a_wrong_wrap_does_not_stick():
    """In the first frames one frequency is off, so that the two agree on another wrap."""
    capture = film(frames=4, hand=None)
    capture.samples[:3, 1] = np.roll(capture.samples[:3, 1], 1, axis=1)
    depth = reconstruct(capture, temporal=True, self_calibrate="off", depth_range_m=(0, 7.4)).depth
    errors = [error_m(*pair) for pair in zip(depth, capture.ground_truth_m, strict=True)]
    assert errors[2] > 1 and errors[3] < 0.005


def test_the_history_does_not_grow():
    capture, video = film(frames=6, hand=(0.2, 0)), _video.Video(Settings("closed-form", temporal=True))
    sizes = set()
    for index in range(6):
        video.task(capture.frame(index))
        sizes.add(len(pickle.dumps(video)))
    assert max(sizes) - min(sizes) < 100


@pytest.fixture(scope="module")
def waving():
    capture = film(frames=5, hand=(0.3, 0))
    capture.samples[2] = 0
    return capture


def test_a_stream_a_sequence_and_a_resumed_recording_agree(waving, tmp_path):
    write_capture(waving, tmp_path / "in.h5")
    with pytest.warns(UserWarning, match="1 bad frame"):
        whole = reconstruct_recording(tmp_path / "in.h5", tmp_path / "whole.h5", temporal=True)
        with pytest.raises(KeyboardInterrupt):
            reconstruct_recording(
                tmp_path / "in.h5", tmp_path / "out.h5", temporal=True, progress=stop_after(3)
            )
        resumed = reconstruct_recording(tmp_path / "in.h5", tmp_path / "out.h5", temporal=True, resume=True)
    assert resumed.resumed_frames >= 2
    assert contents(resumed.path) == contents(whole.path)
    assert any(note.startswith("motion: aligned") for note in whole.notes)

    stream, buffer = Stream(waving, temporal=True), np.empty_like(waving.samples[0])
    streamed = []
    for samples in waving.samples:
        buffer[...] = samples
        streamed.append(stream.push(buffer).depth)
    np.testing.assert_array_equal(streamed, read_result(whole.path).depth)
    np.testing.assert_array_equal(streamed, reconstruct(waving, temporal=True).depth)


def test_a_task_gives_the_same_bits_after_pickling(waving):
    settings = Settings(temporal=True)
    video = _video.Video(settings)
    task = [video.task(waving.frame(index)) for index in range(2)][-1]
    sent = pickle.loads(pickle.dumps(task))
    np.testing.assert_array_equal(sent.result(settings, "cpu").depth, task.result(settings, "cpu").depth)


def test_the_camera_is_learnt_once_from_the_first_lit_frame(monkeypatch):
    learnt, updated = [], CameraEstimate.updated

    def spy(estimate, *args):
        fitting = yield from updated(estimate, *args)
        learnt.extend([fitting._frame.timestamps_s] * (estimate.camera is not None and not fitting.has_prior))
        return fitting

    monkeypatch.setattr(CameraEstimate, "updated", spy)
    capture = replace(film(frames=4), timestamps_s=np.arange(4.0))
    capture.samples[0] = 7
    capture.samples[1] = np.random.default_rng(0).normal(100, 4, capture.samples.shape[1:])
    reconstruct(capture)
    assert learnt == [2]


def test_a_stream_applies_its_calibration():
    capture = film(offset=0.5)
    sensor = Sensor(capture.sensor.frequencies_hz, 4, None, np.full((2, *SHAPE), 0.5))
    stream = Stream(capture.sensor, calibration=Calibration(sensor), depth_range_m=(0.5, 4), upsample=1)
    result = stream.push(capture.samples, timestamp_s=1.5)
    assert error_m(result.depth, capture.ground_truth_m) < 0.003
    assert result.timestamps_s == 1.5


def test_a_stream_refuses_what_is_not_its_next_frame(waving):
    stream = Stream(waving.sensor, method="closed-form")
    stream.push(waving.samples[0])
    for samples, message in (waving.samples, "one frame"), (waving.samples[0, ..., :9], "reset"):
        with pytest.raises(InputError, match=message):
            stream.push(samples)
    stream.reset()
    assert stream.push(waving.samples[0, ..., :9]).depth.shape == (SHAPE[0], 9)
    with pytest.raises(InputError, match="Sensor"):
        Stream([80e6, 60e6])
