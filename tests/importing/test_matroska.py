"""Recordings of the Azure Kinect."""

from pathlib import Path

import av
import cv2
import numpy as np
import pytest
from depth_recordings import write_mkv

from tofrecon import DataWarning, read_capture
from tofrecon.io import open_recording, read_lens

# cx, cy, fx, fy, k1 to k6, the centre of distortion, p2, p1.
LENS = [0.51, 0.52, 0.49, 0.495, 0.5, -0.02, -0.003, 0.9, 0.08, -0.01, 0, 0, -0.002, 0.001]


def frames(numbers, shape=(8, 16)):
    return {number: np.full(shape, 1000 + number, np.uint16) for number in numbers}


def test_a_real_recording_gives_its_stored_images_and_its_factory_lens(shared, imported):
    path = shared / "real/azure-kinect/recording.mkv"
    capture = imported(path)
    # Its last two blocks are the images, each after a header of 8 bytes.
    depth, amplitude = (
        np.fromfile(path, ">u2", 576 * 640, offset=at).reshape(576, 640) for at in (224675, 961963)
    )
    np.testing.assert_array_equal(np.rint(np.nan_to_num(1000 * capture.depth_image.depth_m)), depth)
    np.testing.assert_array_equal(capture.depth_image.amplitude, amplitude)
    np.testing.assert_allclose(
        capture.camera.matrix[:2].ravel(), [504.608, 0, 332.781, 0, 504.733, 348.83], 1e-5
    )
    assert capture.timestamps_ns == 336_277_000 + 463_945_000
    with av.open(path) as file:
        Path("calibration.json").write_bytes(file.streams.attachments[0].data)
    np.testing.assert_array_equal(read_lens("calibration.json", (576, 640)).matrix, capture.camera.matrix)


@pytest.mark.parametrize(
    ("shape", "side", "corner"), [((288, 320), 512, (96, 90)), ((512, 512), 512, (0, 0))]
)
def test_the_lens_of_a_binned_mode_projects_as_the_whole_sensors_does(imported, shape, side, corner):
    camera = imported(write_mkv("a.mkv", {"DEPTH": frames([0], shape)}, LENS)).camera
    with av.open("a.mkv") as file:
        Path("calibration.json").write_bytes(file.streams.attachments[0].data + b"\0")
    np.testing.assert_array_equal(read_lens("calibration.json", shape).rays(shape), camera.rays(shape))
    cx, cy, fx, fy, k1, k2, k3, k4, k5, k6, _, _, p2, p1 = LENS
    matrix, distortion = (
        np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]),
        np.array([k1, k2, p1, p2, k3, k4, k5, k6]),
    )
    on_sensor, _ = cv2.projectPoints(
        camera.rays(shape)[40, 250], np.zeros(3), np.zeros(3), matrix, distortion
    )
    np.testing.assert_allclose(side * on_sensor.ravel() - corner, [250.5, 40.5], atol=1e-3)


@pytest.mark.parametrize("codec", ["rawvideo", "ffv1"])
def test_frames_are_paired_and_can_be_read_in_any_order(codec):
    kept = [number for number in range(120) if number != 7]
    write_mkv("a.mkv", {"IR": frames(kept), "DEPTH": frames(range(120))}, codec=codec)
    with pytest.warns(DataWarning, match="1 of the 120 images"), open_recording("a.mkv") as recording:
        for index in [*range(119), *np.random.default_rng(0).integers(119, size=30)]:
            frame, number = recording.frame(index), kept[index]
            assert (
                round(1000 * frame.depth_image.depth_m[0, 0])
                == frame.depth_image.amplitude[0, 0]
                == 1000 + number
            )
            assert frame.timestamps_s == pytest.approx(number / 30, abs=1e-3)


def test_a_truncated_recording_keeps_its_whole_frames_and_says_so(cli):
    path = Path(write_mkv("a.mkv", {"DEPTH": frames(range(90), (32, 32))}))
    path.write_bytes(path.read_bytes()[:100_000])
    assert "may be truncated" in cli("import", path, "-o", "a.h5").err
    depth = read_capture("a.h5").depth_image.depth_m
    np.testing.assert_allclose(depth[:, -1, -1], 1 + np.arange(len(depth)) / 1000, rtol=1e-6)
    assert len(depth) > 40


def test_a_lens_that_cannot_be_used_is_named(cli):
    write_mkv("a.mkv", {"DEPTH": frames([0], (288, 320))}, LENS[:5])
    assert "holds no depth camera's lens" in cli("import", "a.mkv", "-o", "a.h5").err


def test_other_files_are_refused(refused):
    assert "no 16-bit track DEPTH; its tracks are IR" in refused(
        "info", write_mkv("a.mkv", {"IR": frames([0])})
    )
    Path("b.mkv").write_text("no film")
    assert "not what its name says" in refused("import", "b.mkv", "-o", "b.h5")
