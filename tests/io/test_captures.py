from dataclasses import fields, replace

import h5py
import numpy as np
import pytest
from raw_data import save_hdf5

from tofrecon import Capture, InputError, Sensor, read_capture, write_capture
from tofrecon.io import CaptureFile, write_frames
from tofrecon.model import (
    Camera,
    Convention,
    Cosine,
    DepthImage,
    FourierSeries,
    Glare,
    NoiseModel,
    Source,
    Trapezoid,
)
from tofrecon.model.distance_error import DistanceError
from tofrecon.model.effects import StrayLight

RNG = np.random.default_rng(0)
FULL = Capture(
    RNG.integers(0, 4096, (3, 2, 4, 5, 6)).astype(np.uint16),
    Sensor(
        [20e6, 50e6],
        np.radians([0, 180, 90, 270]),
        [Trapezoid(), FourierSeries((1, 0.1j))],
        RNG.random((2, 5, 6)),
    ),
    amplitude=RNG.random((2, 5, 6)),
    camera=Camera(np.array([[9, 0, 3], [0, 8, 2], [0, 0, 1]]), np.array([0.1, 0, 0, 0.01])),
    depth_range_m=(0.5, 4),
    saturation_level=4095,
    noise=NoiseModel(-2, 0.5),
    upsample=2,
    blur_px=0.7,
    ground_truth_m=RNG.random((3, 10, 12)),
    timestamps_s=1.7e9 + RNG.random(3),
    temperature_c=RNG.random(3),
    reference_distance_m=RNG.random((3, 5, 6)),
    glare=Glare((3, 20), (0.01, 0.02)),
    cover_glass=StrayLight(RNG.random(4), patterns=np.full((1, 1, 1), 30.0)),
    source=Source(900.0, (0.5, 2.0)),
    wall_distance_m=RNG.random(3),
    timestamps_ns=np.zeros(3, int),
    convention=Convention("pmd", False, True, (0.5, 1.0), (1, 0)),
    frame_id="tof",
    has_multipath=False,
    calibration_error=DistanceError([1, 2], [0.002, 0.005]),
)
MINIMAL = {"samples": np.ones((2, 4, 5, 6)), "frequencies_hz": [20e6, 50e6]}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "capture.h5"


def by_hand(path, datasets=None, **attributes):
    datasets = {name: value for name, value in (MINIMAL | (datasets or {})).items() if value is not None}
    return save_hdf5(path, datasets, **{"format": "tofrecon-capture", "version": 1} | attributes)


def assert_same(actual, expected):
    for field in fields(Capture):
        if field.name == "depth_image":  # It takes the place of the samples, and has its own test.
            continue
        assert getattr(expected, field.name) is not None, "the test must cover every field"
        if field.name not in ("sensor", "camera", "calibration_error", "cover_glass"):
            np.testing.assert_array_equal(getattr(actual, field.name), getattr(expected, field.name))
    assert actual.samples.dtype == expected.samples.dtype
    np.testing.assert_array_equal(actual.cover_glass.values, expected.cover_glass.values)
    np.testing.assert_array_equal(actual.cover_glass.patterns, expected.cover_glass.patterns)
    np.testing.assert_array_equal(actual.camera.rays((5, 6)), expected.camera.rays((5, 6)))
    depth = np.linspace(0, 7, 30).reshape(5, 6)
    np.testing.assert_array_equal(actual.calibration_error(depth), expected.calibration_error(depth))
    np.testing.assert_allclose(actual.sensor.response(depth), expected.sensor.response(depth), atol=1e-7)


@pytest.mark.parametrize("capture", [FULL, FULL.frame(1), replace(FULL, ground_truth_m=np.ones((5, 6)))])
def test_every_field_comes_back_whole_and_frame_by_frame(path, capture):
    write_capture(capture, path)
    assert_same(read_capture(path), capture)
    with CaptureFile(path) as file:
        assert (file.is_sequence, file.frame_count) == (capture.is_sequence, capture.frame_count)
        assert file.header().samples.shape == (2, 4, 5, 6)
        assert_same(file.frame(-1), capture.frame(-1))
        with pytest.raises(IndexError):
            file.frame(3)


def test_frames_written_one_by_one_are_the_sequence(path):
    write_frames((FULL.frame(index) for index in range(3)), path)
    assert_same(read_capture(path), FULL)


@pytest.mark.parametrize(
    "frames",
    [
        [],
        [FULL],
        [FULL.frame(0), replace(FULL.frame(1), timestamps_s=None)],
        [FULL.frame(0), replace(FULL.frame(1), samples=FULL.samples[1] + 0.5)],
        [FULL.frame(0), replace(FULL.frame(1), sensor=Sensor([20e6, 60e6]))],
    ],
)
def test_frames_that_make_no_sequence_leave_the_old_file(path, frames):
    path.write_text("old")
    with pytest.raises(InputError):
        write_frames(frames, path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_the_names_on_disk_are_the_documented_ones(path):
    write_capture(FULL, path)
    with h5py.File(path) as file:
        assert (file.attrs["format"], file.attrs["version"]) == ("tofrecon-capture", 1)
        assert (file.attrs["depth_range_m"].tolist(), file.attrs["saturation_level"]) == ([0.5, 4], 4095)
        assert file["ground_truth/depth"].shape == (3, 10, 12)
        assert file["waveform"][1, 256] == pytest.approx(0, abs=1e-12)
        assert {"samples", "frequencies_hz", "phase_steps_rad", "phase_offset_rad", "intrinsics"} < set(file)


def test_the_two_required_datasets_are_enough(path):
    capture = read_capture(save_hdf5(path, MINIMAL))
    np.testing.assert_allclose(np.degrees(capture.sensor.phase_steps_rad), [0, 90, 180, 270])
    assert capture.sensor.waveforms == (Cosine(), Cosine())


@pytest.mark.parametrize("text", [np.bytes_("tofrecon-capture"), np.array([b"tofrecon-capture  "], "S32")])
def test_attributes_as_c_and_matlab_write_them(path, text):
    datasets = {"frequencies_hz": [[20e6], [50e6]], "phase_offset_rad": [[0.1], [0.2]], "amplitude": [[1, 2]]}
    capture = read_capture(
        by_hand(path, datasets, format=text, version=[1.0], upsample=[[2.0]], depth_range_m=[[1], [2]])
    )
    assert (capture.upsample, capture.depth_range_m) == (2, (1, 2))
    assert (capture.sensor.phase_offset_rad.tolist(), capture.amplitude.tolist()) == ([0.1, 0.2], [1, 2])


@pytest.mark.parametrize(
    ("datasets", "attributes", "message"),
    [
        ({"samples": None}, {}, "'samples' is missing"),
        ({"frequencies_hz": None}, {}, "'frequencies_hz' is missing"),
        ({"samples": h5py.Empty("f4")}, {}, "missing or empty"),
        ({"samples": h5py.SoftLink("/gone")}, {}, "missing or empty"),
        ({"samples": np.ones((4, 5, 6))}, {}, "import --axes"),
        ({"samples": 1.0}, {}, "import --axes"),
        ({"samples": np.ones((0, 2, 4, 5, 6))}, {}, "not empty"),
        ({"samples": np.ones((6, 5, 4, 2))}, {}, "6 frequencies"),
        ({"samples": np.ones((2, 2, 5, 6))}, {}, "at least 3"),
        ({"samples": np.ones((2, 4, 5, 6), complex)}, {}, "real numbers"),
        ({"samples": np.full((2, 4, 5, 6), b"x")}, {}, "must hold numbers"),
        ({"frequencies_hz": [90, 120]}, {}, "90e6 for 90 MHz"),
        ({"frequencies_hz": "90 MHz"}, {}, "must hold numbers"),
        ({"frequencies_hz": [np.nan, 1e7]}, {}, "finite"),
        ({"phase_steps_rad": [0, 90, 180, 270]}, {}, "degrees"),
        ({"phase_steps_rad": [0, 2, 4]}, {}, "3 steps are stated"),
        ({"waveform": np.ones((2, 8))}, {}, "not all equal"),
        ({"waveform": np.eye(3, 8)}, {}, "3 waveforms"),
        ({"phase_offset_rad": np.ones((2, 6, 5))}, {}, "phase_offset_rad has shape"),
        ({"amplitude": [-1, 1]}, {}, "negative"),
        ({"intrinsics": np.ones(4)}, {}, "intrinsics has shape"),
        ({"timestamps_s": [1, 2]}, {}, "timestamps_s has shape"),
        ({"ground_truth/depth": np.ones((7, 7))}, {}, "ground truth has shape"),
        ({}, {"version": 3}, "upgrade tofrecon"),
        ({}, {"version": "one"}, "must be one number"),
        ({}, {"format": "tofrecon-result"}, "tofrecon result file, but a capture is needed"),
        ({}, {"depth_range_m": [5, 1]}, "reversed"),
        ({}, {"depth_range_m": "1 to 5"}, "real numbers"),
        ({}, {"saturation_level": [1, 2]}, "must be one number"),
        ({}, {"upsample": 1.5}, "1.5"),
        ({}, {"upsample": np.inf}, "inf"),
        ({}, {"blur_px": -1}, "blur"),
    ],
)
def test_wrong_contents_are_named_with_their_file(path, datasets, attributes, message):
    with pytest.raises(InputError, match=f"capture.h5.*{message}"):
        read_capture(by_hand(path, datasets, **attributes))
    # The file is closed again, or else HDF5 would refuse this.
    h5py.File(path, "w").close()


def test_too_few_timestamps_are_refused_frame_by_frame_too(path):
    by_hand(path, {"samples": np.ones((3, 2, 4, 5, 6)), "timestamps_s": [0, 1]})
    with CaptureFile(path) as file, pytest.raises(InputError, match="there are 3 frames"):
        file.frame(0)


def test_a_truncated_file_is_refused_wherever_it_ends(path):
    write_capture(FULL, path)
    whole = path.read_bytes()
    for size in range(0, len(whole), 499):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"truncated|empty"):
            read_capture(path)


def test_what_is_no_hdf5_file_is_refused(path):
    for target, message in (
        (path, "does not exist"),
        (path.parent, "is a folder"),
        (__file__, "tofrecon import"),
    ):
        with pytest.raises(InputError, match=message):
            read_capture(target)


def test_an_unknown_file_is_listed_with_a_command_to_import_it(path):
    with pytest.raises(InputError) as error:
        read_capture(save_hdf5(path, {"cam/raw": np.ones((24, 32, 4), "u2"), "gain": 2.0}))
    assert "cam/raw  (24, 32, 4)  uint16" in str(error.value)
    assert "-o imported.h5 --dataset cam/raw --axes hwn --frequencies F" in str(error.value)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("samples", (2, 4, 10**6, 10**6)),
        ("samples", (10**12, 2, 4, 5, 6)),
        ("samples", (10**6, 2, 4, 240, 320)),
        ("waveform", (2, 10**12)),
        ("frequencies_hz", (10**12,)),
        ("ground_truth/depth", (10**6, 10**6)),
    ],
)
def test_a_declared_size_over_the_limit_is_refused(path, name, shape):
    with h5py.File(by_hand(path, {name: None}), "a") as file:
        file.create_dataset(name, shape, "f4", chunks=(1,) * len(shape))
    with pytest.raises(InputError, match="over the limit"):
        read_capture(path)


def test_a_recording_too_long_to_load_is_still_read_frame_by_frame(path):
    with h5py.File(by_hand(path, {"samples": None}), "a") as file:
        file.create_dataset("samples", (10**6, 2, 4, 24, 32), "u2", chunks=(1, 2, 4, 24, 32))[-1] = 7
    with CaptureFile(path) as file:
        assert (file.frame(-1).samples == 7).all()


STAMPS_NS = np.array([1_700_000_000_123_456_789, 1_700_000_000_156_790_123])


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("frequency", [None, 60e6])
def test_a_depth_cameras_capture_comes_back_whole(tmp_path, streamed, frequency):
    depth, amplitude = np.random.default_rng(0).uniform(1, 5, (2, 2, 6, 8))
    depth[1, 2, 3] = 0
    capture = Capture.of_depth(
        DepthImage(depth, True, amplitude, step_m=0.001),
        frequency,
        Camera.pinhole(9, 9, 3.5, 2.5),
        timestamps_s=STAMPS_NS / 1e9,
        timestamps_ns=STAMPS_NS,
        frame_id="tof_optical",
        convention=Convention("kinect-v2", True, False, (3.0,), (1, 0)),
    )
    path = tmp_path / "c.h5"
    if streamed:
        write_frames(map(capture.frame, range(2)), path)
    else:
        write_capture(capture, path)
    with CaptureFile(path) as file:
        for read, written in ((file.read(), capture), (file.frame(1), capture.frame(1))):
            np.testing.assert_array_equal(read.samples, written.samples)
            np.testing.assert_array_equal(read.timestamps_ns, written.timestamps_ns)
            np.testing.assert_equal(vars(read.depth_image), vars(written.depth_image))
            assert (read.frame_id, read.convention) == (written.frame_id, written.convention)
    with h5py.File(path) as file:
        assert (file.attrs["version"], "frequencies_hz" in file) == (2, bool(frequency))
