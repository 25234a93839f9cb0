"""Files of every released format version still open, whole. The files in stored/ are never rewritten."""

from pathlib import Path

import numpy as np

import tofrecon
from tofrecon.io import read_result_frames

STORED = Path(__file__).parent / "stored"
OFFSETS = np.arange(12).reshape(2, 2, 3) / 100
INTRINSICS = [[30, 0, 1], [0, 31, 0.5], [0, 0, 1]]


def test_capture_version_1():
    capture = tofrecon.read_capture(STORED / "capture-1.h5")
    np.testing.assert_array_equal(
        capture.samples, np.arange(72, dtype=np.uint16).reshape(2, 2, 3, 2, 3), strict=True
    )
    assert capture.sensor.frequencies_hz.tolist() == [20e6, 80e6]
    assert capture.sensor.phase_steps_rad.tolist() == [0, -2, -4]
    np.testing.assert_allclose(capture.sensor.waveforms[1].table(4), [1, 0.25, -1, -0.25], atol=1e-12)
    np.testing.assert_array_equal(capture.sensor.phase_offset_rad, OFFSETS)
    assert capture.amplitude.tolist() == [5, 6]
    assert capture.camera.matrix.tolist() == INTRINSICS
    assert capture.camera.distortion.tolist() == [0.1, 0, 0, 0.01]
    assert (capture.depth_range_m, capture.saturation_level) == ((0.5, 7), 70)
    assert (capture.noise.floor, capture.noise.gain, capture.upsample, capture.blur_px) == (4, 0.5, 2, 0.25)
    np.testing.assert_array_equal(capture.ground_truth_m, np.arange(48).reshape(2, 4, 6))
    assert capture.timestamps_s.tolist() == [0, 0.5]
    assert capture.temperature_c.tolist() == [30, 31]
    assert capture.reference_distance_m.tolist() == [1, 2]
    assert capture.wall_distance_m.tolist() == [3, 4]


def test_result_version_1():
    result = tofrecon.read_result(STORED / "result-1.h5")
    np.testing.assert_array_equal(result.depth, [[1, 2, np.nan]])
    assert result.amplitude.tolist() == [[5, 6, 0]]
    assert result.confidence.tolist() == [[1, 0.5, 0]]
    assert result.status.tolist() == [[0, tofrecon.Status.MIXED_EDGE, tofrecon.Status.SATURATED]]
    assert (result.method, result.parameters) == ("paper", {"alpha": 0.4, "upsample": 1})
    assert result.energy.tolist() == [9, 3]
    assert result.camera.matrix.tolist() == INTRINSICS


def test_recording_result_version_1():
    frames = list(read_result_frames(STORED / "recording-result-1.h5"))
    assert [frame.depth[0, 0] for frame in frames] == [1, 2]
    assert [frame.timestamps_s for frame in frames] == [0, 0.5]
    assert [frame.parameters for frame in frames] == [{"upsample": 1, "source_frames": [i]} for i in (0, 1)]


def test_calibration_version_1():
    calibration = tofrecon.read_calibration(STORED / "calibration-1.h5")
    assert calibration.sensor.frequencies_hz.tolist() == [20e6, 80e6]
    assert calibration.sensor.phase_steps_rad.tolist() == [0, -2, -4]
    assert calibration.sensor.waveforms[0].harmonics == (1, 0.125j)
    np.testing.assert_array_equal(calibration.sensor.phase_offset_rad, np.float32(OFFSETS))
    np.testing.assert_array_equal(calibration.dead, np.eye(2, 3))
    assert calibration.drift_rad_per_c.tolist() == [0.01, 0.02]
    assert (calibration.step_sign, calibration.temperature_c) == (-1, 35)
    assert (calibration.noise.floor, calibration.noise.gain) == (4, 0.5)


def test_depth_capture_version_2():
    capture = tofrecon.read_capture(STORED / "depth-capture-2.h5")
    image = capture.depth_image
    np.testing.assert_array_equal(image.depth_m, [[[1, 2, np.nan], [3, 4, 5]]] * 2)
    np.testing.assert_array_equal(image.amplitude, np.arange(12).reshape(2, 2, 3))
    assert (image.is_z, image.has_frequency, image.step_m) == (True, True, 1e-3)
    assert capture.sensor.frequencies_hz.tolist() == [80e6]
    assert capture.camera.matrix.tolist() == INTRINSICS
    assert (capture.timestamps_ns.tolist(), capture.frame_id) == ([10**18 + 1, 10**18 + 2], "tof")


def test_result_version_2():
    result = tofrecon.read_result(STORED / "result-2.h5")
    np.testing.assert_array_equal(result.z(), [[1, 2, np.nan]])
    np.testing.assert_array_equal(result.uncertainty_m, [[0.25, 0.5, np.nan]])
    assert result.status.tolist() == [[0, 8, 1]]
    assert (result.method, result.frame_id, result.depth_is_z) == ("auto", "tof", True)
