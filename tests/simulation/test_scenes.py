import warnings

import cv2
import imageio.v3 as iio
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tofrecon import DataWarning, InputError
from tofrecon.io import read_scene
from tofrecon.io._pfm import read_pfm, write_pfm
from tofrecon.model import Camera
from tofrecon.model.scene import Scene

CALIB = (
    "cam0=[12 0 0; 0 12 0; 0 0 1]\ncam1=[12 0 2; 0 12 0; 0 0 1]\ndoffs=2\nbaseline=500\nwidth=4\nheight=5\n"
)
DEPTH = np.array([[1.0, 1.25, 0], [2.5, 3, 4.125]], np.float32)
DEPTH_WITH_HOLE = np.where(DEPTH > 0, DEPTH, np.nan)


@pytest.fixture
def folder(tmp_path):
    """Z = 0.5 m · 12 / (3 + 2) = 1.2 m, and pixel (4, 3) lies 13/12 as far along its ray."""
    disparity = np.full((5, 4), 3, np.float32)
    disparity[0, 1] = np.inf
    cv2.imwrite(str(tmp_path / "disp0GT.pfm"), disparity)
    iio.imwrite(tmp_path / "im0.png", np.full((5, 4, 3), (51, 0, 255), np.uint8))
    (tmp_path / "calib.txt").write_text(CALIB)
    return tmp_path


@pytest.mark.parametrize(
    "calib",
    [
        CALIB.encode(),
        CALIB.encode("utf-8-sig"),
        CALIB.encode("utf-16"),
        CALIB.encode("utf-16-be"),
        CALIB.replace("\n", "\r\n").encode(),
        CALIB.upper().encode(),
        CALIB.replace("=", " =\t").replace(";", " ; ").replace("\n", " \n\n ").encode(),
        ("# Büro\n" + CALIB.partition("width")[0]).encode("cp1252"),
    ],
)
def test_a_2014_folder_gives_radial_metres_however_calib_txt_was_saved(folder, calib):
    (folder / "calib.txt").write_bytes(calib)
    scene = read_scene(folder)
    assert_allclose(scene.distance_m[[0, 4, 0], [0, 3, 1]], [1.2, 1.3, np.nan])
    assert_allclose(scene.albedo, 0.25)


def test_the_disparity_file_stands_for_its_folder(folder):
    assert_array_equal(read_scene(folder / "disp0GT.pfm").distance_m, read_scene(folder).distance_m)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("doffs=2\n", "", "no line 'doffs"),
        ("doffs=2", "doffs=2,5", "decimal point"),
        ("doffs=2", "doffs=2\ndoffs=3", "two different"),
        ("; 0 0 1]\ncam1", "]\ncam1", "9 numbers"),
        ("width=4", "width=16", "same download"),
        ("baseline=500", "baseline=-1", "positive"),
    ],
)
def test_a_faulty_calib_txt_is_refused(folder, old, new, cause):
    (folder / "calib.txt").write_text(CALIB.replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_scene(folder)


def test_a_png_set_takes_its_scale_from_dmin_or_from_the_user(tmp_path):
    values = np.full((555, 3), 100, np.uint8)
    values[0] = 0, 50, 150
    iio.imwrite(tmp_path / "disp1.png", values)
    with pytest.raises(InputError, match="--stretch"):
        read_scene(tmp_path)
    # Disparity is linear in 1 / distance, so half way between 1 and 3 m lies 1.5 m.
    assert_allclose(read_scene(tmp_path, stretch_m=(1, 3)).distance_m[:2], [[np.nan, 3, 1], [1.5] * 3])
    (tmp_path / "dmin.txt").write_text("200\r\n")
    scene = read_scene(tmp_path)
    assert scene.distance_m[277, 1] == pytest.approx(3740 * 0.16 / 300)
    assert scene.camera.matrix[0, 0] == 1870


def test_motorcycle_has_the_depth_that_its_calibration_gives():
    from skimage.data import stereo_motorcycle

    scene = read_scene("motorcycle")
    assert scene.shape == (500, 741)
    on_axis = 0.193001 * 994.978 / (stereo_motorcycle()[2][255, 311] + 31.086)
    assert scene.distance_m[255, 311] == pytest.approx(on_axis, rel=1e-6)


@pytest.mark.parametrize(("name", "z_range"), [("Adirondack", (1.57, 2.92)), ("Pipes", (2.71, 8.57))])
def test_real_scenes_have_their_published_depth(shared, name, z_range):
    scene = read_scene(shared / "middlebury" / name)
    z = scene.camera.radial_to_z(scene.distance_m)
    assert_allclose((np.nanmin(z), np.nanmax(z)), z_range, atol=0.006)


@pytest.mark.parametrize("name", ["m.npy", "m.tiff", "m.pfm", "mm.npy", "mm.png", "mm.TIF"])
def test_floats_are_metres_and_integers_millimetres(tmp_path, name):
    stored = (1000 * DEPTH).astype(np.uint16) if name.startswith("mm") else DEPTH
    (np.save if name.endswith("npy") else cv2.imwrite)(str(tmp_path / name), stored)
    assert_allclose(read_scene(tmp_path / name).distance_m, DEPTH_WITH_HOLE)


@pytest.mark.parametrize("stored", [1000 * DEPTH, (8 * DEPTH).astype(np.uint8)])
def test_an_implausible_unit_must_be_stated(tmp_path, stored):
    np.save(tmp_path / "d.npy", stored)
    with pytest.raises(InputError, match="--unit"):
        read_scene(tmp_path / "d.npy")
    assert_allclose(read_scene(tmp_path / "d.npy", unit_m=1 / stored[0, 0]).distance_m, DEPTH_WITH_HOLE, 1e-6)


def test_z_becomes_radial_distance_with_a_camera_only(tmp_path):
    np.save(tmp_path / "z.npy", np.full((5, 4), 1.2))
    scene = read_scene(tmp_path / "z.npy", camera=Camera.pinhole(12, 12, 0, 0), z=True)
    assert scene.distance_m[4, 3] == pytest.approx(1.3)
    with pytest.raises(InputError, match="--intrinsics"):
        read_scene(tmp_path / "z.npy", z=True)


@pytest.mark.parametrize("suffix", [".npy", ".png", ".tiff", ".pfm"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.6])
def test_truncated_files_are_refused(tmp_path, suffix, kept):
    path = tmp_path / f"depth{suffix}"
    stored = np.random.default_rng(0).uniform(1, 4, (30, 30)).astype(np.float32)
    (np.save if suffix == ".npy" else cv2.imwrite)(
        str(path), (1000 * stored).astype(np.uint16) if suffix == ".png" else stored
    )
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="depth"):
        read_scene(path)


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        (np.full((3, 3), np.nan), "only holes"),
        (np.arange(27.0).reshape(3, 3, 3), "colour"),
        (np.ones(5), "one image"),
        (np.array([[None]]), "damaged"),
    ],
)
def test_arrays_that_are_no_depth_are_refused(tmp_path, stored, cause):
    np.save(tmp_path / "d.npy", stored)
    with pytest.raises(InputError, match=cause):
        read_scene(tmp_path / "d.npy")


def test_a_huge_declared_size_is_refused(tmp_path):
    (tmp_path / "d.pfm").write_bytes(b"Pf\n900000 900000\n-1\n")
    with pytest.raises(InputError, match="limit"):
        read_scene(tmp_path / "d.pfm")


def test_opencv_reads_our_pfm_and_we_read_either_byte_order(tmp_path):
    write_pfm(tmp_path / "ours.pfm", DEPTH_WITH_HOLE)
    assert_array_equal(cv2.imread(str(tmp_path / "ours.pfm"), cv2.IMREAD_UNCHANGED), DEPTH_WITH_HOLE)
    (tmp_path / "big.pfm").write_bytes(b"Pf\r\n3 2\r\n0.0039\r\n" + DEPTH[::-1].astype(">f4").tobytes())
    assert_array_equal(read_pfm(tmp_path / "big.pfm"), DEPTH)


def test_stretching_is_linear_and_keeps_holes():
    assert_allclose(Scene([[2, 3], [4, 0]]).stretched().distance_m, [[0.5, 3.25], [6, np.nan]])
    with pytest.raises(InputError, match="reversed"):
        Scene([[2, 3]]).stretched(6, 0.5)


@given(st.integers(1, 80), st.integers(1, 80))
def test_a_resized_scene_keeps_its_geometry_and_invents_no_depth(height, width):
    camera = Camera.pinhole(70, 72, 20, 31)
    wall = Scene(camera.z_to_radial(np.full((50, 60), 2.0)), camera=camera)
    resized = wall.resized((height, width))
    assert resized.shape == (height, width)
    assert np.isin(resized.distance_m, wall.distance_m).all()
    assert_allclose(resized.camera.radial_to_z(resized.distance_m), 2, atol=0.012)


@pytest.mark.parametrize("share", [0.1, 0.9])
@pytest.mark.parametrize(
    ("dtype", "code", "is_doubtful"),
    [
        ("f4", 1e10, False),
        ("f4", np.finfo("f4").max, False),
        ("f2", 65504, False),
        ("u2", 65535, False),
        ("i2", 32767, False),
        ("f4", 1000, True),
        ("f8", 65.535, True),
    ],
)
def test_codes_for_no_surface_are_holes(tmp_path, dtype, code, is_doubtful, share):
    distance = np.linspace(1, 3, 200).reshape(20, 10)
    stored = (distance if dtype[0] == "f" else np.rint(1000 * distance)).astype(dtype)
    stored[: int(20 * share)], distance[: int(20 * share)] = code, np.nan
    np.save(tmp_path / "depth.npy", stored)
    with (
        pytest.warns(DataWarning, match="no surface")
        if is_doubtful
        else warnings.catch_warnings(action="error")
    ):
        np.testing.assert_allclose(read_scene(tmp_path / "depth.npy").distance_m, distance, atol=2e-3)


@pytest.mark.parametrize("distance", [[0.3, *[4.0] * 9], np.linspace(20, 80, 10)])
def test_a_far_wall_is_no_hole(tmp_path, distance):
    np.save(tmp_path / "depth.npy", [distance] * 2)
    np.testing.assert_array_equal(read_scene(tmp_path / "depth.npy").distance_m, [distance] * 2)
