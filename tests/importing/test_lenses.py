from pathlib import Path

import cv2
import numpy as np
import pytest
from raw_data import FREQUENCIES, counts, npy, room

from tofrecon import InputError, Sensor
from tofrecon.io import read_lens, write_calibration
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


def written(text, encoding="utf-8"):
    Path("lens.yaml").write_bytes(text.encode(encoding))
    return "lens.yaml"


def by_opencv(name, **values):
    file = cv2.FileStorage(name, cv2.FILE_STORAGE_WRITE)
    for key, value in ({"image_width": 32, "image_height": 24} | values).items():
        file.write(key, value)
    file.release()
    return name


def calibration(camera):
    write_calibration(Calibration(Sensor([2e7], 4, None, np.zeros((1, 24, 32))), camera=camera), "cal.h5")
    return "cal.h5"


FILES = {
    "opencv": lambda: by_opencv("a.yml", camera_matrix=MATRIX, distortion_coefficients=DISTORTION[:, None]),
    "opencv with other names": lambda: by_opencv("a.yaml", cameraMatrix=MATRIX, distCoeffs=DISTORTION[None]),
    "opencv's json": lambda: by_opencv("a.json", K=MATRIX, D=DISTORTION[None]),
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
        (ROS.replace("plumb_bob", "equidistant"), "model is equidistant"),
        (ROS.replace("distortion_model: plumb_bob", "fisheye_model: 1"), "model is fisheye"),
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
