import pickle
from dataclasses import replace

import corner
import numpy as np
import pytest
from moving_scenes import error_m, film
from recordings import contents, stop_after

from tofrecon import Capture, InputError, Sensor, Status, Stream, read_result, reconstruct, write_capture
from tofrecon._compute import backend_for
from tofrecon.cli import main
from tofrecon.model import Trapezoid
from tofrecon.reconstruction import _video
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.phasor_term import PhasorTerm
from tofrecon.reconstruction.signal.analysis import analyse
from tofrecon.recording import reconstruct_recording

FAST = Settings(fast=True)


def keys(frames):
    video = _video.Video(FAST)
    return [video.task(frame).reused.correction for frame in frames]


def frames_of(capture):
    return [capture.frame(index) for index in range(capture.frame_count)]


def test_the_phasors_misfit_and_its_model_are_those_of_the_formula():
    rng = np.random.default_rng(0)
    sensor, truth = Sensor([20e6, 50e6, 60e6], 4), rng.uniform(0.5, 7, (9, 21))
    signal = analyse(Capture(rng.normal(sensor.response(truth), 0.05), sensor))
    data, depth = PhasorTerm.of(backend_for("cpu"), signal), truth + rng.normal(0, 0.03, truth.shape)
    surface = data.planes.pack(depth, *np.zeros((3, *depth.shape)))
    data.make_robust(np.full(depth.shape, 1e9), 1.0, 1e3)
    fit, model = data.fit(surface)

    def misfit(depth):
        waves = signal.gains[:, None, None] * np.exp(1j * sensor.wavenumbers[:, None, None] * depth)
        amplitude = (signal.phasors * waves.conj()).real.sum(axis=0) / (signal.gains**2).sum()
        return (abs(signal.phasors - amplitude * waves) ** 2).sum(axis=0) / signal.phasor_variance

    np.testing.assert_allclose(data.image(fit, layout.FIT_MISFIT), misfit(depth), rtol=2e-3, atol=0.01)
    slope = (misfit(depth + 1e-6) - misfit(depth - 1e-6)) / 2e-6
    np.testing.assert_allclose(data.image(model, layout.DEPTH_PULL), -slope, rtol=2e-3, atol=0.5)


@pytest.mark.parametrize("seed", range(8))
def test_exact_samples_give_the_exact_depth(seed):
    """Of tiles at random depths, for any frequencies, steps, waveform, offsets and size."""
    rng = np.random.default_rng(seed)
    mhz = [(80, 60), (20, 50, 60), (90, 120), (30,)][seed % 4]
    height, width = rng.integers(1, 40, 2)
    offsets = rng.uniform(-3, 3, (len(mhz), height, width)[: 3 if seed % 3 else 1])
    sensor = Sensor(1e6 * np.array(mhz), int(rng.integers(3, 7)), Trapezoid() if seed > 3 else None, offsets)
    truth = rng.uniform(0.6, 4.4, (5, 5)).repeat(8, axis=0).repeat(8, axis=1)[:height, :width]
    capture = Capture(100 * sensor.response(truth) + 500, sensor, depth_range_m=(0.5, 4.5))
    np.testing.assert_allclose(reconstruct(capture, fast=True).depth, truth, atol=2e-3)


@pytest.mark.parametrize("options", [{}, {"upsample": 2}, {"depth_range_m": (0.5, 9.0)}])
def test_it_has_a_fraction_of_a_pixels_own_error_and_knows_how_much(options):
    capture, factor = film(noise=25.0), options.get("upsample", 1)
    result = reconstruct(capture, fast=True, **options)
    truth = capture.ground_truth_m.repeat(factor, axis=0).repeat(factor, axis=1)
    alone = reconstruct(capture, method="matched").depth
    assert error_m(result.depth, truth) < 0.5 * error_m(alone, capture.ground_truth_m)
    assert np.mean((abs(result.depth - truth) < 2 * result.uncertainty_m)[np.isfinite(truth)]) > 0.9
    assert result.parameters["fast"]


def test_missing_and_saturated_pixels_are_flagged_and_bridged():
    capture = replace(film(hand=None), saturation_level=5000)
    capture.samples[..., 20, 50], capture.samples[0, :, 30, 55] = np.nan, 5000
    result = reconstruct(capture, fast=True)
    assert result.status[20, 50] & Status.MISSING and result.status[30, 55] & Status.SATURATED
    at = [20, 30], [50, 55]
    np.testing.assert_allclose(result.depth[at], capture.ground_truth_m[at], atol=0.01)


def test_a_keyframes_multipath_is_removed_from_the_frames_after_it():
    capture, truth = corner.photograph(shape=(60, 80))
    rng = np.random.default_rng(0)
    noisy = rng.normal(capture.samples, 2e-3 * capture.samples.std(), (2, *capture.samples.shape))
    first, second = keys(frames_of(replace(capture, samples=noisy)))
    assert second is first
    stream = Stream(capture, fast=True)
    result = [stream.push(samples) for samples in noisy][-1]
    assert error_m(result.depth, truth) < 0.5 * error_m(reconstruct(capture, multipath="off").depth, truth)
    assert any(note.startswith("removed multipath") for note in result.parameters["notes"])


def test_a_keyframe_serves_only_its_own_scene_and_only_for_a_while(monkeypatch):
    monkeypatch.setattr(_video, "_FAST_INTERVAL", 3)
    before, after = frames_of(film(frames=2)), frames_of(film(frames=12, hand=None, seed=1))
    found = keys(before + after)
    assert found[0] is found[1] is not None
    assert found[2] is not found[0]
    assert all(each is found[2] for each in found[3:13])
    assert found[13] not in (None, found[2])


def test_a_moving_scene_is_aligned():
    capture = film(frames=3, hand=(0.4, 0))
    errors = [
        error_m(reconstruct(capture, fast=True, motion=motion).depth[-1], capture.ground_truth_m[-1])
        for motion in ("auto", "off")
    ]
    assert errors[0] < 0.5 * errors[1]


def test_a_wrong_wrap_does_not_stick():
    capture = film(frames=4, hand=None)
    capture.samples[:3, 1] = np.roll(capture.samples[:3, 1], 1, axis=1)
    depth = reconstruct(capture, fast=True, self_calibrate="off", depth_range_m=(0, 7.4)).depth
    errors = [error_m(*pair) for pair in zip(depth, capture.ground_truth_m, strict=True)]
    assert errors[2] > 1 and errors[3] < 0.005


def test_earlier_frames_lower_its_error():
    capture = film(frames=9, noise=25.0)
    errors = [
        error_m(reconstruct(capture, fast=True, temporal=temporal).depth[-1], capture.ground_truth_m[-1])
        for temporal in (True, False)
    ]
    assert errors[0] < 0.6 * errors[1]


@pytest.mark.parametrize("temporal", [False, True])
def test_a_stream_and_a_resumed_recording_agree(tmp_path, temporal):
    """The scene holds, moves and holds again."""
    parts = film(frames=3), film(frames=2, hand=(0.3, 0), seed=1), film(frames=3, hand=None, seed=2)
    capture = replace(parts[0], samples=np.concatenate([p.samples for p in parts]), ground_truth_m=None)
    source, options = tmp_path / "in.h5", {"fast": True, "temporal": temporal}
    write_capture(capture, source)
    command = ["reconstruct", str(source), "-o", str(tmp_path / "whole.h5"), "--fast"]
    assert main(command + ["--temporal"] * temporal) == 0
    with pytest.raises(KeyboardInterrupt):
        reconstruct_recording(source, tmp_path / "out.h5", progress=stop_after(2), **options)
    assert reconstruct_recording(source, tmp_path / "out.h5", resume=True, **options).resumed_frames >= 2
    assert contents(tmp_path / "out.h5") == contents(tmp_path / "whole.h5")
    stream = Stream(capture, **options)
    streamed = [stream.push(samples).depth for samples in capture.samples]
    np.testing.assert_array_equal(streamed, read_result(tmp_path / "out.h5").depth)


def test_a_task_gives_the_same_bits_after_pickling():
    video = _video.Video(FAST)
    task = [video.task(frame) for frame in frames_of(film(frames=2))][-1]
    sent = pickle.loads(pickle.dumps(task))
    np.testing.assert_array_equal(sent.result(FAST, "cpu").depth, task.result(FAST, "cpu").depth)


def test_only_the_default_method_is_fast():
    with pytest.raises(InputError, match="fast belongs to the method 'auto'"):
        reconstruct(film(), method="paper", fast=True)
