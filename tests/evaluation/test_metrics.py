import numpy as np
import pytest
from hypothesis import given, strategies as st

from tofrecon import Capture, InputError, Sensor
from tofrecon.evaluation import data_residual, depth_errors
from tofrecon.model import LIGHT_SPEED


def cosine_samples(depth, amplitude=1.0, steps=4):
    phase = 4 * np.pi * np.array([90e6, 120e6])[:, None, None, None] * depth / LIGHT_SPEED
    return 5 + amplitude * np.cos(phase + 2 * np.pi * np.arange(steps)[:, None, None] / steps)


def test_errors_of_known_offsets():
    truth = np.array([[2, 2, 2, 2, np.nan]])
    errors = depth_errors(np.array([[2.01, 1.97, 2.2, 3.2, 9]]), truth, wrap_length_m=1.25)
    assert errors.mean_m == pytest.approx(0.36)
    assert errors.median_m == pytest.approx(0.115)
    assert errors.rms_m == pytest.approx(np.sqrt((0.01**2 + 0.03**2 + 0.2**2 + 1.2**2) / 4))
    assert (errors.outlier_share, errors.wrong_wrap_share) == (0.5, 0.25)


def test_a_misplaced_edge_is_no_wrong_wrap():
    truth = np.array([[1.0, 1, 1, 1, 3, 3, 3, 3]])
    errors = depth_errors(np.array([[3.0, 1, 1, 3, 3, 3, 3, 3]]), truth, wrap_length_m=1.25)
    assert (errors.outlier_share, errors.wrong_wrap_share) == (2 / 8, 1 / 8)


def test_a_masked_object_is_still_scored():
    truth = np.array([[3.0, 3, 1, 1, 3, 3]])
    errors = depth_errors(np.where(truth < 2, np.nan, truth), truth)
    assert errors.mean_m == pytest.approx(4 / 6)
    assert errors.outlier_share == pytest.approx(2 / 6)


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_masking_never_lowers_the_outlier_share(seed, share):
    rng = np.random.default_rng(seed)
    truth = np.full((6, 8), 2.0)
    depth = truth + 0.1 * rng.standard_normal(truth.shape)
    error = np.abs(depth - truth)
    masked = np.where(error >= np.quantile(error, share), np.nan, depth)
    assert depth_errors(masked, truth).outlier_share >= np.mean(error > 0.1)


@pytest.mark.parametrize(("depth_factor", "truth_factor"), [(1, 2), (2, 1), (2, 3), (4, 3)])
def test_resolutions_may_differ(depth_factor, truth_factor):
    blocks = np.arange(12.0).reshape(3, 4)
    depth, truth = (np.kron(blocks, np.ones((factor, factor))) for factor in (depth_factor, truth_factor))
    assert depth_errors(depth + 0.02, truth).rms_m == pytest.approx(0.02)


@pytest.mark.parametrize("truth", [np.ones((2, 3)), np.ones((2, 2, 2)), np.full((2, 2), np.nan)])
def test_an_unusable_truth_is_refused(truth):
    with pytest.raises(InputError):
        depth_errors(np.ones((2, 2)), truth)


@pytest.mark.parametrize("steps", [3, 4, 5])
def test_the_true_depth_leaves_no_residual_at_any_amplitude(steps):
    rng = np.random.default_rng(0)
    depth = rng.uniform(1, 4, (6, 8))
    amplitude = rng.uniform(1, 9, (2, 1, 3, 4)).repeat(2, axis=2).repeat(2, axis=3)
    samples = cosine_samples(depth, amplitude, steps).reshape(2, steps, 3, 2, 4, 2).mean(axis=(3, 5))
    assert data_residual(Capture(samples, Sensor([90e6, 120e6], steps)), depth).max() < 1e-9


def test_the_residual_of_a_known_phase_error():
    depth = np.full((2, 2), 2.0)
    samples, sensor = cosine_samples(depth, 3)[:1], Sensor([90e6])
    shifted = depth + 0.4 * LIGHT_SPEED / (4 * np.pi * 90e6)
    # On the measurements' circle of radius 6, a stored amplitude leaves the chord, a fitted one the sine.
    assert data_residual(Capture(samples, sensor, [3]), shifted) == pytest.approx(12 * np.sin(0.2) / 2**0.5)
    assert data_residual(Capture(samples, sensor), shifted) == pytest.approx(6 * np.sin(0.4) / 2**0.5)


def test_unusable_samples_leave_the_residual():
    depth = np.full((1, 3), 2.0)
    samples = cosine_samples(depth)
    samples[0, 1, 0, 0], samples[..., 1] = 99, np.nan
    residual = data_residual(Capture(samples, Sensor([90e6, 120e6]), saturation_level=50), depth)
    np.testing.assert_allclose(residual, [[0, np.nan, 0]], atol=1e-9)
