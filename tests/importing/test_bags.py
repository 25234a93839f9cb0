"""ROS bags: their topics, stamps, lenses and image encodings."""

import shlex
import struct
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
from depth_recordings import PERIOD_NS, camera_info, compressed, image, stamps, stream, write_bag
from hypothesis import given, strategies as st
from mcap_ros2.writer import Writer
from raw_data import counts, distance_of, room

from tofrecon import read_capture
from tofrecon.io import open_recording
from tofrecon.io._pairing import paired

SHAPE = (24, 32)
MM = np.array([np.rint(1000 * room()) + 10 * index for index in range(5)], np.uint16)
MM[:, 2, 3] = 0
METRES = np.where(MM > 0, MM / 1000, np.nan)
IR = np.random.default_rng(0).integers(1, 4000, MM.shape).astype(np.uint16)
DEPTHS = stream("/tof/depth/image_raw", [image(frame) for frame in MM])
AMPLITUDES = stream("/tof/ir/image_raw", [image(frame, encoding="mono16") for frame in IR])
LENS = stream("/tof/depth/camera_info", [camera_info(SHAPE, 30, distortion=(-0.1, 0, 0, 0, 0))])
COLOUR = [
    *stream("/tof/rgb/image_raw", [image(np.zeros((*SHAPE, 3), np.uint8), encoding="rgb8")], frame_id="rgb"),
    *stream("/tof/rgb/camera_info", [camera_info(SHAPE, 50)], frame_id="rgb"),
    *stream("/tof/depth_to_rgb/image_raw", [image(MM[0])], frame_id="rgb"),
]


def png(pixels):
    return cv2.imencode(".png", pixels)[1].tobytes()


@pytest.mark.parametrize(
    ("name", "compression", "given"),
    [
        ("a.bag", None, "a.bag"),
        ("run", None, "run"),
        ("run", None, "run/run.db3"),
        ("run", "MESSAGE", "run"),
        ("run", "FILE", "run"),
        ("mcap", None, "mcap/mcap.mcap"),
        ("mcap", "STORAGE", "mcap"),
    ],
)
def test_a_cameras_bag_needs_no_option(imported, name, compression, given):
    write_bag(name, DEPTHS + AMPLITUDES + LENS + COLOUR, compression=compression)
    capture = imported(given)
    np.testing.assert_allclose(capture.depth_image.depth_m, METRES, rtol=1e-6)
    np.testing.assert_array_equal(capture.depth_image.amplitude, IR)
    assert capture.timestamps_ns.tolist() == stamps(5)
    assert (capture.frame_id, capture.depth_image.is_z, capture.depth_image.step_m) == (
        "tof_optical",
        True,
        1e-3,
    )
    assert (capture.camera.matrix[0, 0], capture.camera.distortion[0]) == (30, -0.1)


def test_an_mcap_file_of_another_library(imported):
    definition = (
        "std_msgs/Header header\nuint32 height\nuint32 width\nstring encoding\nuint8 is_bigendian\n"
        f"uint32 step\nuint8[] data\n{'=' * 80}\nMSG: std_msgs/Header\n"
        "builtin_interfaces/Time stamp\nstring frame_id"
    )
    with Path("a.mcap").open("wb") as file, Writer(file) as writer:
        schema = writer.register_msgdef("sensor_msgs/msg/Image", definition)
        for index, frame in enumerate(METRES.astype(np.float32)):
            fields = image(frame)[1] | {"data": frame.tobytes()}
            header = {"stamp": {"sec": 7, "nanosec": index}, "frame_id": "a"}
            writer.write_message("/distance", schema, fields | {"header": header}, index, index)
    capture = imported("a.mcap")
    np.testing.assert_array_equal(capture.depth_image.depth_m, METRES.astype(np.float32))
    assert (capture.depth_image.is_z, capture.timestamps_ns[3]) == (False, 7_000_000_003)


def rvl(pixels):
    """Wilson's coding, a value at a time."""
    values, numbers, previous = pixels.ravel().tolist(), [], 0
    while values:
        zeros = next((i for i, value in enumerate(values) if value), len(values))
        others = next((i for i, value in enumerate(values[zeros:]) if not value), len(values) - zeros)
        numbers += [zeros, others]
        for value in values[zeros : zeros + others]:
            numbers.append(2 * (value - previous) if value >= previous else 2 * (previous - value) - 1)
            previous = value
        values = values[zeros + others :]
    octal = [f"{number:o}"[::-1] for number in numbers]
    digits = "".join(f"{int(digit) + 8 * (i < len(n) - 1):x}" for n in octal for i, digit in enumerate(n))
    words = [int(digits[at : at + 8].ljust(8, "0"), 16) for at in range(0, len(digits), 8)]
    return struct.pack(f"<{len(words) + 2}I", *pixels.shape[::-1], *words)


INVERSE = np.nan_to_num(10100 / METRES[0] - 1009).astype(np.uint16)
INVERSE_HEADER = struct.pack("<iff", 0, 10100, -1009)


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("", image(MM[0].astype(">u2"), padding=3)),
        ("", image(METRES[0].astype(">f4"), padding=8)),
        ("", image(np.nan_to_num(METRES[0], nan=np.inf).astype("<f4"))),
        ("/compressed", compressed("16UC1; png compressed", png(MM[0]))),
        ("/compressedDepth", compressed("16UC1; compressedDepth", bytes(12) + png(MM[0]))),
        ("/compressedDepth", compressed("16UC1; compressedDepth rvl", bytes(12) + rvl(MM[0]))),
        ("/compressedDepth", compressed("32FC1; compressedDepth png", INVERSE_HEADER + png(INVERSE))),
    ],
)
def test_each_encoding_of_depth(imported, ending, message):
    capture = imported(write_bag("a.bag", stream(f"/depth/image{ending}", [message])))
    np.testing.assert_allclose(capture.depth_image.depth_m, METRES[0], atol=9e-4)


def test_images_are_paired_by_their_stamps_and_not_by_their_order(cli):
    late = stream("/tof/amplitude", [image(frame.astype("f4")) for frame in IR], stamps(5, 400_000))
    write_bag(
        "a.bag",
        DEPTHS[1:] + late[:2] + late[3:],
        logged=lambda topic, t: t + 3 * PERIOD_NS * ("amp" in topic),
    )
    assert (
        "1 of the 4 images of /tof/depth/image_raw have no partner"
        in cli("import", "a.bag", "-o", "a.h5").err
    )
    capture = read_capture("a.h5")
    np.testing.assert_array_equal(capture.depth_image.amplitude, IR[[1, 3, 4]])
    np.testing.assert_allclose(capture.depth_image.depth_m, METRES[[1, 3, 4]], rtol=1e-6)


@given(
    st.lists(st.sets(st.integers(0, 29), max_size=6), min_size=2, max_size=2),
    st.randoms(use_true_random=False),
)
def test_pairing_finds_just_the_frames_that_both_streams_kept(dropped, random):
    kept = [[frame for frame in range(30) if frame not in lost] for lost in dropped]
    times = [np.array([frame * 1000 + random.randint(-150, 150) for frame in frames]) for frames in kept]
    found = [(kept[0][first], kept[1][second]) for first, second in paired(times)]
    assert found == [(frame, frame) for frame in sorted(set(kept[0]) & set(kept[1]))]


@pytest.mark.parametrize("name", ["a.bag", "run", "mcap"])
@pytest.mark.parametrize("lag_frames", [0, 50])
def test_frames_can_be_read_in_any_order(name, lag_frames):
    frames = [image(np.full((2, 2), 1000 + index, np.uint16)) for index in range(90)]
    # Under simulated time, several messages are logged at once.
    write_bag(
        name,
        stream("/depth", frames) + stream("/ir", frames),
        logged=lambda topic, stamp: (stamp + lag_frames * PERIOD_NS * (topic == "/ir")) // 10**8,
    )
    with open_recording(name) as recording:
        for index in [*range(90), *np.random.default_rng(0).integers(90, size=40)]:
            own = recording.frame(index).depth_image
            assert (round(1000 * own.depth_m[0, 0]), own.amplitude[0, 0]) == (1000 + index, 1000 + index)


def test_split_bags_follow_each_other(imported):
    write_bag("a_0.bag", DEPTHS[:2] + AMPLITUDES[:2] + LENS)
    write_bag("a_1.bag", DEPTHS[2:] + AMPLITUDES[2:])
    capture = imported(".")
    np.testing.assert_array_equal(capture.depth_image.amplitude, IR)
    assert capture.timestamps_ns.tolist() == stamps(5)


def test_two_cameras_are_listed_and_can_be_chosen(cli, refused, imported):
    rear = stream("/rear/depth/image_raw", [image(MM[4])], frame_id="rear")
    rear += stream("/rear/depth/camera_info", [camera_info(SHAPE, 44)], frame_id="rear")
    write_bag("a.bag", DEPTHS + AMPLITUDES + LENS + rear)
    for text in refused("import", "a.bag", "-o", "a.h5"), cli("info", "a.bag").out:
        assert "--topics" in text
        assert text.count("/rear/depth/image_raw ") == text.count("/tof/ir/image_raw ") == 1
    capture = imported("a.bag", "--topics", "rear/depth/image_raw")
    assert (capture.frame_id, capture.camera.matrix[0, 0], capture.depth_image.amplitude) == (
        "rear",
        44,
        None,
    )
    swapped = imported("a.bag", "--topics", "/tof/ir/image_raw", "/tof/depth/image_raw")
    np.testing.assert_array_equal(swapped.depth_image.amplitude, IR)


def test_the_lens_is_that_of_the_images_as_they_are_imported(imported):
    info = camera_info((48, 64), 60, distortion=(-0.2, 0, 0, 0, 0), binning=2, rectified_focal=50)
    topics = stream("/d/camera_info", [info]) + stream("/d/depth", [image(MM[0])])
    write_bag("a.bag", topics + stream("/d/depth_rect", [image(MM[0])]))
    cut = imported("a.bag", "--topics", "/d/depth", "--columns", "2:").camera
    np.testing.assert_allclose(cut.matrix, [[30, 0, 13.5], [0, 30, 11.5], [0, 0, 1]])
    rectified = imported("a.bag", "--topics", "/d/depth_rect").camera
    assert (rectified.matrix[0, 0], rectified.distortion) == (25, None)


@pytest.mark.parametrize("other", [COLOUR, stream("/tof/depth/camera_info", [camera_info((48, 64), 60)])])
def test_another_cameras_lens_is_not_taken(cli, other):
    assert "lens is not used" in cli("import", write_bag("a.bag", DEPTHS + other), "-o", "a.h5").err
    assert read_capture("a.h5").camera is None


def test_raw_steps_of_espros_in_one_tall_image(imported, refused):
    dcs = (counts(room(), (12,), (0, -90, -180, -270))[0] + 2048).astype(np.uint16)
    write_bag("a.bag", stream("/cam/dcs_image_raw", [image(dcs.reshape(-1, 32), encoding="mono16")] * 2))
    assert "--frequencies" in refused("import", "a.bag", "-o", "a.h5")
    capture = imported("a.bag", "--frequencies", "12MHz")
    np.testing.assert_allclose(distance_of(capture.frame(1)), room(), atol=3e-3)
    assert (capture.depth_image, capture.timestamps_ns.tolist()) == (None, stamps(2))


@pytest.mark.parametrize("form", ["messages", "topics", "channels"])
def test_raw_steps_of_other_drivers(imported, form):
    steps = (counts(room(), (20,))[0] + 1000).astype(np.uint16)
    entries = {
        "messages": stream("/raw", [image(step) for step in steps] * 3),
        "topics": [entry for i, step in enumerate(steps) for entry in stream(f"/raw{i}", [image(step)] * 3)],
        "channels": stream("/raw", [image(steps.transpose(1, 2, 0), encoding="16UC4")] * 3),
    }[form]
    topics = sorted({entry[0] for entry in entries})
    capture = imported(
        write_bag("a.bag", entries), "--topics", *topics, "--steps", 4, "--frequencies", "20MHz"
    )
    np.testing.assert_array_equal(capture.samples, [[steps]] * 3)
    assert capture.timestamps_ns.tolist() == stamps(12)[:: 4 if form == "messages" else 1][:3]


def test_info_names_the_topics_and_a_command_that_works(cli):
    text = cli("info", write_bag("run", DEPTHS + AMPLITUDES + LENS + COLOUR)).out
    assert "/tof/depth/image_raw and /tof/ir/image_raw" in text
    assert "MHz" not in text
    cli(*shlex.split(text.splitlines()[-1])[1:])
    assert read_capture("capture.h5").frame_count == 5


@pytest.mark.parametrize(
    ("entries", "options", "cause"),
    [
        (COLOUR, "", "no topic is named as a depth image"),
        (DEPTHS, "--topics /depth", "there are no images on /depth"),
        (COLOUR, "--topics /tof/rgb/image_raw", "its encoding is 'rgb8'"),
        (DEPTHS, "--components depth-amplitude", "needs a topic for each"),
        (DEPTHS + stream("/ir", [image(IR[0])], [5]), "", "has the stamp of one of /ir"),
        (DEPTHS + stream("/ir", [image(IR[0, 1:])]), "--topics /tof/depth/image_raw /ir", "/ir has 32×23"),
        (stream("/depth", [("Image", image(MM[0])[1] | {"height": 2**31})]), "", "1536 bytes"),
        (stream("/depth", [image(MM[0].astype("u1"))]), "", "8-bit ones that need --depth-unit"),
        (
            stream("/depth", [image(MM[0].astype("u1"))]) + AMPLITUDES,
            "--topics /depth /tof/ir/image_raw",
            "8-bit",
        ),
        (
            stream("/depth", [compressed("16UC1; compressedDepth", bytes(12) + png(MM[0])[:99])]),
            "",
            "no whole PNG",
        ),
        (
            stream("/depth", [compressed("16UC1; compressedDepth rvl", bytes(12) + rvl(MM[0])[:99])]),
            "",
            "damaged",
        ),
    ],
)
def test_what_cannot_be_read_is_refused(refused, entries, options, cause):
    assert cause in refused("import", write_bag("a.bag", entries), "-o", "a.h5", *options.split())
    assert not Path("a.h5").exists()


@pytest.mark.parametrize(
    ("name", "file"), [("a.bag", "a.bag"), ("run", "run/run.db3"), ("mcap", "mcap/mcap.mcap")]
)
@pytest.mark.parametrize("size", [0, 100])
def test_a_bag_that_was_cut_off_before_its_first_message_is_refused(refused, name, file, size):
    write_bag(name, DEPTHS + AMPLITUDES)
    Path(file).write_bytes(Path(file).read_bytes()[:size])
    for command in ["info"], ["import", "-o", "a.h5"]:
        assert "again" in refused(*command, name)


def test_a_bags_own_file_is_no_output(refused):
    assert "end its name in .h5" in refused("import", write_bag("run", DEPTHS), "-o", "run/run.db3")


def test_without_the_extra_its_name_is_given(refused, monkeypatch):
    write_bag("a.bag", DEPTHS)
    monkeypatch.setitem(sys.modules, "rosbags", None)
    assert "tofrecon[ros]" in refused("info", "a.bag")
