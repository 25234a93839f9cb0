import warnings
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from raw_data import FREQUENCIES, counts, npy, room

from tofrecon import DataWarning, InputError, Sensor
from tofrecon.io import camera_from_info, check_lens, read_lens, write_calibration
from tofrecon.model import Calibration, Camera

MATRIX = np.array([[30.5, 0, 15.25], [0, 31, 11.5], [0, 0, 1]])
DISTORTION = np.array([-0.2, 0.05, 1e-5, -0.002, 0])
ROS = """image_width: 32
image_height: 24
camera_name: küche
camera_matrix:
  rows: 3
  cols: 3
  data: [30.5, 0, 15.25, 0, 31, 11.5, 0, 0, 1]
distortion_model: plumb_bob
distortion_coefficients:
  rows: 1
  cols: 5
  data: [-0.2, 0.05, 1e-05, -0.002, 0]
projection_matrix:
  rows: 3
  cols: 4
  data: [28, 0, 15, 0, 0, 29, 11, 0, 0, 0, 1, 0]
"""
ECHOED_TOPIC = """header:
  frame_id: tof
height: 24
width: 32
distortion_model: "plumb_bob"
D: [-0.2, 0.05, 1e-05, -0.002, 0.0]
K: [30.5, 0.0, 15.25, 0.0, 31.0, 11.5, 0.0, 0.0, 1.0]
---
"""
KALIBR_CAMERA = """
  T_cam_imu:
  - [1.0, 0.0, 0.0, 0.1]
  cam_overlaps: []
  camera_model: pinhole
  distortion_coeffs: [-0.2, 0.05, 1.0e-05, -0.002, 0]
  distortion_model: radtan
  intrinsics: [30.5, 31, 15.25, 11.5]
  resolution: [32, 24]
  rostopic: /tof/amplitude
"""
KALIBR = f"cam0:{KALIBR_CAMERA}"
EUROC = KALIBR_CAMERA.replace("radtan", "radial-tangential").replace("coeffs", "coefficients")
# A sensor of 80×60, of which 64×48 pixels from (10, 4) on are binned in blocks of 2×2.
BINNED = {
    "width": 80,
    "height": 60,
    "distortion_model": "plumb_bob",
    "D": DISTORTION.tolist(),
    "K": [61, 0, 41, 0, 62, 27.5, 0, 0, 1],
    "P": [56, 0, 40.5, 0, 0, 58, 26.5, 0, 0, 0, 1, 0],
    "binning_x": 2,
    "binning_y": 2,
    "roi": {"x_offset": 10, "y_offset": 4, "width": 64, "height": 48, "do_rectify": False},
}
FISHEYE = np.array([-0.03, 0.02, -0.01, 0.002])


def written(text, encoding="utf-8"):
    Path("lens.yaml").write_bytes(text.encode(encoding))
    return "lens.yaml"


def by_opencv(name, flags=0, **values):
    file = cv2.FileStorage(name, cv2.FILE_STORAGE_WRITE | flags)
    for key, value in ({"image_width": 32, "image_height": 24} | values).items():
        file.write(key, value)
        file.writeComment('flags: +fix_k3 "a"', key == "D")
    file.release()
    return name


def calibration(camera):
    write_calibration(Calibration(Sensor([2e7], 4, None, np.zeros((1, 24, 32))), camera=camera), "cal.h5")
    return "cal.h5"


FILES = {
    "opencv": lambda: by_opencv("a.yml", camera_matrix=MATRIX, distortion_coefficients=DISTORTION[:, None]),
    "opencv with other names": lambda: by_opencv("a.yaml", cameraMatrix=MATRIX, distCoeffs=DISTORTION[None]),
    "opencv's json": lambda: by_opencv("a.json", K=MATRIX, D=DISTORTION[None]),
    "opencv's xml": lambda: by_opencv("a.xml", camera_matrix=MATRIX, dist_coeffs=DISTORTION[None]),
    **{
        f"opencv's {suffix}{' in base64' * bool(flags)}": lambda suffix=suffix, flags=flags: by_opencv(
            f"b.{suffix}", flags, source="http://a/*b", K=MATRIX, D=DISTORTION[None]
        )
        for suffix, flags in [
            ("yml.gz", 0),
            *((s, cv2.FILE_STORAGE_BASE64) for s in ("yml", "xml", "json", "xml.gz")),
        ]
    },
    "xml from Windows": lambda: written(Path(FILES["opencv's xml"]()).read_text(), "utf-16"),
    "kalibr": lambda: written(KALIBR),
    "euroc": lambda: written(EUROC),
    "binned topic": lambda: written(str(BINNED)),
    "a product's name": lambda: written(f"{ROS}camera_model: Helios2\nresolution: 1.5"),
    "opencv 3's first line": lambda: written("%YAML:1.0\n" + ROS.replace("x:\n", "x: !!opencv-matrix\n")),
    "ros": lambda: written(ROS),
    "ros from Windows": lambda: written(ROS.replace("\n", "\r\n"), "utf-16"),
    "echoed topic": lambda: written(ECHOED_TOPIC),
    "lists": lambda: written(f"image_size: [32, 24]\nmtx: {MATRIX.tolist()}\ndist: [{DISTORTION.tolist()}]"),
    "calibration": lambda: calibration(Camera(MATRIX, DISTORTION)),
}


@pytest.mark.parametrize("kind", FILES)
def test_every_kind_of_file_gives_the_lens_for_its_own_size_only(kind):
    path = FILES[kind]()
    for camera in read_lens(path), read_lens(path, (24, 32)):
        np.testing.assert_array_equal(camera.matrix, MATRIX)
        np.testing.assert_array_equal(camera.distortion, DISTORTION)
    with pytest.raises(InputError, match="32×24 pixels, but the data have 24×32"):
        read_lens(path, (32, 24))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (KALIBR.replace("radtan", "fov"), "model is fov"),
        (KALIBR.replace("pinhole", "omni"), "model is omni"),
        (f"{KALIBR}cam1:{KALIBR_CAMERA}", "cameras cam0, cam1"),
        (ROS.replace("plumb_bob", "equidistant").replace("-0.002, 0]", "0, 1]"), "has 4 coefficients"),
        (str(BINNED | {"binning_x": 1.5}), "whole number"),
        (str(BINNED | {"K": [0] * 9}), "uncalibrated"),
        ("<opencv_storage>\n<K>", "not valid XML at line"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"),
        pytest.param("<a>" * 9000 + "</a>" * 9000, "no camera_matrix", id="deep XML"),
        (ROS.replace("camera_matrix", "M1"), "no camera_matrix"),
        (ROS.replace("distortion_coefficients", "lens"), "no distortion_coefficients"),
        (ROS.replace("30.5", "30,5"), "10 values"),
        (ROS.replace("30.5", "fx"), "finite numbers"),
        (ROS.replace("30.5", "0"), "fx, fy > 0"),
        (ROS.replace("1]", "1", 1), "not valid YAML at line"),
        ("", "no keys"),
    ],
)
def test_what_is_no_usable_lens_is_refused(text, message):
    with pytest.raises(InputError, match=f"lens.yaml: .*{message}"):
        read_lens(written(text))


def test_the_images_size_picks_one_of_kalibrs_cameras():
    path = written(
        f"cam0:{KALIBR_CAMERA.replace('32, 24', '64, 48').replace('30.5', '9')}cam1:{KALIBR_CAMERA}"
    )
    np.testing.assert_array_equal(read_lens(path, (24, 32)).matrix, MATRIX)


@pytest.mark.parametrize("suffix", ["xml", "yml"])
@pytest.mark.parametrize(
    "names",
    [
        "colorCameraMatrix colorDistortion blazeCameraMatrix blazeDistortion",
        "M1 D1 M2 D2",
        "cameraMatrix1 distCoeffs1 cameraMatrix2 distCoeffs2",
        "rgb_intrinsics rgb_distortion depth_intrinsics depth_distortion",
        "camera_matrix_left dist_coeffs_left camera_matrix_right dist_coeffs_right",
    ],
)
def test_of_two_cameras_the_one_that_suits_the_images_is_read(names, suffix):
    values = np.diag([8, 8, 1]) @ MATRIX, DISTORTION[None] / 2, MATRIX, DISTORTION[None]
    camera = read_lens(by_opencv(f"a.{suffix}", **dict(zip(names.split(), values, strict=True))), (24, 32))
    np.testing.assert_array_equal(camera.matrix, MATRIX)
    np.testing.assert_array_equal(camera.distortion, DISTORTION)


def test_two_cameras_of_one_size_are_told_apart_by_name_or_not_at_all():
    other = {"rgbCameraMatrix": np.diag([1.01, 1, 1]) @ MATRIX, "rgbDistortion": DISTORTION[None]}
    path = by_opencv("a.xml", **other, tofCameraMatrix=MATRIX, tofDistortion=DISTORTION[None])
    np.testing.assert_array_equal(read_lens(path, (24, 32)).matrix, MATRIX)
    with pytest.raises(InputError, match="cameras rgb, other"):
        read_lens(
            by_opencv("a.xml", **other, otherCameraMatrix=MATRIX, otherDistortion=DISTORTION[None]), (24, 32)
        )


@pytest.mark.parametrize(
    "text", ["P: {}", "K: [0, 0, 0, 0, 0, 0, 0, 0, 0]\nD: []\nP: {}", "projection_matrix:\n data: {}"]
)
def test_a_file_with_only_p_describes_rectified_images(text):
    camera = read_lens(written(text.format((MATRIX @ np.eye(3, 4)).ravel().tolist())))
    np.testing.assert_array_equal(camera.matrix, MATRIX)
    assert camera.distortion is None


def test_a_cut_gzip_file_is_refused():
    path = Path(FILES["opencv's yml.gz"]())
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(InputError, match="no whole gzip file"):
        read_lens(path)


def test_camera_info_is_read_as_either_ros_spells_it():
    message = {key.lower(): np.array(v) if isinstance(v, list) else v for key, v in BINNED.items()}
    message["roi"] = SimpleNamespace(**BINNED["roi"])
    for info in BINNED, message:
        np.testing.assert_array_equal(camera_from_info(info, (24, 32)).matrix, MATRIX)
        np.testing.assert_array_equal(camera_from_info(info).distortion, DISTORTION)
        rectified = camera_from_info(info, rectified=True)
        np.testing.assert_array_equal(rectified.matrix, [[28, 0, 15], [0, 29, 11], [0, 0, 1]])
        assert rectified.distortion is None
    only_p = message | {"k": np.zeros(9), "d": np.zeros(0)}
    np.testing.assert_array_equal(camera_from_info(only_p).matrix, rectified.matrix)
    assert camera_from_info(only_p | {"p": np.zeros(12)}) is None
    with pytest.raises(InputError, match="32×24 pixels, but the data have 80×60"):
        camera_from_info(message, (60, 80))


@pytest.mark.parametrize("binning", [(0, 0), (1, 2), (4, 3)])
def test_a_binned_pixel_looks_at_the_middle_of_its_block(binning):
    full = Camera(np.reshape(BINNED["K"], (3, 3))).rays((60, 80))[4:52, 10:74]
    x, y = np.maximum(binning, 1)
    blocks = (full / full[..., 2:]).reshape(48 // y, y, 64 // x, x, 3).mean(axis=(1, 3))
    info = BINNED | {"D": [], "binning_x": binning[0], "binning_y": binning[1]}
    rays = camera_from_info(info, blocks.shape[:2]).rays(blocks.shape[:2])
    np.testing.assert_allclose(rays / rays[..., 2:], blocks, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        ROS.replace("plumb_bob", "equidistant"),
        ROS.replace("distortion_model: plumb_bob", "fisheye_model: 1"),
        KALIBR.replace("radtan", "equi"),
    ],
)
def test_a_fisheye_keeps_its_rays_through_an_import(text, imported):
    text = text.replace("1.0e-05", "1e-05").replace(
        "-0.2, 0.05, 1e-05, -0.002, 0", str(FISHEYE.tolist())[1:-1]
    )
    capture = imported(npy("a.npy", counts(room((24, 32)))), *FREQUENCIES, "--lens", written(text))
    rays = capture.camera.rays((24, 32)).reshape(-1, 1, 3)
    pixels, _ = cv2.fisheye.projectPoints(rays, np.zeros(3), np.zeros(3), MATRIX, FISHEYE)
    np.testing.assert_allclose(pixels.reshape(24, 32, 2), np.dstack(np.mgrid[:24, :32][::-1]), atol=1e-6)


@pytest.mark.parametrize(
    ("intrinsics", "message"),
    [
        ((120, 120, 63.5, 47.5), "about 128×96 pixels"),
        ((30, 30, 15.5, 11.5), "about 32×24 pixels"),
        ((80, 80, 42, 31.5), "about 85×64 pixels"),
        ((0.94, 1.25, 0.5, 0.49), "units of the image's size"),
        ((3.5, 3.5, 31.5, 23.5), "millimetres"),
    ],
)
def test_a_lens_for_another_resolution_or_unit_gets_a_warning(intrinsics, message):
    with pytest.warns(DataWarning, match=f"{message}.*64×48 sensor"):
        read_lens(written(f"intrinsics: {list(intrinsics)}\nD: []"), (48, 64))


@pytest.mark.parametrize(
    ("intrinsics", "shape"),
    [
        ((504, 504, 321, 335), (576, 640)),  # Azure Kinect
        ((3997, 3997, 1176, 1011), (2008, 2964)),  # A stereo camera's, after rectification
        ((210, 210, 105, 82), (172, 224)),
        ((60, 60, 31.5, 7.5), (32, 64)),  # Without its upper third
    ],
)
def test_decentred_and_cropped_lenses_get_none(intrinsics, shape):
    with warnings.catch_warnings(action="error"):
        check_lens(Camera.pinhole(*intrinsics), shape)


def test_a_calibration_without_a_lens_is_refused():
    with pytest.raises(InputError, match="holds no lens"):
        read_lens(calibration(None))


def test_import_takes_a_lens_of_the_kept_images_size_and_saves_it_in_the_profile(imported, refused):
    options = npy("a.npy", counts(room((26, 32)))), *FREQUENCIES, "--lens", written(ROS)
    assert "the data have 32×26" in refused("import", *options, "-o", "b.h5")
    first = imported(*options, "--rows", "2:", "--save-profile", "p.toml")
    for capture in first, imported("a.npy", "--sensor", "p.toml"):
        np.testing.assert_array_equal(capture.camera.matrix, MATRIX)
        np.testing.assert_array_equal(capture.camera.distortion, DISTORTION)
