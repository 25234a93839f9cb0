from dataclasses import replace

import imageio.v3 as iio
import numpy as np
import pytest
from flawed_camera import LIGHT_SPEED, FlawedCamera
from numpy.testing import assert_allclose

from tofrecon import DataWarning, read_result, write_capture
from tofrecon.calibration import calibrate, refit_offsets
from tofrecon.evaluation import calibration_figure
from tofrecon.io import read_calibration, write_calibration
from tofrecon.model import Camera

LENS = Camera.pinhole(16, 16, 7.5, 5.5)
INTRINSICS = ("--intrinsics", 16, 16, 7.5, 5.5)
DISTANCES = np.linspace(0.5, 2.45, 30)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def fit():
    return calibrate(FlawedCamera().sweep(camera=LENS))


def test_a_sweep_file_becomes_a_calibration_and_a_figure(cli):
    camera = FlawedCamera()
    write_capture(camera.sweep(camera=LENS), "sweep.h5")
    printed = cli("calibrate", "sweep.h5", "-o", "cal.h5")
    assert "undetermined harmonics" in printed.out
    assert not printed.err
    assert camera.error_mm(read_calibration("cal.h5")) < 1
    assert iio.imread("cal.png").shape[:2] == (1020, 1600)


@pytest.mark.parametrize(
    ("method", "limit_m"), [("auto", 0.0015), ("matched", 0.0015), ("paper", 0.01), ("closed-form", 0.01)]
)
def test_every_method_uses_the_calibration(cli, fit, method, limit_m):
    camera = FlawedCamera()
    truth = np.linspace(2, 2.3, 16) + np.linspace(0, 0.1, 12)[:, None]
    write_capture(camera.capture(camera.samples(truth)), "scene.h5")
    write_calibration(fit.calibration, "cal.h5")
    cli("reconstruct", "scene.h5", "--method", method, "--calibration", "cal.h5", "-o", "result.h5")
    assert np.sqrt(np.mean((read_result("result.h5").depth - truth) ** 2)) < limit_m


def test_raw_files_with_two_frames_a_position_need_no_code(cli):
    camera = FlawedCamera((90e6,), drift_rad_per_c=0.005)
    temperatures = camera.rng.uniform(20, 40, 30).round(1)
    sweep = camera.sweep(DISTANCES.repeat(2), temperatures=temperatures.repeat(2), camera=LENS)
    for index, frame in enumerate(sweep.samples):
        np.save(f"frame{index}.npy", frame[0])
    walls = ", ".join(f"{distance:.5f}" for distance in DISTANCES).split()
    options = "--wall-distances", *walls, "--temperatures", *temperatures, *INTRINSICS
    cli("calibrate", "frame*.npy", "--frequencies", "90MHz", *options, "-o", "cal.h5")
    assert camera.error_mm(read_calibration("cal.h5"), temperature=50) < 1


@pytest.mark.parametrize("walls", [["0.5..2.45"], DISTANCES], ids=["range", "list"])
@pytest.mark.parametrize("lengths", [[3, 3], [1, 3], [2, 2, 3]], ids=str)
def test_one_recording_of_any_length_at_each_position(cli, walls, lengths):
    camera = FlawedCamera((90e6,))
    for index, (distance, length) in enumerate(zip(DISTANCES, np.resize(lengths, 30), strict=True)):
        np.save(f"wall{index}.npy", camera.sweep([distance] * length, camera=LENS).samples)
    options = "--frequencies", "90MHz", "--wall-distances", *walls, *INTRINSICS
    assert not cli("calibrate", "wall*.npy", *options, "-o", "cal.h5").err
    assert camera.error_mm(read_calibration("cal.h5")) < 1


def test_a_renewed_offset_never_counts_the_drift_twice():
    camera = FlawedCamera((90e6,), drift_rad_per_c=0.005)
    old = calibrate(camera.sweep(noise=0.005, temperatures=camera.rng.uniform(20, 30, 30))).calibration
    wall = camera.sweep([1.3], noise=0.005, temperatures=[45.0])
    assert camera.error_mm(refit_offsets(wall, old).calibration, temperature=20) < 1
    with pytest.warns(DataWarning, match="has no drift"):
        renewed = refit_offsets(replace(wall, temperature_c=None), old).calibration
    assert camera.error_mm(renewed, temperature=45) < 1


def test_delay_steps_in_front_of_a_wall(cli):
    camera = FlawedCamera((90e6,))
    wall = LENS.z_to_radial(np.ones(camera.shape))
    samples = [camera.samples(wall + LIGHT_SPEED * delay / 2) for delay in np.linspace(0, 11e-9, 30)]
    write_capture(camera.capture(camera.rng.normal(samples, 0.02)), "sweep.h5")
    cli("calibrate", "sweep.h5", "--wall-distances", 1, "--delays-ns", "0..11", *INTRINSICS, "-o", "cal.h5")
    assert camera.error_mm(read_calibration("cal.h5")) < 1


def test_one_frame_renews_the_offset(cli, fit):
    camera = FlawedCamera()
    camera.offsets += 0.02 * camera.wavenumbers
    write_calibration(fit.calibration, "old.h5")
    write_capture(camera.capture(camera.sweep([1.3], camera=LENS).samples[0]), "wall.h5")
    printed = cli(
        "calibrate", "wall.h5", "--refit", "old.h5", "--wall-distances", 1.3, *INTRINSICS, "-o", "new.h5"
    )
    assert float(printed.out.split("offset of ")[1].split()[0]) == pytest.approx(20, abs=0.6)
    assert camera.error_mm(read_calibration("new.h5")) < 1
    assert iio.imread("new.png").shape[:2] == (1020, 1000)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-o sweep.h5", "also an input"),
        ("-o cal.png", "would replace"),
        ("-o cal.h5 --figure f.txt", ".png"),
        ("-o cal.h5 --max-harmonics 0", "from 1 to"),
        ("-o cal.h5 --reference-distances 0,5", "decimal point"),
        ("-o cal.h5 --reference-distances 1...5", "FIRST..LAST"),
        ("-o cal.h5 --reference-distances 1 2 3 4", "4 distances for 30 frames"),
        ("-o cal.h5 --reference-distances 1..1.1", "add frames at"),
        ("-o cal.h5 --wall-distances 0.5..2.45", "--intrinsics"),
        ("-o cal.h5 --distortion 0 0 0 0", "--intrinsics"),
        ("-o cal.h5 --frequencies 20MHz 50MHz", "MHz"),
        ("-o cal.h5 --refit missing.h5", "does not exist"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(refused, tmp_path, options, cause):
    write_capture(FlawedCamera().sweep(), "sweep.h5")
    assert cause in refused("calibrate", "sweep.h5", *options.split())
    assert [path.name for path in tmp_path.iterdir()] == ["sweep.h5"]


def test_the_figure_shows_the_fitted_waveform_and_the_errors_in_millimetres(fit):
    waveform, before, after = (axes.lines[0].get_xydata().T for axes in calibration_figure(fit).axes[4:7])
    report = fit.frequencies[1]
    assert_allclose(waveform[1], fit.calibration.sensor.waveforms[1](np.radians(waveform[0])))
    assert_allclose(before, [report.distances_m, 1e3 * report.error_before_m])
    assert_allclose(after, [report.distances_m, 1e3 * report.error_after_m])
