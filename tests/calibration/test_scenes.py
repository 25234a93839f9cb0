"""Calibration from ordinary captures of a camera with a strong fixed pattern."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tofrecon import Capture, InputError, Sensor, reconstruct
from tofrecon.calibration import calibrate_from_scenes
from tofrecon.io import read_scene
from tofrecon.simulation import PAPER_SENSOR, imperfect_sensor, simulate

ROWS, COLUMNS = np.indices((48, 64))
SENSOR = Sensor([80e6, 60e6])
K = SENSOR.wavenumbers[:, None, None]


def boxes(seed):
    rng = np.random.default_rng(seed)
    depth = rng.uniform(1, 1.6) + rng.uniform(0, 0.015) * COLUMNS + rng.uniform(-0.005, 0.005) * ROWS
    for top, left in rng.integers(0, (36, 48), (3, 2)):
        depth[top : top + 12, left : left + 16] = rng.uniform(0.8, 2.4)
    return depth


def photograph(depths, offsets):
    phases = np.array([(K * d + offsets)[:, None] + SENSOR.phase_steps_rad[:, None, None] for d in depths])
    light = 1500 / np.array(depths)[:, None, None] ** 2 * (np.cos(phases) + 0.05 * np.cos(3 * phases))
    return Capture(np.random.default_rng(0).normal(light + 2000, 2), SENSOR)


def stripes(size_rad, width):
    columns = np.random.default_rng(1).normal(0, size_rad, (2, 1, 64 // width)).repeat(width, axis=2)
    return columns + np.reshape([0.3, -0.2], (2, 1, 1)) + 0 * ROWS


def disagreement(offsets):
    """The part of the offsets that no change of depth gives."""
    return (K[1] * offsets[0] - K[0] * offsets[1]) / np.linalg.norm(K)


@pytest.mark.parametrize("width", [1, 8])
def test_different_views_show_a_strong_pattern_and_the_part_that_they_cannot_is_stated(width):
    offsets = stripes(0.2, width)
    calibration = calibrate_from_scenes(photograph([boxes(seed) for seed in range(4)], offsets))
    left = disagreement(calibration.sensor.phase_offset_rad - offsets)
    assert np.sqrt(np.mean(left**2)) < 0.2 * disagreement(offsets).std()
    result = reconstruct(calibration.apply(photograph([boxes(9)], offsets).frame(0)))
    errors = result.depth - boxes(9)
    assert np.mean(np.abs(errors - np.median(errors)) < 2 * result.uncertainty_m) > 0.85


def test_a_camera_without_a_pattern_gets_none_from_its_scenes():
    offsets = stripes(0, 1)
    calibration = calibrate_from_scenes(photograph([boxes(seed) for seed in range(3)], offsets))
    assert_allclose(disagreement(calibration.sensor.phase_offset_rad - offsets), 0, atol=0.001)
    assert calibration.error is None


def test_one_view_cannot_tell_wide_stripes_from_the_scene_however_often_it_is_taken():
    with pytest.raises(InputError, match="3 or more different views"):
        calibrate_from_scenes(photograph([boxes(0)] * 4, stripes(0.3, 8)))


def test_an_imperfect_sensor_whose_even_harmonics_look_like_damage_is_calibrated():
    scene = read_scene("motorcycle").resized((120, 160))
    sensor = imperfect_sensor(PAPER_SENSOR, scene.shape)
    capture = simulate(scene, sensor=sensor, noise=0.02, upsample=1)
    found = calibrate_from_scenes(capture).sensor
    for ours, true in zip(found.waveforms, sensor.sensor.waveforms, strict=True):
        third, expected = (
            np.abs(np.fft.rfft(g.table())[3] / np.fft.rfft(g.table())[1]) for g in (ours, true)
        )
        assert third == pytest.approx(expected, abs=0.01)
