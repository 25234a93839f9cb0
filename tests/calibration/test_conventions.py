"""A calibration fits the vendor's files that it was made from, however a later import turns them."""

from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from vendor_files import SWEEP_M, VENDORS, Vendor

from tofrecon import DataWarning, InputError, read_calibration, read_capture, reconstruct, write_calibration
from tofrecon.calibration import Calibration, DistanceError, calibrate, with_conditions
from tofrecon.model import Camera, Capture, Convention, Sensor
from tofrecon.model.depth_image import DepthImage

STORED = Path(__file__).parent / "stored"
RELEASED = [(r, name) for r in ("6ca9950", "a58c9a9") for name in VENDORS if (r, name) != ("6ca9950", "pmd")]
OFFSETS = np.random.default_rng(0).normal(0, 0.1, (1, 20, 30))
DISTORTION = 0.1, -0.05, 0.01, 0.02, 0.01, 0.02, 0, 0, 0.01, 0.002, -0.02, 0.003, 0.03, -0.02
LENS = Camera(Camera.pinhole(30, 31, 13, 11).matrix, DISTORTION)
FULL = Calibration(
    Sensor([50e6], 4, None, OFFSETS), dead=np.eye(20, 30, 27, bool), camera=LENS, convention=Convention()
)

pytestmark = pytest.mark.filterwarnings("error")


def imported(cli, folder, vendor, *options):
    cli("import", *vendor.write(folder, [1.5]), *vendor.options, *options, "-o", folder / "wall.h5")
    return read_capture(folder / "wall.h5").frame(0)


def errors_mm(capture, distance_m=1.5):
    """Of each pixel and frequency by the arctangent formula, NaN at dead pixels."""
    sensor = capture.sensor
    wavenumbers = sensor.wavenumbers[:, None, None]
    expected = np.exp(1j * (wavenumbers * distance_m + sensor.phase_offset_rad))
    return 1e3 * np.abs(np.angle(sensor.phasors(capture.samples) * expected.conj())) / wavenumbers


def wall(offsets, **fields):
    samples = Sensor([50e6], 4, None, offsets).response(np.full(offsets.shape[1:], 1.5))
    return Capture(np.random.default_rng(0).normal(samples, 0.02), Sensor([50e6]), **fields)


@pytest.mark.parametrize(("release", "name"), RELEASED)
def test_what_a_release_made_from_a_vendors_files_fits_them_today(cli, tmp_path, release, name):
    calibration = read_calibration(STORED / f"{release}-{name}.h5")
    errors = errors_mm(calibration.apply(imported(cli, tmp_path, Vendor(name))))
    assert np.isnan(errors[0]).sum() == 1
    assert np.nanmean(errors) < 4


@pytest.mark.parametrize("name", ["espros", "melexis", "kinect-v2"])
def test_todays_calibration_fits_another_import_and_a_capture_that_a_release_stored(cli, tmp_path, name):
    vendor = Vendor(name)
    cli("import", *vendor.write(tmp_path, SWEEP_M), *vendor.options, "-o", tmp_path / "sweep.h5")
    sweep = with_conditions(read_capture(tmp_path / "sweep.h5"), radial_m=SWEEP_M)
    write_calibration(calibrate(sweep, max_harmonics=1).calibration, tmp_path / "cal.h5")
    calibration = read_calibration(tmp_path / "cal.h5")
    turned = imported(cli, tmp_path, vendor, "--no-flip-rows", "--flip-columns")
    assert turned.convention != calibration.convention
    for capture in turned, read_capture(STORED / f"6ca9950-{name}-wall.h5").frame(0):
        assert np.nanmean(errors_mm(calibration.apply(capture))) < 4


@given(st.tuples(*[st.booleans()] * 4), st.booleans())
def test_offsets_dead_pixels_and_the_lens_follow_recorded_or_visible_flips(flips, recorded):
    rows, columns = (-1 if a != b else 1 for a, b in zip(flips[:2], flips[2:], strict=True))
    made = Convention("", *flips[:2]) if recorded else None
    capture = wall(OFFSETS[:, ::rows, ::columns], convention=Convention("", *flips[2:]))
    calibrated = replace(FULL, convention=made).apply(capture)
    assert_array_equal(calibrated.sensor.phase_offset_rad, OFFSETS[:, ::rows, ::columns])
    assert_array_equal(np.isnan(calibrated.samples[0, 0]), FULL.dead[::rows, ::columns])
    rays = LENS.rays((20, 30))[::rows, ::columns] * [columns, rows, 1]
    lens = calibrated.camera
    pixels = cv2.projectPoints(rays.reshape(-1, 3), np.zeros(3), np.zeros(3), lens.matrix, lens.distortion)[0]
    assert_allclose(pixels.reshape(20, 30, 2), np.dstack(np.indices((20, 30))[::-1]), atol=1e-6)


@given(st.integers(0, 10**6))
def test_a_scene_that_does_not_show_the_offsets_never_flips_them(seed):
    rng = np.random.default_rng(seed)
    scene = rng.normal(0, rng.random(), (1, 20, 1)) + rng.normal(0, 0.1, (1, 20, 30)) + np.linspace(0, 9, 30)
    assert_array_equal(FULL.apply(wall(scene)).sensor.phase_offset_rad, OFFSETS)


def test_smooth_offsets_of_unknown_orientation_get_a_warning_unless_the_file_shows_its_release():
    ramp = np.linspace(0, 0.2, 20)[:, None] + np.linspace(0, 0.1, 30) + 0 * OFFSETS
    old = Calibration(Sensor([50e6], 4, None, ramp))
    capture = wall(ramp[..., ::-1], convention=Convention("kinect-v2", True, True))
    with pytest.warns(DataWarning, match="off by 58 mm.*--no-flip-rows"):
        old.apply(capture)
    with pytest.warns(DataWarning, match="capture does not record.*import the vendor's files again"):
        replace(old, convention=capture.convention).apply(replace(capture, convention=None))
    assert_array_equal(replace(old, camera=LENS).apply(capture).sensor.phase_offset_rad, ramp[..., ::-1])


def test_another_crop_is_refused_and_shifted_steps_get_a_warning():
    capture = wall(OFFSETS, convention=Convention(origin=(2, 0)))
    with pytest.raises(InputError, match=r"row 0, column 0.*row 2, column 0"):
        FULL.apply(capture)
    with pytest.warns(DataWarning, match="plus 90°"):
        FULL.apply(
            replace(capture, convention=Convention(), sensor=Sensor([50e6], np.radians([90, 180, 270, 0])))
        )


@pytest.mark.parametrize("frequency", [None, 120e6])
def test_a_depth_cameras_offsets_are_distances_at_any_stated_frequency(frequency):
    offsets_m = OFFSETS[0] * 0.1
    calibration = Calibration(
        Sensor([2e6], 4, None, offsets_m[None] * Sensor([2e6]).wavenumbers), camera=LENS
    )
    image = DepthImage((1.5 + offsets_m) * LENS.rays((20, 30))[..., 2], is_z=True)
    result = reconstruct(calibration.apply(Capture.of_depth(image, frequency)), method="closed-form")
    assert 1e3 * np.abs(result.depth - 1.5).max() < 0.02


def test_the_convention_and_the_error_survive_a_file(tmp_path):
    convention = Convention("arducam", True, False, (0.5,), (1, 2))
    write_calibration(
        replace(FULL, convention=convention, error=DistanceError([1, 2], [3, 4])), tmp_path / "c.h5"
    )
    copy = read_calibration(tmp_path / "c.h5")
    assert (copy.convention, copy.error(1.5)) == (convention, 3.5)
