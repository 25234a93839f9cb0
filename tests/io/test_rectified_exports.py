"""Rectified images, PCD files and bags, read back by other programs than those that wrote them."""

import json
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from io import BytesIO

import cv2
import numpy as np
import pytest
from mcap.reader import NonSeekingReader, make_reader
from mcap.stream_reader import StreamReader
from mcap_ros2.decoder import DecoderFactory
from numpy.testing import assert_allclose, assert_array_equal
from pypcd4 import PointCloud
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from tofrecon import InputError, Result, Status, read_capture, write_result
from tofrecon.io import export
from tofrecon.model import Camera

SHAPE = 36, 48
MATRIX = np.array([[40.0, 0, 23.2], [0, 41, 18.1], [0, 0, 1]])
BARREL = Camera(MATRIX, [-0.25, 0.06, 0.002, -0.001])
PINCUSHION = Camera(MATRIX, [0.2, 0, 0, 0])
# The plane of all points p with NORMAL · p = 2.
NORMAL = np.array([0.5, -0.4, 1])
DATE_NS = 1_700_000_000_123_456_789
FIELDS = "x", "y", "z", "intensity", "confidence", "uncertainty_m"
DEPTH, INFO, POINTS = "/tofrecon/depth/image_rect", "/tofrecon/depth/camera_info", "/tofrecon/points"

DEBIAN_READER = """
import json, sys
import image_geometry, rosbag, sensor_msgs.msg as known
from sensor_msgs import point_cloud2

bag, model, found = rosbag.Bag(sys.argv[1]), image_geometry.PinholeCameraModel(), {}
for topic, message, time in bag.read_messages():
    assert message._md5sum == getattr(known, message._type.split("/")[1])._md5sum
    found.update(stamp=message.header.stamp.to_nsec(), time=time.to_nsec(), frame=message.header.frame_id)
    if topic.endswith("camera_info"):
        model.fromCameraInfo(message)
    elif topic.endswith("points"):
        found["points"] = list(point_cloud2.read_points(message, "xyz"))
found["pixels"] = [model.project3dToPixel(point) for point in found["points"]]
json.dump(found, sys.stdout)
"""


def ideal_points(camera):
    """On the plane z = 1, by OpenCV's lens model."""
    pixels = np.dstack(np.mgrid[: SHAPE[0], : SHAPE[1]][::-1]).reshape(-1, 1, 2).astype(float)
    ideal = np.dstack([(pixels - MATRIX[:2, 2]) / MATRIX.diagonal()[:2], np.ones((len(pixels), 1))])
    for _ in range(100):
        seen = cv2.projectPoints(ideal, np.zeros(3), np.zeros(3), MATRIX, camera.distortion)[0]
        ideal[..., :2] += (pixels - seen) / MATRIX.diagonal()[:2]
    return ideal.reshape(*SHAPE, 3)


def slanted(camera):
    ideal = ideal_points(camera)
    return 2 * ideal / (ideal @ NORMAL)[..., None]


def result_of(points, camera, frames=None, **fields):
    depth = np.linalg.norm(points, axis=-1)
    depth = depth if frames is None else np.stack([depth] * frames)
    ones = np.ones_like(depth)
    fields = {"status": 0 * ones, "uncertainty_m": ones / 100} | fields
    return Result(depth, 70 * ones, ones / 2, method="auto", camera=camera, **fields)


def read_bag(path):
    """Each topic's messages in the order of playing, with their times."""
    topics = {}
    if path.suffix == ".mcap":
        with path.open("rb") as file:
            reader = make_reader(file, validate_crcs=True, decoder_factories=[DecoderFactory()])
            assert reader.get_header().profile == "ros2"
            for _, channel, record, message in reader.iter_decoded_messages():
                topics.setdefault(channel.topic, []).append((record.log_time, message))
    else:
        with AnyReader([path]) as reader:
            for connection, time, raw in reader.messages():
                topics.setdefault(connection.topic, []).append(
                    (time, reader.deserialize(raw, connection.msgtype))
                )
    return topics


def values_of(message):
    return np.frombuffer(bytes(message.data), "<f4").reshape(message.height, message.width, -1)


def stamp_of(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


@pytest.mark.parametrize("camera", [BARREL, PINCUSHION], ids=["barrel", "pincushion"])
def test_a_rectified_plane_is_what_a_pinhole_sees(camera, tmp_path):
    written = export(result_of(slanted(camera), camera), tmp_path / "z.npy", rectify=True)
    z, expected = np.load(tmp_path / "z.npy"), slanted(Camera(MATRIX))[..., 2]
    columns, rows = cv2.initUndistortRectifyMap(
        MATRIX, camera.distortion, None, MATRIX, SHAPE[::-1], cv2.CV_32F
    )
    assert_array_equal(np.isfinite(z), (abs(columns - 23.5) < 24) & (abs(rows - 17.5) < 18))
    # The nearest pixel alone would be off by up to 2%.
    assert np.nanmax(abs(z / expected - 1)) < 1e-3
    assert_array_equal(written.camera.matrix, MATRIX)
    assert written.camera.distortion is None
    assert (written.cropped_share > 0.1) == (camera is BARREL)


@pytest.mark.parametrize("seed", range(3))
def test_rectifying_makes_no_flying_pixel_and_fills_no_hole(seed, tmp_path):
    rng = np.random.default_rng(seed)
    z = rng.choice([1, 2, 4], (12, 16)).repeat(3, 0).repeat(3, 1).astype(float)
    z[:, 10], z[20], z[5:8, 20:30] = 0.5, 0.5, 9
    result = result_of(ideal_points(BARREL) * z[..., None], BARREL, status=(z == 9) * Status.POOR_FIT)
    export(result, tmp_path / "z.npy", rectify=True, drop="poor-fit")
    rectified = np.load(tmp_path / "z.npy")
    maps = cv2.initUndistortRectifyMap(MATRIX, BARREL.distortion, None, MATRIX, SHAPE[::-1], cv2.CV_32F)
    assert_allclose(rectified, cv2.remap(np.where(z == 9, np.nan, z), *maps, cv2.INTER_NEAREST), rtol=1e-5)


@pytest.mark.parametrize("rectify", [False, True])
def test_a_pcd_file_is_an_organized_cloud(cli, tmp_path, rectify):
    points = slanted(BARREL)
    points[18, 23] = np.nan
    write_result(result_of(points, BARREL), tmp_path / "r.h5")
    printed = cli("export", tmp_path / "r.h5", "-o", tmp_path / "c.pcd", *["--rectify"] * rectify).out
    assert ("cut off the outer" in printed) == rectify
    cloud = PointCloud.from_path(tmp_path / "c.pcd")
    assert (cloud.metadata.height, cloud.metadata.width, cloud.fields) == (*SHAPE, FIELDS)
    values = cloud.numpy().reshape(*SHAPE, 6)
    expected = slanted(Camera(MATRIX)) + 0 * points if rectify else points
    assert_allclose(values[..., :3], expected, rtol=1e-3 if rectify else 1e-5)
    assert_allclose(values[0, 0, 3:], [70, 0.5, 0.01])


@pytest.mark.parametrize("suffix", [".mcap", ".bag"])
@pytest.mark.parametrize("rectify", [False, True])
def test_a_bag_holds_rectified_depth_its_lens_and_its_cloud(cli, tmp_path, suffix, rectify):
    stamps = DATE_NS + np.array([0, 33_333_331, 900_000_007])
    times = {"timestamps_s": stamps / 1e9, "timestamps_ns": stamps, "frame_id": "tiefe_ö"}
    write_result(result_of(slanted(PINCUSHION), PINCUSHION, 3, **times), tmp_path / "r.h5")
    for _ in range(2):
        cli("export", tmp_path / "r.h5", "-o", tmp_path / f"a.b{suffix}", *["--rectify"] * rectify)
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"a.b{suffix}", "r.h5"]
    topics = read_bag(tmp_path / f"a.b{suffix}")
    for messages in topics.values():
        assert [(time, stamp_of(m), m.header.frame_id) for time, m in messages] == [
            (stamp, stamp, "tiefe_ö") for stamp in stamps
        ]
    image, info, cloud = (topics[topic][2][1] for topic in (DEPTH, INFO, POINTS))
    k, d, p = (np.array(getattr(info, name if suffix == ".mcap" else name.upper())) for name in "kdp")
    assert (info.height, info.width, image.encoding, image.step) == (*SHAPE, "32FC1", 4 * 48)
    assert not d.any()
    assert_array_equal(p.reshape(3, 4), np.column_stack([k.reshape(3, 3), np.zeros(3)]))
    # As depth_image_proc does it.
    points = values_of(image) * (
        np.dstack([*np.mgrid[:36, :48][::-1], np.ones(SHAPE)]) @ np.linalg.inv(k.reshape(3, 3)).T
    )
    valid = np.isfinite(points[..., 2])
    assert 0.7 < valid.mean() < 1
    assert_allclose(points[valid] @ NORMAL, 2, rtol=1e-3)
    assert [(f.name, f.offset, f.datatype) for f in cloud.fields] == [
        (n, 4 * i, 7) for i, n in enumerate(FIELDS)
    ]
    assert (cloud.point_step, cloud.row_step, cloud.is_dense) == (24, 24 * 48, False)
    assert_allclose(values_of(cloud)[..., :3], points if rectify else slanted(PINCUSHION), atol=1e-6)
    for name, inside, outside in ("uncertainty", 0.01, np.nan), ("amplitude", 70, 0):
        values = values_of(topics[f"/tofrecon/{name}/image_rect"][0][1])[..., 0]
        assert_allclose(values, np.where(valid, inside, outside))


def test_a_bags_cloud_keeps_the_rim_and_its_images_can_be_imported_again(cli, tmp_path):
    write_result(result_of(slanted(BARREL), BARREL), tmp_path / "r.h5")
    assert "the cloud has them all" in cli("export", tmp_path / "r.h5", "-o", tmp_path / "a.mcap").out
    cloud = read_bag(tmp_path / "a.mcap")[POINTS][0][1]
    assert_allclose(values_of(cloud)[..., :3], slanted(BARREL), atol=1e-6)
    for topics in [], ["--topics", POINTS]:
        assert not cli("import", tmp_path / "a.mcap", "-o", tmp_path / "c.h5", *topics).err
        capture = read_capture(tmp_path / "c.h5")
        points = capture.camera.points(capture.depth_image.radial_m(capture.camera))
        assert_allclose(points, slanted(BARREL if topics else Camera(MATRIX)), rtol=1e-3, atol=1e-5)


def test_ros_1_itself_reads_the_bag(tmp_path):
    debian = ["/usr/bin/python3", "-I", "-c"]
    probe = "import image_geometry, rosbag, sensor_msgs"
    if sys.platform != "linux" or subprocess.run(["env", *debian, probe], capture_output=True).returncode:
        pytest.skip("needs Debian's python3-rosbag, python3-sensor-msgs and python3-image-geometry")
    times = {"timestamps_s": np.array(DATE_NS / 1e9), "timestamps_ns": np.array(DATE_NS)}
    export(result_of(slanted(BARREL), BARREL, **times), tmp_path / "a.bag", frame_id="tof", rectify=True)
    found = json.loads(subprocess.check_output([*debian, DEBIAN_READER, tmp_path / "a.bag"]))
    assert (found["stamp"], found["time"], found["frame"]) == (DATE_NS, DATE_NS, "tof")
    assert_allclose(found["points"] @ NORMAL, 2, rtol=1e-3)
    assert_allclose(np.reshape(found["pixels"], (*SHAPE, 2)), np.dstack(np.mgrid[:36, :48][::-1]), atol=1e-4)


@pytest.mark.parametrize(
    ("seconds", "options", "stamps", "played"),
    [
        (None, {}, [1, 31 / 30, 32 / 30, 1.1], None),
        ([5, 6, 7, 8], {"fps": 2}, [1, 1.5, 2, 2.5], None),
        ([5, 6, 7, 8], {"frame": -2}, [7], None),
        ([np.nan, 6, np.nan, 8], {}, [5, 6, 7, 8], None),
        ([0, 1, 0.5, 1.5], {}, [0, 1, 0.5, 1.5], [1e-9, 1, 2, 3]),
        ([4, 4, 4, 4], {}, [4, 4, 4, 4], [4, 121 / 30, 122 / 30, 4.1]),
    ],
)
def test_frames_keep_their_stamps_and_their_order(tmp_path, seconds, options, stamps, played):
    result = result_of(
        np.ones((2, 3, 3)), Camera.pinhole(3, 3, 1, 0.5), 4, timestamps_s=seconds and np.array(seconds)
    )
    export(result, tmp_path / "a.mcap", **options)
    times, messages = zip(*read_bag(tmp_path / "a.mcap")[DEPTH], strict=True)
    assert_allclose([stamp_of(message) / 1e9 for message in messages], stamps, rtol=1e-9)
    assert_allclose(np.array(times) / 1e9, played or stamps, rtol=1e-9)


@pytest.mark.parametrize("seconds", [-1, DATE_NS / 1e6])
def test_stamps_that_ros_cannot_hold_are_refused(tmp_path, seconds):
    with pytest.raises(InputError, match="--fps"):
        export(result_of(slanted(BARREL), BARREL, timestamps_s=np.array(seconds)), tmp_path / "a.bag")


@pytest.mark.parametrize("suffix", [".mcap", ".bag"])
def test_a_bag_streams_and_is_never_left_half_written(tmp_path, suffix):
    result, path = (
        result_of(np.ones((100, 100, 3)), Camera.pinhole(90, 90, 50, 50), 60),
        tmp_path / f"a{suffix}",
    )
    export(result, path, frame=0)
    before = path.read_bytes()

    def interrupt(done, _):
        if done == 50:
            raise KeyboardInterrupt

    tracemalloc.start()
    with pytest.raises(KeyboardInterrupt):
        export(result, path, progress=interrupt)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25 * len(before)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


@pytest.mark.parametrize(("suffix", "release"), [(".mcap", Stores.ROS2_JAZZY), (".bag", Stores.ROS1_NOETIC)])
def test_a_bags_message_types_are_the_standard_ones(tmp_path, suffix, release):
    export(result_of(slanted(BARREL), BARREL), path := tmp_path / f"a{suffix}")
    with AnyReader([path]) as reader:
        assert len(reader.connections) == 5
        for kind in {connection.msgtype for connection in reader.connections}:
            assert reader.typestore.generate_msgdef(kind) == get_typestore(release).generate_msgdef(kind)


def test_an_mcap_can_be_read_through_and_by_its_indexes(tmp_path):
    export(result_of(slanted(BARREL), BARREL, 3), tmp_path / "a.mcap", fps=2)
    content = (tmp_path / "a.mcap").read_bytes()
    summary = make_reader(BytesIO(content)).get_summary()
    counts = summary.statistics
    assert (counts.message_count, counts.chunk_count, counts.schema_count) == (15, 15, 3)
    assert (counts.message_start_time, counts.message_end_time) == (10**9, 2 * 10**9)
    assert counts.channel_message_counts == dict.fromkeys(summary.channels, 3)
    for chunk in summary.chunk_indexes:
        ((channel, start),) = chunk.message_index_offsets.items()
        assert start == chunk.chunk_start_offset + chunk.chunk_length
        stream = BytesIO(content[start : start + chunk.message_index_length])
        index = next(StreamReader(stream, skip_magic=True).records)
        assert (index.channel_id, index.records) == (channel, [(chunk.message_start_time, 0)])
    through, sought = (
        [message for _, _, message in reader(BytesIO(content)).iter_messages([DEPTH, POINTS])]
        for reader in (NonSeekingReader, make_reader)
    )
    assert len(through) == 6
    assert through == sought


def test_without_rosbags_the_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "rosbags", None)
    monkeypatch.delitem(sys.modules, "tofrecon.io._export_bag", raising=False)
    with pytest.raises(InputError, match=r"tofrecon\[ros\]"):
        export(result_of(slanted(BARREL), BARREL), tmp_path / "a.mcap")


def test_z_without_a_lens_stays_z_and_takes_a_lens_later(tmp_path):
    points = slanted(BARREL)
    result = replace(result_of(points, None), depth=points[..., 2], depth_is_z=True)
    for options in {}, {"kind": "z"}, {"camera": BARREL}:
        assert export(result, tmp_path / "a.npy", **options).kind == "z"
        assert_allclose(np.load(tmp_path / "a.npy"), points[..., 2], rtol=1e-6)
    export(result, tmp_path / "a.npy", kind="radial", camera=BARREL)
    assert_allclose(np.load(tmp_path / "a.npy"), np.linalg.norm(points, axis=-1), rtol=1e-6)
    export(result, tmp_path / "a.pcd", camera=BARREL)
    values = PointCloud.from_path(tmp_path / "a.pcd").numpy().reshape(*SHAPE, 6)
    assert_allclose(values[..., :3], points, rtol=1e-5)
    assert_allclose(values[..., 5], np.linalg.norm(points, axis=-1) / points[..., 2] / 100, rtol=1e-5)
    with pytest.raises(InputError, match="--lens"):
        export(result, tmp_path / "a.npy", kind="radial")
