import numpy as np
import pytest

from tofrecon import InputError, read_capture
from tofrecon.cli import main
from tofrecon.model import LIGHT_SPEED, Motion, Scene, Sensor
from tofrecon.model.motion import centred_times
from tofrecon.simulation import simulate

SENSOR = Sensor([20e6, 50e6])


def box_scene():
    distance = np.full((12, 40), 2.5)
    distance[4:8, 10:16] = 1.0
    return Scene(distance)


@pytest.mark.parametrize("times", [None, (0, 2, 4, 6, 1, 3, 5, 7)])
def test_each_exposure_sees_the_box_where_it_then_is(times):
    motion = Motion((0.6, 0), nearer_than_m=2, exposure_times=times)
    capture = simulate(box_scene(), sensor=SENSOR, upsample=1, noise=0.0, frames=2, motion=motion)
    column = np.arange(40)
    for frame, frequency, step in np.ndindex(2, 2, 4):
        index = 4 * frequency + step
        left = 10 + 0.6 * (16 * frame + (times[index] if times else index) - 3.5)
        covered = np.clip(np.minimum(column + 1, left + 6) - np.maximum(column, left), 0, 1)
        phases = 4 * np.pi * SENSOR.frequencies_hz[frequency] * np.array([1.0, 2.5]) / LIGHT_SPEED
        box, wall = 1 + 0.5 * np.cos(phases + step * np.pi / 2)
        expected = covered * box + (1 - covered) * wall
        np.testing.assert_allclose(capture.samples[frame, frequency, step, 5], expected, atol=1e-5)
    assert [np.flatnonzero(truth[5] == 1)[0] for truth in capture.ground_truth_m] == [10, 20]


def test_times_count_exposures_from_the_middle_in_any_unit():
    two_taps = centred_times(SENSOR, [10e-3, 12e-3, 10e-3, 12e-3, 14e-3, 16e-3, 14e-3, 16e-3])
    np.testing.assert_allclose(two_taps, [[-1.5, -0.5, -1.5, -0.5], [0.5, 1.5, 0.5, 1.5]])
    with pytest.raises(InputError, match="give 8"):
        centred_times(SENSOR, [0, 1, 2])


def test_the_command_pans_and_refuses_a_motion_of_nothing(tmp_path, capsys):
    np.save(tmp_path / "box.npy", box_scene().distance_m)
    command = ["simulate", str(tmp_path / "box.npy"), "-o", str(tmp_path / "c.h5"), "--frames", "2"]
    assert main([*command, "--move", "0", "-0.0625"]) == 0
    truth = read_capture(tmp_path / "c.h5").ground_truth_m
    np.testing.assert_array_equal(truth[1, :-2], truth[0, 2:])
    assert main([*command, "--move", "1", "0", "--move-nearer", "0.5"]) == 2
    assert "nothing would move" in capsys.readouterr().err
