import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tofrecon import InputError
from tofrecon.model import Camera, Sensor
from tofrecon.model.scene import Scene
from tofrecon.simulation import PAPER_SENSOR, Exposure, imperfect_sensor, simulate, simulate_sweep

C = 299_792_458
RAMP = Scene(np.linspace(1, 4, 121) + np.zeros((81, 1)), camera=Camera.pinhole(100, 100, 60.5, 40.5))


def test_defaults_are_the_papers_experiment():
    capture, clean = simulate(RAMP), simulate(RAMP, noise=0)
    assert capture.samples.shape == (2, 4, 40, 60)
    assert_array_equal(capture.sensor.frequencies_hz, [90e6, 120e6])
    assert_array_equal(capture.amplitude, [0.5, 0.5])
    assert capture.upsample == 2
    assert_allclose(capture.ground_truth_m, RAMP.distance_m[:80, :120], 1e-6)
    assert_allclose(capture.camera.matrix, [[50, 0, 30], [0, 50, 20], [0, 0, 1]])
    noisy, exact = (c.samples[:, :2] - c.samples[:, 2:] for c in (capture, clean))
    assert_allclose((exact.min(), exact.max()), (-1, 1), atol=0.01)
    assert np.std(noisy - exact) == pytest.approx(0.25, rel=0.02)


def test_a_pixel_averages_the_light_and_not_the_depth():
    capture = simulate(Scene([[1, 1], [1, 2]]), sensor=Sensor(50e6, 3), noise=0)
    near, far = (np.cos(4 * np.pi * 50e6 * d / C + 2 * np.pi * np.arange(3) / 3) for d in (1, 2))
    assert_allclose(capture.samples.ravel(), 1 + 0.5 * (0.75 * near + 0.25 * far), atol=1e-6)


def test_holes_are_filled_in_the_samples_and_kept_in_the_truth():
    holed, whole = (simulate(Scene([[hole, 2, 2, 3]]), upsample=1) for hole in (np.nan, 2))
    assert_array_equal(holed.samples, whole.samples)
    assert_array_equal(holed.ground_truth_m, [[np.nan, 2, 2, 3]])


def test_the_seed_decides_the_noise_and_each_frame_has_its_own():
    first, again, other = (simulate(RAMP, seed=seed, frames=2).samples for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert np.std(first - other) == pytest.approx(0.25, rel=0.02)
    assert np.std(first[0] - first[1]) == pytest.approx(0.25, rel=0.02)


@given(st.floats(0.1, 10), st.floats(0, 8))
def test_the_depth_range_holds_the_scene_and_is_unambiguous_where_it_can_be(near, extent):
    low, high = simulate(Scene([[near, near + extent]]), upsample=1).depth_range_m
    assert 0 <= low <= near <= near + extent <= high
    if extent < 4.8:
        assert low < near - 0.04
        assert high - low < C / 60e6


def test_a_stretched_scene_states_the_papers_range():
    assert simulate(RAMP.stretched()).depth_range_m == (0.5, 6)


def test_realistic_light_follows_albedo_over_distance_squared_with_shot_and_read_noise():
    scene = Scene([[1, 2, 2]], albedo=[[1, 1, 0.5]])
    exposure = Exposure(amplitude_e=100, ambient_e=300, read_noise_e=8, counts_per_e=2, black_level=50)
    capture = simulate(scene, sensor=Sensor(50e6), upsample=1, noise=exposure, frames=2000)
    assert (capture.samples.dtype, capture.amplitude, capture.saturation_level) == (np.uint16, None, 4095)
    mean = capture.samples.mean(axis=0)[0, :, 0]
    assert_allclose(np.hypot(mean[0] - mean[2], mean[1] - mean[3]) / 2, [800, 200, 100], rtol=0.02)
    electrons = np.array([400 + 300, 100 + 300, 50 + 150])
    assert_allclose(mean.mean(axis=0), 2 * electrons + 50, rtol=0.005)
    assert_allclose(capture.samples.var(axis=0).mean(axis=1).ravel(), 4 * (electrons + 64), rtol=0.06)


def test_bright_pixels_saturate():
    capture = simulate(Scene([[0.2, 3, 3]]), upsample=1, noise=Exposure(bits=10))
    assert_array_equal(capture.saturated().any(axis=(0, 1)), [[True, False, False]])
    assert capture.samples.max() == 1023


def test_an_imperfect_sensor_shapes_the_samples_but_is_not_stated():
    flaws = {"harmonic_error": 0, "dead_share": 0.1, "drift_m_per_c": 0.002, "step_sign": -1}
    truth = imperfect_sensor(Sensor(50e6), (20, 30), **flaws)
    capture = simulate(Scene(np.ones((20, 30))), sensor=truth, upsample=1, noise=0, temperature_c=35)
    steps = np.pi / 2 * np.arange(4)
    assert_allclose(capture.sensor.phase_steps_rad, steps)
    assert not capture.sensor.phase_offset_rad.any()
    phase = 4 * np.pi * 50e6 * 1.02 / C + truth.sensor.phase_offset_rad[0] - steps[:, None, None]
    assert_allclose(capture.samples[0], 1 + 0.5 * np.cos(phase) * ~truth.dead, atol=1e-6)
    assert truth.sensor.phase_offset_rad.std() == pytest.approx(0.05, rel=0.1)


def test_a_sweep_of_a_wall_shows_radial_distance_at_a_changing_brightness():
    sweep = simulate_sweep(
        Sensor(20e6), [1.2, 2.4], shape=(5, 4), camera=Camera.pinhole(12, 12, 0, 0), noise=0
    )
    corner = sweep.samples[:, 0, :, 4, 3].T
    phasors = corner[0] - corner[2] + 1j * (corner[3] - corner[1])
    assert_allclose(np.angle(phasors) * C / (4 * np.pi * 20e6), [1.3, 2.6], atol=1e-5)
    assert np.ptp(np.abs(phasors)) > 0.05
    assert_array_equal(sweep.wall_distance_m, [1.2, 2.4])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"noise": -1}, "noise"),
        ({"noise": np.nan}, "noise"),
        ({"upsample": 0}, "factor"),
        ({"upsample": 100}, "smaller than one sensor pixel"),
        ({"seed": -1}, "seed"),
        ({"frames": 0}, "at least 1 frame"),
        ({"temperature_c": np.nan}, "finite"),
        ({"sensor": imperfect_sensor(PAPER_SENSOR, (2, 2))}, "resize"),
    ],
)
def test_impossible_settings_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        simulate(RAMP, **settings)


@pytest.mark.parametrize("settings", [{"amplitude_e": 0}, {"ambient_e": -1}, {"bits": 17}, {"bits": 6}])
def test_impossible_exposures_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Exposure(**settings)
