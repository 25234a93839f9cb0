import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given, strategies as st

from tofrecon import InputError, Result, read_result, write_result
from tofrecon.io import read_result_frames, write_result_frames
from tofrecon.io._checkpoint import Checkpoint
from tofrecon.model import Camera

IMAGES = ("depth", "amplitude", "confidence", "status")


def random_result(shape=(3, 4), seed=0, **fields):
    rng = np.random.default_rng(seed)
    depth = np.where(rng.random(shape) < 0.2, np.nan, 5 * rng.random(shape))
    return Result(depth, rng.random(shape), rng.random(shape), rng.integers(0, 128, shape), "auto", **fields)


def assert_same_images(first, second):
    for name in IMAGES:
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), strict=True)


def test_a_result_has_the_fixed_layout_and_reads_back(tmp_path):
    camera = Camera(Camera.pinhole(5, 6, 1, 2).matrix, [0.1, 0, 0, 0])
    result = random_result(parameters={"note": "µ <b>"}, energy=np.array([3.0, 2.0]), camera=camera)
    write_result(result, tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5") as file:
        assert (file.attrs["format"], file.attrs["version"], file.attrs["method"]) == (
            "tofrecon-result",
            1,
            "auto",
        )
        assert [file[name].dtype for name in IMAGES] == ["f4", "f4", "f4", "u1"]
    read = read_result(tmp_path / "r.h5")
    assert_same_images(read, result)
    assert read.parameters == {"note": "µ <b>"}
    assert read.energy.tolist() == [3, 2]
    assert read.camera.distortion.tolist() == [0.1, 0, 0, 0]
    assert [frame.depth.shape for frame in read_result_frames(tmp_path / "r.h5")] == [(3, 4)]


@given(st.tuples(*[st.integers(1, 4)] * 3), st.integers(0, 99))
def test_writing_frame_by_frame_equals_writing_at_once(tmp_path_factory, shape, seed):
    path = tmp_path_factory.mktemp("results") / "r.h5"
    whole = random_result(shape, seed, timestamps_s=np.arange(shape[0]) / 3)
    write_result_frames(map(whole.frame, range(shape[0])), path, count=shape[0])
    assert_same_images(read_result(path), whole)
    assert_same_images(read_result(path, -1), whole.frame(-1))
    for index, frame in zip(range(shape[0]), read_result_frames(path), strict=True):
        assert_same_images(frame, whole.frame(index))
        assert frame.timestamps_s == index / 3


def test_frames_keep_their_own_parameters_and_timestamps(tmp_path):
    frames = [
        random_result(parameters={"upsample": 2, "noise": [n]}, timestamps_s=t)
        for n, t in [(1, None), (2, 7.0)]
    ]
    write_result_frames(frames, tmp_path / "r.h5", count=2, parameters={"upsample": 2})
    assert read_result(tmp_path / "r.h5").parameters == {"upsample": 2}
    assert read_result(tmp_path / "r.h5", 1).parameters == {"upsample": 2, "noise": [2]}
    with h5py.File(tmp_path / "r.h5") as file:
        assert [json.loads(text) for text in file["frame_parameters"]] == [{"noise": [1]}, {"noise": [2]}]
        np.testing.assert_array_equal(file["timestamps_s"], [np.nan, 7])


@pytest.mark.parametrize(
    ("shapes", "count", "cause"),
    [
        ([], 0, "at least 1"),
        ([(3, 4)], 2, "only 1"),
        ([(3, 4)] * 3, 2, "more frames"),
        ([(3, 4), (1, 4)], 2, "frame 1 has shape"),
        ([(1, 3, 4)], 1, "frame 0 has shape"),
    ],
)
def test_a_failed_write_leaves_the_old_file(tmp_path, shapes, count, cause):
    (tmp_path / "r.h5").write_text("old")
    with pytest.raises(InputError, match=cause):
        write_result_frames(map(random_result, shapes), tmp_path / "r.h5", count=count)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("timestamps_s", [0.0], "there are 2 frames"),
        ("status", np.zeros((1, 3, 4)), "there are 2 frames"),
        ("frame_parameters", ["{}", "[1"], "JSON"),
        ("frame_parameters", [1, 2], "JSON"),
        ("depth", None, "missing"),
    ],
)
def test_a_damaged_sequence_is_refused(tmp_path, name, value, cause):
    write_result_frames([replace(random_result(), timestamps_s=1.0)] * 2, tmp_path / "r.h5", count=2)
    with pytest.raises(InputError, match="no frame 2"):
        read_result(tmp_path / "r.h5", 2)
    with h5py.File(tmp_path / "r.h5", "r+") as file:
        del file[name]
        if value is not None:
            file[name] = value
    with pytest.raises(InputError, match=cause):
        read_result(tmp_path / "r.h5", 1)


def test_stamps_frame_name_and_z_survive_the_checkpoint_and_the_file(tmp_path):
    stamps, image = [1_700_000_000_123_456_789, 1_700_000_000_156_790_123], np.ones((3, 4))
    first = Result(image, image, image, image, "auto", frame_id="tof", depth_is_z=True)
    with Checkpoint(tmp_path / "r.h5") as checkpoint:
        checkpoint.begin({}, 2)
        for index, stamp in enumerate(stamps):
            checkpoint.save(index, "", replace(first, timestamps_s=stamp / 1e9, timestamps_ns=stamp))
        write_result_frames(map(checkpoint.load, range(2)), tmp_path / "r.h5", count=2)
    assert read_result(tmp_path / "r.h5").timestamps_ns.tolist() == stamps
    last = read_result(tmp_path / "r.h5", 1)
    assert (last.timestamps_ns, last.frame_id, last.depth_is_z) == (stamps[1], "tof", True)
    assert replace(last, timestamps_s=2.5).timestamps_ns == 2_500_000_000
