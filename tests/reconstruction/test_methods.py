"""What every method must do."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st
from toy_scenes import LIGHT_SPEED, capture_of, lopsided, mean_error, room

from tofrecon import DataWarning, InputError, Status, reconstruct
from tofrecon._compute.cpu import CpuBackend
from tofrecon.reconstruction import METHODS, wrapped_depths

RAMP = np.tile(np.linspace(0.9, 4.4, 90), (12, 1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("known", [False, True])
def test_clean_data_give_the_depth_and_the_amplitude(method, known):
    result = reconstruct(capture_of(RAMP, noise=0, amplitude=40.0, known=known), method=method)
    np.testing.assert_allclose(result.depth[:, 3:-3], RAMP[:, 3:-3], atol=1e-3)
    np.testing.assert_allclose(result.amplitude[:, 3:-3], 40, rtol=0.01)
    assert not result.status[:, 3:-3].any()


@pytest.mark.parametrize("method", ["auto", "paper", "matched"])
@pytest.mark.parametrize("steps", [3, 4, 5, np.radians([0, 180, 90, 270]), -np.radians([10, 100, 215])])
def test_waveform_offsets_and_steps_leave_no_bias(method, steps):
    offsets = np.random.default_rng(0).normal(2.0, 0.3, (2, *RAMP.shape))
    capture = capture_of(RAMP, noise=0, steps=steps, waveform=lopsided, offsets=offsets)
    assert np.sqrt(np.mean((reconstruct(capture, method=method).depth - RAMP) ** 2)) < 7e-4


@given(
    st.floats(0.55, 4.95), st.sampled_from([(90, 120), (16, 80, 120), (20,), (60, 100)]), st.integers(3, 6)
)
def test_the_arctangent_inverts_a_cosine_at_any_depth(distance, mhz, steps):
    capture = capture_of(np.full((2, 3), distance), noise=0, mhz=mhz, steps=steps)
    np.testing.assert_allclose(reconstruct(capture, method="closed-form").depth, distance, atol=1e-4)
    turns = (wrapped_depths(capture)[:, 0, 0] - distance) * 2e6 * np.array(mhz) / LIGHT_SPEED
    np.testing.assert_allclose(turns, np.rint(turns), atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (40, 1), (2, 3), (5, 16), (17, 33)])
def test_any_image_size(method, shape):
    result = reconstruct(capture_of(np.full(shape, 2.2), noise=0.01), method=method, upsample=2)
    assert result.depth.shape == (2 * shape[0], 2 * shape[1])
    np.testing.assert_allclose(result.depth, 2.2, atol=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-9, 37.0, 1e12])
def test_the_samples_scale_changes_nothing(method, scale):
    capture = capture_of(room(), 2, noise=0.15, known=True)
    scaled = replace(capture, samples=scale * capture.samples, amplitude=scale * capture.amplitude)
    first, second = (reconstruct(c, method=method) for c in (capture, scaled))
    assert np.quantile(np.abs(first.depth - second.depth), 0.99) < 5e-4
    np.testing.assert_allclose(second.amplitude, scale * first.amplitude, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_saturated_and_missing_samples_are_ignored_and_flagged(method):
    capture = capture_of(room(), noise=0.02)
    samples = capture.samples.copy()
    samples[0, 1, 5, 5], samples[1, 2, 40, 8] = 50, np.nan
    samples[..., 2:16, 54:68] = 50
    result = reconstruct(replace(capture, samples=samples, saturation_level=50), method=method)
    assert result.status[5, 5] & Status.SATURATED
    assert result.status[40, 8] & Status.MISSING
    assert np.isnan(result.depth[8, 60])
    assert result.status[8, 60] & Status.SATURATED
    assert result.confidence[8, 60] == 0
    if method in ("auto", "paper"):
        np.testing.assert_allclose(result.depth[[5, 40], [5, 8]], room()[[5, 40], [5, 8]], atol=0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [0.0, 1234.0, np.nan, np.inf])
@pytest.mark.parametrize("known", [False, True])
def test_a_blank_frame_has_no_depth_and_says_so(method, value, known):
    capture = capture_of(room(12, 20), known=known)
    with pytest.warns(DataWarning, match="no pixel has a usable signal") as caught:
        result = reconstruct(replace(capture, samples=np.full_like(capture.samples, value)), method=method)
    assert len(caught) == 1
    assert np.isnan(result.depth).all()
    assert result.status.all()
    assert not result.confidence.any()


@pytest.mark.parametrize("method", METHODS)
def test_a_region_of_noise_alone_is_invalid(method):
    amplitude = np.where(np.arange(70) < 35, 0.5, 0.0)
    result = reconstruct(capture_of(np.full((48, 70), 2.0), amplitude=amplitude), method=method)
    assert np.isfinite(result.depth[:, :35]).all()
    assert np.isnan(result.depth[:, 42:]).mean() > 0.95
    assert (result.status[:, 42:] & Status.LOW_SIGNAL > 0).mean() > 0.95


def test_a_sequence_is_its_frames_and_the_truth_is_never_read():
    frames = [capture_of(room() + shift) for shift in (0, 0.3)]
    sequence = replace(frames[0], samples=np.stack([f.samples for f in frames]), ground_truth_m=0 * room())
    result = reconstruct(sequence)
    for index, frame in enumerate(frames):
        np.testing.assert_array_equal(result.depth[index], reconstruct(frame).depth)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_thread_count_changes_no_bit(method, monkeypatch):
    capture = capture_of(room(260, 140), 2, noise=0.2)
    depths = []
    for threads in ("1", "2", "5"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        depths.append(reconstruct(capture, method=method).depth)
    np.testing.assert_array_equal(depths[0], depths[1])
    np.testing.assert_array_equal(depths[0], depths[2])


def test_the_methods_rank_as_promised():
    capture = capture_of(room(96, 140), 2, noise=0.25, known=True)
    error = {method: mean_error(reconstruct(capture, method=method), room(96, 140)) for method in METHODS}
    assert error["auto"] < 0.5 * min(error["filtered"], error["paper"])
    assert max(error["filtered"], error["paper"]) < 0.5 * min(error["matched"], error["closed-form"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "best"}, "no method 'best'"),
        ({"alpha": 0.4}, "alpha belongs to the method 'paper'"),
        ({"method": "paper", "alpha": -1}, "alpha is -1"),
        ({"smoothness": 0}, "smoothness is 0"),
        ({"smoothness": np.nan}, "smoothness is nan"),
        ({"upsample": 0}, "at least 1"),
        ({"upsample": 5}, "factors up to 4"),
        ({"depth_range_m": (4, 1)}, "reversed"),
        ({"depth_range_m": (500, 6000)}, "in metres"),
        ({"device": "tpu"}, "no device 'tpu'"),
        ({"start": np.ones((4, 4))}, "only the method 'paper'"),
        ({"method": "paper", "start": np.ones((3, 3))}, r"must have shape \(4, 4\)"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        reconstruct(capture_of(np.ones((4, 4))), **settings)


def test_a_job_too_large_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(CpuBackend, "free_bytes", lambda self: 10**8)
    with pytest.raises(InputError, match=r"needs about 0\.\d GB of CPU memory, but 0\.1 GB are free; narrow"):
        reconstruct(capture_of(room(240, 320)), method="paper", upsample=2, device="cpu")
