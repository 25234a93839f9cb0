"""Every kind of calibration measures the noise that the formula gives, and knows what it has not seen."""

import warnings
from dataclasses import replace

import imageio.v3 as iio
import numpy as np
import pytest
from board_camera import BoardCamera
from flawed_camera import FlawedCamera
from numpy.testing import assert_allclose

from tofrecon import (
    Capture,
    DataWarning,
    Sensor,
    read_calibration,
    reconstruct,
    write_calibration,
    write_capture,
)
from tofrecon.calibration import Calibration, Checkerboard, calibrate, calibrate_from_board, refit_offsets
from tofrecon.evaluation import calibration_figure
from tofrecon.model import DepthImage

SIGMA, WHITE = 2.0, 400.0


def noise_m(amplitude, wavenumber, sigma=SIGMA):
    """Of the arctangent of four steps."""
    return sigma / (2**0.5 * amplitude * wavenumber)


def lit(camera, distance):
    """Samples whose light falls with the square of the distance."""
    return camera.rng.normal(WHITE / distance**2 * camera.samples(distance), SIGMA)


def assert_follows_the_formula(tables, camera, least_rows=5):
    for (by_amplitude, by_distance), k in zip(tables, camera.wavenumbers.ravel(), strict=True):
        assert min(len(by_amplitude), len(by_distance)) >= least_rows
        for ratios in (
            by_amplitude[:, 1] / noise_m(by_amplitude[:, 0], k),
            by_distance[:, 1] / noise_m(WHITE / by_distance[:, 0] ** 2, k),
        ):
            assert_allclose(ratios, 1, atol=0.25)
            assert ratios.mean() == pytest.approx(1, abs=0.07)


def plotted(figure):
    """For each frequency, the figure's tables by amplitude and by distance."""
    plots = [axes for axes in figure.axes if "noise against" in axes.get_title()]
    assert [axes.get_title().split()[-1] for axes in plots] == ["amplitude", "distance"]
    return list(zip(*([line.get_xydata() * [1, 1e-3] for line in axes.lines] for axes in plots), strict=True))


def test_a_sweep_s_noise_is_neither_its_fixed_pattern_nor_its_dead_pixels():
    camera, distances = FlawedCamera(shape=(24, 32), waveform=np.cos), np.linspace(0.5, 2.45, 30)
    samples = np.array([lit(camera, distance) for distance in distances])
    samples[..., 3::9, 3::9] = camera.rng.normal(0, SIGMA, samples[..., 3::9, 3::9].shape)
    fit = calibrate(camera.capture(samples, reference_distance_m=distances))
    assert_follows_the_formula(plotted(calibration_figure(fit)), camera)
    assert np.array_equal(np.isnan(fit.offset_errors_m[0]), fit.calibration.dead)


def test_an_offset_s_figure_has_the_noise_of_its_wall():
    camera = FlawedCamera(shape=(60, 80), waveform=np.cos, pixel_offset_rad=0)
    wall = np.tile(np.linspace(1, 2, 80), (60, 1))
    fit = refit_offsets(camera.capture(lit(camera, wall)[None], reference_distance_m=wall[None]))
    assert_follows_the_formula(plotted(calibration_figure(fit)), camera)


def test_ordinary_frames_show_the_noise_beyond_a_wrap_and_between_edges():
    camera = FlawedCamera(shape=(90, 120), waveform=np.cos)
    scene = np.linspace(1, 2.2, 120) + 0.4 * (np.arange(90)[:, None] // 30)
    calibration = Calibration(Sensor(camera.frequencies_hz, phase_offset_rad=camera.offsets[:, 0]))
    figure = calibration_figure(calibration, camera.capture(lit(camera, scene)))
    assert_follows_the_formula(plotted(figure), camera)


def test_a_depth_camera_s_noise_is_that_of_its_depth():
    rng, amplitude = np.random.default_rng(0), np.tile(np.geomspace(100, 1000, 80), (60, 1))
    wall = Capture.of_depth(DepthImage(rng.normal(1.5, 1 / amplitude), False, amplitude))
    table = refit_offsets(replace(wall, reference_distance_m=np.array(1.5))).precision[0].by_amplitude
    assert np.mean(table.prod(axis=1)) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("shape", [(1, 200), (2, 200), (8, 8)])
def test_a_sensor_too_small_to_show_its_noise_still_has_a_figure(cli, tmp_path, shape):
    write_capture(FlawedCamera(shape=shape).sweep([1.3]), tmp_path / "wall.h5")
    assert not cli("calibrate", tmp_path / "wall.h5", "--offset-only", "-o", tmp_path / "cal.h5").err
    assert iio.imread(tmp_path / "cal.png").std() > 0


def test_a_sweep_without_a_fixed_pattern_cannot_rule_out_a_small_one():
    camera = FlawedCamera(shape=(24, 32), pixel_offset_rad=0)
    fit = calibrate(camera.sweep(noise=0.1))
    missed = (fit.calibration.sensor.phase_offset_rad - camera.offsets[:, 0]) / camera.wavenumbers[:, 0]
    for report, errors in zip(fit.frequencies, missed, strict=True):
        assert 0.7 * errors.std() < report.offset_error_m < 3 * errors.std()


@pytest.mark.parametrize("own_rad", [0, 0.04])
def test_a_board_states_the_error_of_pixels_that_it_never_covered(own_rad):
    small = {"shape": (72, 96), "board": (5, 4, 0.1), "spans": (0.3, 0.4), "frequencies": (100e6,), "fine": 2}
    camera = BoardCamera(**small, seed=2, panel_m=0.08, pixel_offset_rad=own_rad)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        fit = calibrate_from_board(camera.views(10), Checkerboard(5, 4, 0.1), max_harmonics=5)
    k, seen = camera.wavenumbers[0], fit.on_plane.any(axis=0)
    missed = np.angle(np.exp(1j * (fit.calibration.sensor.phase_offset_rad - camera.offsets)))[0] / k
    missed -= missed[seen].mean()
    true, stated = (
        [np.sqrt(np.mean(image[pixels] ** 2)) for pixels in (seen, ~seen)]
        for image in (missed, fit.offset_errors_m[0])
    )
    assert_allclose(stated, true, rtol=0.5)
    assert stated[1] > 1.2 * stated[0]
    assert f"never on the plane {1e3 * stated[1]:.2f} mm" in " ".join(fit.summary().split())

    amplitude, found = plotted(calibration_figure(fit))[0][0].T
    ratios = found / noise_m(amplitude, k, np.sqrt(1.2 * amplitude + 150 + 64))
    assert np.median(ratios) == pytest.approx(1, abs=0.15)


def test_a_result_is_as_uncertain_as_it_is_wrong_where_the_board_never_was(tmp_path):
    small = {"shape": (72, 96), "board": (5, 4, 0.1), "spans": (0.3, 0.4), "frequencies": (100e6,), "fine": 2}
    camera = BoardCamera(**small, seed=4, panel_m=0.08, pixel_offset_rad=0.08, white=2e4)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        fit = calibrate_from_board(camera.views(20), Checkerboard(5, 4, 0.1), max_harmonics=5)
    write_calibration(fit.calibration, tmp_path / "cal.h5")
    wall = read_calibration(tmp_path / "cal.h5").apply(camera.wall(1.0))
    result = reconstruct(wall, method="matched", depth_range_m=(0.5, 1.9))
    errors, seen = result.depth - 1 / camera.rays()[..., 2], fit.on_plane.any(axis=0)
    assert errors[~seen].std() > 2 * errors[seen].std()
    for pixels in seen, ~seen:
        assert np.linalg.norm(errors[pixels]) / np.linalg.norm(result.uncertainty_m[pixels]) == pytest.approx(
            1, abs=0.3
        )
