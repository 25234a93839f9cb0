import pickle
import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tofrecon import DataWarning, InputError
from tofrecon.calibration import Calibration
from tofrecon.io import read_calibration, write_calibration
from tofrecon.model import Capture, FourierSeries, NoiseModel, Sensor, Square, Trapezoid
from tofrecon.model.scene import Scene
from tofrecon.simulation import simulate

pytestmark = pytest.mark.filterwarnings("error")

STEPS = np.pi / 2 * np.arange(4)
OFFSETS = np.random.default_rng(0).normal(0.3, 0.2, (2, 20, 30))
WAVEFORMS = FourierSeries((1, 0.1j)), FourierSeries((1, 0, 0.05 - 0.02j))
DEAD = np.eye(20, 30, 28, bool)
PLAIN = Calibration(Sensor([90e6, 120e6], -STEPS, WAVEFORMS, OFFSETS), -1, DEAD)
FULL = replace(PLAIN, noise=NoiseModel(4, 0.5), drift_rad_per_c=[0.01, 0.02], temperature_c=30.0)


def raw(frequencies=(90e6, 120e6), steps=STEPS, shape=(20, 30), frames=(), waveform=None, **fields):
    samples = np.ones((*frames, len(frequencies), len(steps), *shape), np.uint16)
    return Capture(samples, Sensor(frequencies, steps, waveform), **fields)


@pytest.mark.parametrize("frames", [(), (3,)])
def test_it_sets_the_sensor_and_blanks_dead_pixels_without_touching_the_input(frames):
    capture = raw(frames=frames, temperature_c=np.full(frames, 40))
    calibrated = FULL.apply(capture)
    assert calibrated.sensor.waveforms == WAVEFORMS
    assert_allclose(calibrated.sensor.phase_steps_rad, -STEPS)
    assert_allclose(calibrated.sensor.phase_offset_rad, OFFSETS + np.reshape([0.1, 0.2], (2, 1, 1)))
    assert (np.isnan(calibrated.samples) == DEAD).all()
    assert (capture.samples == 1).all()


def test_applying_twice_changes_nothing():
    once = PLAIN.apply(raw(waveform=Square(), amplitude=[2, 2]))
    twice = PLAIN.apply(once)
    assert_array_equal(twice.sensor.response(np.ones((20, 30))), once.sensor.response(np.ones((20, 30))))
    assert_allclose(twice.amplitude, 2 * 8 / np.pi**2, rtol=1e-5)


def test_an_amplitude_on_no_known_scale_is_left_to_be_estimated():
    assert PLAIN.apply(raw(amplitude=[2, 2])).amplitude is None


def test_frequencies_and_steps_may_come_in_another_order_or_in_part():
    sensor = PLAIN.apply(raw([120e6], STEPS[[0, 2, 1, 3]])).sensor
    assert sensor.waveforms == WAVEFORMS[1:]
    assert_array_equal(sensor.phase_offset_rad, OFFSETS[1:])
    assert_allclose(sensor.phase_steps_rad, -STEPS[[0, 2, 1, 3]])


@pytest.mark.parametrize(
    ("capture", "cause"),
    [(raw(shape=(30, 20)), "30×20 pixels.* 20×30"), (raw([90e6, 120.1e6]), "90, 120 MHz.* 90, 120.1 MHz")],
)
def test_another_size_or_frequency_is_refused(capture, cause):
    with pytest.raises(InputError, match=cause):
        PLAIN.apply(capture)


@pytest.mark.parametrize(
    ("capture", "doubt"),
    [
        (raw(), "no temperature_c"),
        (raw(frames=(2,), temperature_c=[20, 40]), "each frame"),
        (raw(steps=[0, 2, 4], temperature_c=30), "other phase steps"),
    ],
)
def test_doubtful_captures_get_a_warning_and_the_reference_offsets(capture, doubt):
    with pytest.warns(DataWarning, match=doubt):
        assert_allclose(FULL.apply(capture).sensor.phase_offset_rad, OFFSETS)


@pytest.mark.parametrize(("factor", "kept"), [(1, True), (0.3, False), (3, False)])
def test_the_noise_model_is_set_only_where_the_capture_bears_it_out(factor, kept):
    calibration = replace(PLAIN, noise=NoiseModel(0.02**2 / 2))
    scene = Scene(np.linspace(1, 2, 30) + (np.arange(30) > 12) + np.zeros((20, 1)))
    capture = simulate(scene, sensor=calibration, upsample=1, noise=0.02 * factor)
    assert calibration.apply(capture).noise == (calibration.noise if kept else None)


@pytest.mark.parametrize("route", ["file", "pickle"])
def test_it_survives_a_file_and_a_pickle(tmp_path, route):
    write_calibration(FULL, tmp_path / "cal.h5")
    copy = read_calibration(tmp_path / "cal.h5") if route == "file" else pickle.loads(pickle.dumps(FULL))
    assert (copy.sensor.waveforms, copy.step_sign, copy.noise) == (WAVEFORMS, -1, FULL.noise)
    assert_array_equal(copy.dead, DEAD)
    assert_array_equal(copy.sensor.phase_steps_rad, -STEPS)
    assert_allclose(copy.sensor_at(50).phase_offset_rad, FULL.sensor_at(50).phase_offset_rad, atol=1e-7)


def test_any_waveform_is_stored_as_the_documented_series(tmp_path):
    write_calibration(Calibration(Sensor(90e6, 4, Trapezoid(), OFFSETS[:1])), tmp_path / "cal.h5")
    with h5py.File(tmp_path / "cal.h5") as file:
        real, imaginary = file["harmonics"][0].T
    angles = np.outer(OFFSETS[0, 0] * 9, np.arange(1, len(real) + 1))
    assert_allclose(np.cos(angles) @ real - np.sin(angles) @ imaginary, Trapezoid()(angles[:, 0]), atol=1e-6)


def replace_dataset(name, values):
    def damage(file):
        del file[name]
        file[name] = values

    return damage


def declare_huge_offsets(file):
    del file["phase_offset_rad"]
    file.create_dataset("phase_offset_rad", (2, 10**6, 10**6), "f4", chunks=True)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda file: file.attrs.update(version=2), "upgrade"),
        (lambda file: file.attrs.update(format="tofrecon-capture"), "a calibration is needed"),
        (lambda file: file.attrs.update(step_sign=0), "step_sign"),
        (lambda file: file.attrs.pop("temperature_c"), "temperature_c"),
        (lambda file: file.pop("harmonics"), "'harmonics' is missing"),
        (replace_dataset("harmonics", np.ones((2, 3))), "harmonics has shape"),
        (replace_dataset("harmonics", np.zeros((2, 3, 2))), "not all 0"),
        (replace_dataset("phase_offset_rad", OFFSETS * np.nan), "finite"),
        (replace_dataset("phase_offset_rad", [0, 0]), r"\(F, H, W\)"),
        (replace_dataset("dead", DEAD.T), "dead has shape"),
        (declare_huge_offsets, "limit"),
    ],
)
def test_a_faulty_file_is_refused_by_name(tmp_path, damage, cause):
    write_calibration(FULL, tmp_path / "cal.h5")
    with h5py.File(tmp_path / "cal.h5", "r+") as file:
        damage(file)
    with pytest.raises(InputError, match=f"cal.h5.*{cause}"):
        read_calibration(tmp_path / "cal.h5")


def test_a_truncated_file_is_refused(tmp_path):
    path = tmp_path / "cal.h5"
    write_calibration(FULL, path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="truncated"):
        read_calibration(path)


def test_reading_a_calibration_does_not_load_scipy():
    code = "import sys, tofrecon.io.calibrations; print('scipy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
