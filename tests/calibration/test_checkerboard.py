"""Calibration from views of a board, which an independent camera renders."""

import sys
from dataclasses import replace

import cv2
import imageio.v3 as iio
import numpy as np
import pytest
from board_camera import BoardCamera
from flawed_camera import FlawedCamera
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from tofrecon import Capture, DataWarning, InputError, Sensor, read_calibration, reconstruct, write_capture
from tofrecon.calibration import Checkerboard, calibrate_from_board
from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.adjustment import BundleAdjustment
from tofrecon.calibration._board.advice import poses_to_add
from tofrecon.calibration._board.geometry import BoardGeometry
from tofrecon.calibration._board.reprojection import Corners
from tofrecon.model import Camera
from tofrecon.model.depth_image import DepthImage
from tofrecon.simulation import Exposure, simulate_board_views

BOARD = Checkerboard(5, 4, 0.1)
SMALL = {"shape": (72, 96), "board": (5, 4, 0.1), "spans": (0.35, 0.65), "frequencies": (100e6,), "fine": 2}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def write_lens(path, matrix, distortion):
    file = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    file.write("camera_matrix", matrix)
    file.write("distortion_coefficients", np.array([distortion], float))
    file.release()


@pytest.fixture(scope="module")
def small():
    camera = BoardCamera(**SMALL, pixel_offset_rad=0)
    return camera, camera.views(8)


def test_24_views_give_a_walls_z_within_3_mm_and_the_source():
    camera = BoardCamera(seed=21, frequencies=(80e6,), fine=2)
    fit = calibrate_from_board(camera.views(24), Checkerboard(9, 6, 0.06), max_harmonics=5)
    calibration = fit.calibration
    assert not fit.dropped
    assert rms(camera.z_errors_mm(calibration, 2.0)) < 3
    assert_allclose(calibration.camera.matrix, camera.matrix, atol=0.3)
    assert_allclose(np.abs(calibration.sensor.waveforms[0].harmonics[:3]), [1, 0, 0.07], atol=0.002)
    assert calibration.source.white_amplitude == pytest.approx(camera.white, rel=0.01)
    rays = camera.rays()
    assert_allclose(calibration.source.intensity(rays), np.exp(-1.2 * (1 - rays[..., 2] ** 2)), rtol=0.02)
    centres = fit.poses @ np.append(Checkerboard(9, 6, 0.06).corners_m.mean(axis=0), 1)
    assert_allclose(centres, [shift for _, shift in camera.poses], atol=0.002)


@pytest.fixture(scope="module")
def panel_in_a_room():
    """The camera, the fit, the offsets' errors, and the pixels that never saw the panel."""
    options = SMALL | {"frequencies": (100e6, 80e6), "step_sign": -1, "steps": 5, "white": 1e5}
    camera = BoardCamera(**options | {"spans": (0.3, 0.4)}, seed=1, panel_m=0.08, pixel_offset_rad=0.04)
    views = camera.views(10)
    views.samples[..., 30, 40] = camera.rng.normal(500, 20, views.samples.shape[:3])
    with pytest.warns(DataWarning, match="the lens leaves Z uncertain"):
        fit = calibrate_from_board(views, BOARD, max_harmonics=5)
    errors = np.angle(np.exp(1j * (fit.calibration.sensor.phase_offset_rad - camera.offsets)))
    return camera, fit, errors, ~fit.on_plane.any(axis=0)


@pytest.mark.xfail(strict=True, reason="on the grazing floor, neighbours differ too much to show an offset")
def test_a_panel_in_a_room_calibrates_also_the_pixels_that_it_never_covered(panel_in_a_room):
    camera, _, errors, unseen = panel_in_a_room
    assert rms(errors[:, unseen]) < camera.offsets[0].std() / 3


def test_a_smooth_wall_behind_a_panel_calibrates_its_pixels(panel_in_a_room):
    camera, fit, errors, unseen = panel_in_a_room
    for seen, pose in zip(fit.on_plane, camera.poses, strict=True):
        distance = cv2.resize(camera.scene(*pose)[0], camera.shape[::-1], interpolation=cv2.INTER_AREA)
        plane = pose[1] @ pose[0][:, 2] / (camera.rays() @ pose[0][:, 2])
        # A few pixels at the panel's edge see some of the dim room too, which is 3 m farther.
        assert np.mean(np.abs(distance - plane)[seen] > 1.5) < 0.005
    assert unseen.mean() > 0.3
    assert rms(errors[:, :48][:, unseen[:48]]) < camera.offsets[0].std() / 2
    assert rms(errors[:, 48:][:, unseen[48:]]) < camera.offsets[0].std()
    assert np.argwhere(fit.calibration.dead).tolist() == [[30, 40]]
    assert fit.calibration.step_sign == -1
    assert "out to the image's edge" in fit.advice[0]


def test_the_command_names_each_dropped_view_and_a_misprinted_size(cli, tmp_path):
    camera = BoardCamera(**SMALL, seed=2, pixel_offset_rad=0)
    samples = camera.views(15).samples
    samples[1] = np.nan
    samples[3] = camera.wall(1.0).samples
    samples[5] *= 30
    samples[7] = np.roll(samples[7], 1, axis=1)
    samples[9] = [[[np.roll(row, (y > 36) * 2) for y, row in enumerate(step)] for step in samples[9, 0]]]
    nominal = Camera.pinhole(80, 80, 47.5, 35.5)
    write_capture(camera.capture(samples, saturation_level=8000, camera=nominal), tmp_path / "views.h5")
    options = "--checkerboard", "4x5", "--square-mm", 107, "--white-albedo", 0.4, "--max-harmonics", 5
    printed = cli("calibrate", tmp_path / "views.h5", *options, "-o", tmp_path / "cal.h5")
    for line in (
        "views: 10 of 15 used",
        "frame 1: the samples are constant or missing",
        "frame 3: no whole board",
        "frame 5: too many pixels are saturated",
        "frame 7: the measured distances disagree",
        "frame 9: the corners do not fit",
    ):
        assert line in printed.out
    assert float(printed.err.split("a square has ")[1].split()[0]) == pytest.approx(100, abs=1)
    assert "the lens that the frames state misses Z" in printed.err
    calibration = read_calibration(tmp_path / "cal.h5")
    assert rms(camera.z_errors_mm(calibration, 1.0)) < 3
    assert calibration.source.white_amplitude == pytest.approx(2 * camera.white, rel=0.02)
    assert iio.imread(tmp_path / "cal.png").shape[:2] == (1020, 1600)


def test_a_stated_lens_is_kept_and_a_changing_exposure_leaves_the_strength_open(small):
    camera, views = small
    lens = Camera(camera.matrix, camera.distortion)
    views = replace(views, samples=views.samples * np.geomspace(0.5, 2, 8).reshape(-1, 1, 1, 1, 1))
    calibration = calibrate_from_board(views, BOARD, camera=lens, max_harmonics=3).calibration
    assert calibration.camera is lens
    assert rms(camera.z_errors_mm(calibration, 2.0)) < 1.5
    assert calibration.source.white_amplitude is None


def test_simulated_views_show_what_was_asked_for_and_a_low_frequency_asks_for_distance():
    lens = Camera(Camera.pinhole(80, 81, 48, 35).matrix, (-0.2, 0.05, 0, 0))
    sensor, light = Sensor([12e6], phase_offset_rad=[0.7]), Exposure(amplitude_e=10_000, bits=16)
    views = simulate_board_views(
        sensor, BOARD, lens, 9, shape=(72, 96), panel_m=0.2, falloff=(2, 0), noise=light
    )
    with pytest.warns(
        DataWarning, match=r"only part of the waveform.*out to 3\.\d m, for the waveform at 12"
    ):
        calibration = calibrate_from_board(views, BOARD).calibration
    assert_allclose(calibration.camera.matrix, lens.matrix, atol=0.8)
    assert calibration.sensor.phase_offset_rad.mean() == pytest.approx(0.7, abs=0.005)
    assert calibration.source.falloff[0] == pytest.approx(2, abs=0.15)


def stray_light(camera, samples, rng):
    """Each view's distances with a shift and a slope of a few millimetres, as multipath gives them."""
    rays, phasors = camera.rays(), np.array([camera.capture(s).sensor.phasors(s) for s in samples])
    strays_m = np.moveaxis(
        np.dstack([rays[..., :2] * 4, np.ones(camera.shape)]) @ rng.normal(0, 0.003, (3, len(samples))), -1, 0
    )
    phasors *= np.exp(1j * camera.wavenumbers[:, None, None] * strays_m[:, None])
    return (
        phasors[:, :, None] * np.exp(2j * np.pi * np.arange(camera.steps) / camera.steps)[:, None, None]
    ).real


def test_stray_light_over_a_short_range_passes_for_no_harmonic_and_is_in_the_stated_error():
    options = SMALL | {"frequencies": (16e6, 80e6, 120e6), "third_harmonic": 0, "white": 2e4}
    camera = BoardCamera(**options, seed=3, panel_m=0.1, pixel_offset_rad=0)
    views = camera.capture(stray_light(camera, camera.views(12).samples, camera.rng))
    with pytest.warns(DataWarning, match="only part of the waveform"):
        fit = calibrate_from_board(views, BOARD)
    assert np.abs([g.harmonics[1:] for g in fit.calibration.sensor.waveforms]).max() < 0.01
    assert 4 in fit.frequencies[0].undetermined_harmonics
    for z_m in (1.0, 4.0):
        stated_mm = 1e3 * np.hypot(fit.calibration.error(z_m), rms(fit.z_error_m) * z_m / 2)
        assert rms(camera.z_errors_mm(fit.calibration, z_m)) < 2 * stated_mm < 15 * (1 + z_m)
    assert 0 < fit.errors.square_size(1.0) < fit.errors.total(1.0) > fit.errors.focal_length(1.0) > 0


def test_saturated_white_squares_leave_the_black_ones_and_the_wall_to_measure():
    camera = BoardCamera(**SMALL | {"fine": 3}, seed=4, pixel_offset_rad=0, white=6000)
    samples = camera.views(10).samples
    level = 0.85 * np.median(samples.max(axis=(1, 2, 3, 4)))
    assert (samples >= level).any(axis=(1, 2)).mean(axis=(1, 2)).max() > 0.1
    calls = []
    fit = calibrate_from_board(
        camera.capture(np.minimum(samples, level), saturation_level=level),
        BOARD,
        progress=lambda *c: calls.append(c),
    )
    assert not fit.dropped
    assert rms(camera.z_errors_mm(fit.calibration, 1.5)) < 3
    assert calls == sorted(calls) and calls[0][0] == 0 and calls[-1][0] == calls[-1][1]


@pytest.mark.parametrize("is_z", [True, False])
def test_a_depth_cameras_images_give_its_lens_and_its_offset(is_z):
    camera = BoardCamera(**SMALL | {"frequencies": (20e6,)}, seed=5, third_harmonic=0, white=2e5)
    wavenumber, forward = camera.wavenumbers[0], camera.rays()[..., 2] if is_z else 1
    camera.offsets = wavenumber * (0.04 + 0.01 * np.linspace(-1, 1, 72)[:, None] + np.zeros((1, 72, 96)))

    def images(samples):
        phasors = np.array([Sensor([20e6]).phasors(frame)[0] for frame in samples])
        depth, amplitude = np.angle(phasors) % (2 * np.pi) / wavenumber * forward, np.abs(phasors)
        saturated = amplitude > 2e5
        return Capture.of_depth(DepthImage(depth * ~saturated, is_z, np.where(saturated, np.inf, amplitude)))

    views = images(camera.views(10).samples)
    assert np.isinf(views.depth_image.amplitude).any()
    fit = calibrate_from_board(views, BOARD)
    wall = fit.calibration.apply(images([camera.wall(2.0).samples]).frame(0))
    errors_m = reconstruct(wall, method="closed-form").depth - 2 / camera.rays()[..., 2]
    assert rms(errors_m) < min(0.005, 2 * fit.calibration.error(2.2))
    z_errors_m = fit.calibration.camera.radial_to_z(2 / camera.rays()[..., 2]) - 2
    assert rms(z_errors_m) < min(0.005, 3 * rms(fit.z_error_m))
    assert "harmonics" not in fit.summary()


def test_depth_without_amplitude_is_refused():
    with pytest.raises(InputError, match="amplitude"):
        calibrate_from_board(Capture.of_depth(DepthImage(np.ones((5, 9, 9)), is_z=True)), BOARD)


@pytest.mark.filterwarnings("ignore:the lens leaves Z uncertain")
def test_two_halves_of_a_real_kinects_views_agree_within_what_they_state(shared):
    depth, infrared = (
        np.array([iio.imread(path) for path in sorted((shared / "real/kinect-board").glob(f"*_{kind}.png"))])
        for kind in ("depth", "ir")
    )
    image = DepthImage(depth / 1e3, True, np.where(infrared == 65535, np.inf, infrared))
    distances, errors = [], []
    for half in (slice(0, None, 2), slice(1, None, 2)):
        views = replace(image, depth_m=image.depth_m[half], amplitude=image.amplitude[half])
        fit = calibrate_from_board(Capture.of_depth(views), Checkerboard(5, 7, 0.03))
        calibration, sensor = fit.calibration, fit.calibration.sensor
        assert not fit.dropped
        # OpenCV finds 367 from four times as many views.
        assert calibration.camera.matrix[0, 0] == pytest.approx(367, rel=0.015)
        radial = calibration.camera.z_to_radial(image.depth_m[::5])
        distances.append(radial - sensor.phase_offset_rad / sensor.wavenumbers)
        errors.append(calibration.error(radial))
    gaps = np.abs(distances[0] - distances[1])
    assert np.median(gaps[distances[0] <= 1.5]) < 0.005
    assert np.median(gaps[distances[0] > 1.5]) < 0.015
    assert np.mean((gaps < 2 * np.minimum(*errors))[np.isfinite(gaps)]) > 0.95


@pytest.mark.parametrize(
    ("frames", "board", "message"),
    [
        ([0], BOARD, "usable in 1 of 1 frames"),
        ([0, 0, 1, 1], BOARD, "4 different planes, and lies in 2"),
        ([0, 1], Checkerboard(6, 5, 0.1), "seems to be 5x4"),
        (range(5), Checkerboard(5, 4, 0.05), r"a square has (9[5-9]|10[0-4])\.\d mm, not 50 mm"),
    ],
)
def test_views_that_cannot_work_are_refused_with_the_cause(small, frames, board, message):
    with pytest.raises(InputError, match=message):
        calibrate_from_board(replace(small[1], samples=small[1].samples[list(frames)]), board)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--checkerboard 9x6", "give --square-mm"),
        ("--square-mm 60", "add --checkerboard"),
        ("--checkerboard 9,6 --square-mm 60", "such as 9x6"),
        ("--checkerboard 9x2 --square-mm 60", "3 to 100 inner corners"),
        ("--checkerboard 9x6 --square-mm 0.06", "check its unit"),
        ("--checkerboard 9x6 --square-mm nan", "check its unit"),
        ("--checkerboard 9x6 --square-mm 60 --white-albedo 80", "at most 1"),
        ("--checkerboard 9x6 --square-mm 60 --offset-only", "--offset-only does not go with"),
        ("--checkerboard 9x6 --square-mm 60 --wall-distances 1", "--wall-distances does not go with"),
        ("--checkerboard 9x6 --square-mm 60", "pip install 'tofrecon[checkerboard]'"),
    ],
)
def test_bad_options_and_a_missing_opencv_are_refused(
    small, refused, tmp_path, monkeypatch, options, message
):
    monkeypatch.setitem(sys.modules, "cv2", None)
    write_capture(small[1], tmp_path / "views.h5")
    assert message in refused("calibrate", tmp_path / "views.h5", *options.split(), "-o", tmp_path / "cal.h5")
    assert [path.name for path in tmp_path.iterdir()] == ["views.h5"]


def test_a_sweep_takes_its_lens_from_opencvs_file_and_hands_it_on(cli, tmp_path):
    camera, lens = FlawedCamera((90e6,)), Camera(Camera.pinhole(16, 16, 7.5, 5.5).matrix, (-0.1, 0, 0, 0, 0))
    write_capture(replace(camera.sweep(camera=lens), camera=None), tmp_path / "sweep.h5")
    write_lens(tmp_path / "lens.yaml", lens.matrix, lens.distortion)
    cli("calibrate", tmp_path / "sweep.h5", "--lens", tmp_path / "lens.yaml", "-o", tmp_path / "cal.h5")
    calibration = read_calibration(tmp_path / "cal.h5")
    assert camera.error_mm(calibration) < 1
    assert_allclose(calibration.camera.rays((12, 16)), lens.rays((12, 16)))


def poses_of(turns, shifts):
    return np.array([np.column_stack([cv2.Rodrigues(t)[0], s]) for t, s in zip(turns, shifts, strict=True)])


@pytest.mark.parametrize("seed", range(4))
def test_noisy_corners_in_the_middle_never_give_a_lens_that_folds(seed):
    rng, truth = (
        np.random.default_rng(seed),
        Camera(Camera.pinhole(200, 200, 160, 120).matrix, (-0.3, 0.1, 0, 0)),
    )
    poses = poses_of(rng.uniform(-0.5, 0.5, (6, 3)), rng.normal([-0.2, -0.15, 1], 0.08, (6, 3)))
    geometry = BoardGeometry(BOARD, lenses.lens_of(truth), poses)
    pixels = rng.normal(lenses.project(geometry.lens, geometry.placed(BOARD.corners_m))[0], 0.3)
    corners, adjustment = Corners(pixels, np.full(6, 0.3)), BundleAdjustment((240, 320), fits_lens=True)
    found = adjustment.to_corners(replace(adjustment, may_fold=True).to_corners(geometry, corners), corners)
    assert np.isfinite(lenses.camera_of(found.lens).rays((240, 320))).all()
    assert rms(corners.residuals_px(found)) < 0.45


@given(st.integers(0, 11), st.floats(-0.3, 0.1))
def test_ray_slopes_are_the_derivatives_of_the_cameras_rays(index, k1):
    lens = lenses.lens_of(
        Camera(Camera.pinhole(5, 5.2, 2.1, 1.4).matrix, (k1, 0.1, 0.01, 0.02, 0, 0.1, 0, 0))
    )
    step = 1e-4 * np.eye(lenses.SIZE)[index]
    here, ahead, behind = (lenses.camera_of(lens + s * step).rays((4, 5)).reshape(-1, 3) for s in (0, 1, -1))
    assert_allclose(lenses.ray_slopes(lens, here)[..., index], (ahead - behind) / 2e-4, atol=1e-5)


def test_the_advice_names_the_missing_places_and_tilts():
    # A turn about y by a positive angle brings the board's right side nearer.
    poses = poses_of([np.array([0, 0.5, 0.0]), np.array([0.5, 0, 0.0])] * 8, [[-0.2, -0.15, 1]] * 16)
    corners = BoardGeometry(BOARD, np.zeros(0), poses).placed(BOARD.corners_m)
    assert corners[0, 0, 2] > corners[0, -1, 2] and corners[1, -1, 2] > corners[1, 0, 2]
    seen = np.ones((16, 9, 9), bool)
    seen[1:, 6:, :3] = False
    geometry = BoardGeometry(BOARD, np.zeros(0), poses)
    place, tilt, distance = poses_to_add(geometry, seen, Sensor([100e6]), np.linspace(0.8, 1.3, 99))
    assert place.endswith("at the bottom left")
    assert tilt.endswith("far edge at the right, top")
    assert distance.startswith("nearer and farther")
