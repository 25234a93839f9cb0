"""All of the node that needs no rclpy, on a clock that the test moves."""

import runpy
import sys
from io import BytesIO
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from depth_recordings import (
    PERIOD_NS,
    START_NS,
    camera_info,
    changed,
    cloud,
    compressed,
    image,
    stream,
    write_bag,
)
from hypothesis import given, strategies as st
from importing.test_drivers import DRIVERS
from live_camera import (
    DEPTH,
    INFO,
    IR,
    OUT_DEPTH,
    OUT_POINTS,
    SHAPE,
    frame,
    message,
    plain,
    stamp_of,
    values_of,
    wall,
)
from PIL import Image
from rosbags.highlevel import AnyReader

import tofrecon
from tofrecon import DataWarning, InputError
from tofrecon._node.inbox import Inbox, newest_frame
from tofrecon._node.relay import Relay
from tofrecon.cli import _parser
from tofrecon.cli._ros import options_from, parameters_of, set_parameters
from tofrecon.io._ros.published import TOPICS
from tofrecon.model import Calibration, Camera

SECOND = 10**9
PLAIN = "--method", "closed-form"
pytestmark = pytest.mark.filterwarnings("error::tofrecon.DataWarning")


def parsed(*words):
    return _parser("ros").parse_args(["ros", *map(str, words)])


class Bench:
    """A relay, with what it has published and logged."""

    def __init__(self, *words):
        self.inbox, self.now, self.stamp, self.published, self.log = Inbox(), 0, START_NS, [], []
        self.make, self.publish, self.inform = plain, self.published.append, self.log.append
        self.wanted = lambda: TOPICS
        self.relay = Relay(self.inbox, options_from(parsed(*words)), self, lambda: self.now)

    def send(self, topics, frame_id="tof_optical"):
        self.now, self.stamp = self.now + PERIOD_NS, self.stamp + PERIOD_NS
        self.inbox.advertised = {*self.inbox.advertised, *topics}
        for name, own in topics.items():
            own_frame, own = own if isinstance(own[1], tuple) else (frame_id, own)
            self.inbox.add(name, message(own, self.stamp, own_frame), self.now)

    def step(self, topics=None, wait_ns=0, **options):
        """Returns the messages that this step published, if any."""
        if topics:
            self.send(topics, **options)
        self.now, before = self.now + wait_ns, len(self.published)
        self.relay.step()
        return self.published[-1] if len(self.published) > before else None

    def settle(self, topics, **options):
        assert self.step(topics, **options) is None
        return self.step(wait_ns=2 * SECOND)


@pytest.fixture
def bench():
    bench = Bench(*PLAIN)
    assert_wall(bench.settle(frame()))
    return bench


def assert_wall(published, *args, **options):
    points = wall(*args, **options)
    np.testing.assert_allclose(values_of(published[OUT_POINTS]), points, atol=1e-3)
    np.testing.assert_allclose(values_of(published[OUT_DEPTH]), points[..., 2], atol=1e-3)


@pytest.mark.parametrize("driver", DRIVERS)
def test_each_driver_needs_no_option_even_after_a_change(driver):
    topics, points, _ = DRIVERS[driver]
    bench = Bench(*PLAIN)
    for name in "tof_optical", "renamed":
        own = {f"/cam/{topic}": one for topic, one in topics.items()}
        if name == "renamed":
            assert bench.step(own, frame_id=name) is None
        published = bench.settle(own, frame_id=name)
        np.testing.assert_allclose(values_of(published[OUT_POINTS]), points, atol=1.5e-3)
        assert {(m.header.frame_id, stamp_of(m)) for m in published.values()} == {(name, bench.stamp)}
        assert list(published) == list(TOPICS)


@pytest.mark.parametrize(
    ("method", "pixels"),
    [
        (["--fast", "--temporal"], []),
        (["--upsample", 2], ["--rectify", "--drop", "mixed-edge", "--frame-id", "a"]),
    ],
)
def test_it_publishes_the_bytes_of_an_exported_bag(cli, tmp_path, method, pixels):
    lens = {INFO: camera_info(SHAPE, 40, distortion=(-0.1, 0.02, 0, 0, 0))}
    frames = [frame(2 + index / 100, noise_mm=8, seed=index) | lens for index in range(4)]
    bench = Bench(*method, *pixels)
    bench.stamp -= PERIOD_NS
    bench.settle(frames[0])
    for topics in frames[1:]:
        bench.step(topics)
    bag = write_bag(
        tmp_path / "run", [e for name in frames[0] for e in stream(name, [f[name] for f in frames])]
    )
    cli("reconstruct", bag, "-o", tmp_path / "result.h5", *method)
    cli("export", tmp_path / "result.h5", "-o", tmp_path / "out.mcap", *pixels)
    live = {(topic, stamp_of(own)): own for messages in bench.published for topic, own in messages.items()}
    with AnyReader([tmp_path / "out.mcap"]) as reader:
        for connection, _, data in reader.messages():
            stored = reader.deserialize(data, connection.msgtype)
            own = live.pop((connection.topic, stamp_of(stored)))
            assert connection.msgtype.endswith(f"/{TOPICS[connection.topic]}")
            assert own.header.frame_id == stored.header.frame_id
            field = "data" if hasattr(own, "data") else "k"
            np.testing.assert_array_equal(getattr(own, field), getattr(stored, field))
    assert not live


def test_raw_steps_in_one_tall_image():
    points = wall()
    phase = 4 * np.pi * 20e6 * np.linalg.norm(points, axis=-1) / 299_792_458
    steps = np.concatenate([2000 + 1500 * np.cos(phase + step * np.pi / 2) for step in range(4)])
    bench = Bench(
        *PLAIN, "--topics", "/cam/raw", "--shape", 4, *SHAPE, "--steps", 4, "--frequencies", "20MHz"
    )
    published = bench.settle({"/cam/raw": image(steps.astype("f4")), "/cam/camera_info": frame()[INFO]})
    assert_wall(published)


def test_it_takes_the_newest_whole_frame_and_counts_the_others(bench):
    bench.relay.report()
    for distance in np.linspace(1, 3, 25):
        bench.send(frame(distance))
    stamp = bench.stamp
    published = bench.step({DEPTH: frame(4)[DEPTH]}, wait_ns=SECOND - 26 * PERIOD_NS)
    assert_wall(published, 3)
    assert stamp_of(published[OUT_DEPTH]) == stamp
    assert bench.step() is None
    bench.relay.report()
    assert bench.log[-1] == "1.0 frames a second, delay 167 ms (at most 167); dropped 24 of 25, and 0 bad"


@given(st.lists(st.tuples(st.booleans(), st.booleans()), max_size=25), st.integers(0, 3), st.integers(0, 25))
def test_partners_are_of_one_instant_despite_losses_lag_and_a_restart(arrives, lag, restart):
    inbox, arrives = Inbox(), [(True, True)] * 5 + arrives + [(True, True)] * 5
    events = [
        (index * PERIOD_NS + which * (lag * PERIOD_NS + 10**6), which, index)
        for index, both in enumerate(arrives)
        for which in (0, 1)
        if both[which]
    ]
    for now, which, index in sorted(events):
        stamp = START_NS + (index if index < 5 + restart else index - 1000) * PERIOD_NS + which * 10**5
        inbox.add("ab"[which], message(("Image", {"index": index}), stamp), now)
        if index >= 4 + lag and (pair := newest_frame([inbox.heard()[name] for name in "ab"])):
            assert pair[0].message.index == pair[1].message.index
    assert pair[0].message.index == len(arrives) - 1


@pytest.mark.parametrize("stamp", [SECOND, START_NS, START_NS + 1000 * SECOND, None], ids=str)
def test_a_clock_that_restarts_repeats_jumps_or_is_zero(bench, stamp):
    for _ in range(3):
        bench.step(frame())
    bench.stamp = stamp
    for index in range(12):
        bench.stamp = -PERIOD_NS if stamp is None else bench.stamp
        published = bench.step(frame(1 + index / 10))
        assert_wall(published, 1 + index / 10)
        assert stamp_of(published[OUT_DEPTH]) == bench.stamp


@pytest.mark.parametrize("topic", [DEPTH, IR])
@pytest.mark.parametrize(
    "fields",
    [
        {"data": np.zeros(7, "u1")},
        {"encoding": "rgb8"},
        {"height": 0},
        {"height": 18, "data": np.ones(1728, "u1")},
    ],
    ids=["cut", "colour", "empty", "other size"],
)
def test_a_bad_frame_is_left_out(bench, topic, fields):
    with pytest.warns(DataWarning, match="a frame is left out"):
        assert bench.step(frame() | {topic: changed(frame()[topic], **fields)}) is None
    assert_wall(bench.step(frame(3)), 3)
    bench.relay.report()
    assert bench.log[-1].endswith("dropped 0 of 3, and 1 bad")


def test_a_frame_that_fails_in_the_method_is_left_out(bench, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(DataWarning, match="ZeroDivisionError"):
        patch.setattr(tofrecon.Stream, "push", lambda *_, **__: 1 / 0)
        assert bench.step(frame()) is None
    assert_wall(bench.step(frame(3)), 3)


def test_a_blank_frame_has_no_depth(bench):
    published = bench.step(frame() | {DEPTH: image(np.zeros(SHAPE, "u2"))})
    assert np.isnan(values_of(published[OUT_POINTS])).all()
    assert_wall(bench.step(frame()))


def test_blank_first_frames_do_not_decide_the_unit():
    bench = Bench(*PLAIN)
    with pytest.warns(DataWarning, match="blank"):
        assert bench.settle(frame() | {DEPTH: image(np.zeros(SHAPE, "f4"))}) is None
    assert_wall(bench.step(frame() | {DEPTH: image((1000 * wall()[..., 2]).astype("f4"))}, SECOND))


def test_a_silent_camera_is_reported_and_comes_back(bench):
    bench.relay.report()
    bench.step(wait_ns=6 * SECOND)
    assert bench.log[-1] == "no frame for 6 s; waiting for the camera"
    bench.stamp += 6 * SECOND
    bench.step({DEPTH: frame()[DEPTH]}, 5 * SECOND)
    assert bench.log[-1] == f"no frame for 5 s; there are messages on {DEPTH}"
    assert_wall(bench.step(frame(3)), 3)


@pytest.mark.parametrize(("shape", "focal"), [((24, 32), 25), (SHAPE, 55)], ids=["resolution", "lens"])
def test_a_change_of_mode_is_followed_and_no_other_camera_takes_over(bench, shape, focal):
    other = {name.replace("cam/", "rear/", 1): ("rear", own) for name, own in frame(5).items()}
    for mode in (shape, focal), (SHAPE, 40):
        assert bench.step(frame(3, *mode)) is None
        assert_wall(bench.settle(frame(3, *mode) | other), 3, *mode)


def test_images_of_a_new_size_wait_for_their_camera_info(bench):
    images = {name: frame(2, (24, 32), 25)[name] for name in (DEPTH, IR)}
    with pytest.warns(DataWarning) as caught:
        assert bench.settle(images) is None
    assert "is for images of 48×36" in str(caught[0].message)
    assert_wall(bench.step(frame(2, (24, 32), 25), SECOND), 2, (24, 32), 25)


def test_compressed_images_change_their_size_too():
    def packed(*mode):
        file = BytesIO()
        Image.fromarray(np.rint(1000 * wall(2, *mode)[..., 2]).astype("u2")).save(file, "PNG")
        data = compressed("16UC1; compressedDepth png", bytes(12) + file.getvalue())
        return {f"{DEPTH}/compressedDepth": data, INFO: frame(2, *mode)[INFO]}

    bench = Bench(*PLAIN)
    for mode in (SHAPE, 40), ((24, 32), 25):
        assert_wall(bench.settle(packed(*mode)), 2, *mode)


def test_the_last_digits_of_a_camera_info_change_nothing(bench):
    assert_wall(bench.step(frame(focal=40 + 1e-6)))


def test_a_slow_cloud_still_shows_what_the_depth_means():
    depth = image(np.rint(2000 * np.linalg.norm(wall(), axis=-1)).astype("u2"))
    bench, topics = Bench(*PLAIN), frame() | {DEPTH: depth}
    bench.inbox.advertised = {"/cam/depth/points", "/cam/rgb/image_raw"}
    for index in range(100):
        bench.step(topics | ({"/cam/depth/points": cloud(wall())} if index == 20 else {}))
    assert_wall(bench.published[0])


def test_two_cameras_need_topics():
    both = frame() | {name.replace("cam/", "rear/", 1): ("rear", own) for name, own in frame(5).items()}
    with pytest.warns(DataWarning, match=r"(?s)`tofrecon ros --topics.*/rear/depth/image_raw"):
        assert Bench(*PLAIN).settle(both) is None
    bench = Bench(*PLAIN, "--topics", "/rear/depth/image_raw", "/rear/ir/image_raw")
    assert_wall(bench.settle(both), 5)
    assert [name for name in both if bench.inbox.wants(name)] == list(both)[3:]


def test_a_camera_without_a_lens_needs_one(tmp_path):
    images = {DEPTH: frame()[DEPTH]}
    with pytest.warns(DataWarning, match="has no lens"):
        assert Bench(*PLAIN).settle(images) is None
    (lens := tmp_path / "lens.yaml").write_text("K: [40, 0, 23.5, 0, 40, 17.5, 0, 0, 1]\nD: []")
    for words in ("--lens", lens), ("--intrinsics", 40, 40, 23.5, 17.5):
        assert_wall(Bench(*PLAIN, *words).settle(images))


def test_a_calibration_gives_its_lens_and_offset_to_its_own_resolution_only(tmp_path):
    offsets = np.full((1, *SHAPE), 4 * np.pi * 1e8 * 0.05 / 299_792_458)
    sensor, lens = tofrecon.Sensor([1e8], phase_offset_rad=offsets), Camera.pinhole(40, 40, 23.5, 17.5)
    tofrecon.write_calibration(Calibration(sensor, camera=lens), tmp_path / "cal.h5")
    bench = Bench(*PLAIN, "--calibration", tmp_path / "cal.h5")
    too_far = {"/cam/range": image((np.linalg.norm(wall(), axis=-1) + 0.05).astype("f4"))}
    assert_wall(bench.settle(too_far))
    with pytest.warns(DataWarning, match="the calibration is for 48×36"):
        assert bench.settle({"/cam/range": frame(2, (24, 32))[DEPTH]}) is None
    assert_wall(bench.step(too_far, SECOND))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--method", "best"], "no method"),
        (["--driver", "none"], "no driver"),
        (["--lens", "none.yaml"], "none.yaml"),
        (["--upsample", 0], "upsampl"),
        (["--depth-range", 3, 1], "range"),
    ],
)
def test_options_that_no_frame_could_pass_end_the_node(words, cause):
    with pytest.raises(InputError, match=cause):
        Bench(*words).settle(frame())


def test_parameters_replace_options():
    args = parsed("--fast", "--topics", "/a", "--drop", "missing", "--calibration", "c.h5", "--upsample", 2)
    assert parameters_of(args).items() >= {"fast": True, "calibration": "c.h5", "alpha": None}.items()
    values = {"fast": False, "z": False, "multipath": False, "topics": ["/b", "/c"], "depth_range": [0, 4]}
    set_parameters(args, values | {"drop": "mixed-edge poor-fit", "frequencies": 1e8, "calibration": ""})
    words = (
        "--radial --multipath off --topics /b /c --depth-range 0 4 --drop mixed-edge poor-fit --upsample 2"
    )
    assert options_from(args) == options_from(parsed(*words.split(), "--frequencies", "100MHz"))


@pytest.mark.parametrize("values", [{"fast": "quick"}, {"upsample": "two"}, {"device": "tpu"}])
def test_a_bad_parameter_is_refused_by_its_name(values):
    with pytest.raises(InputError, match=next(iter(values))):
        set_parameters(parsed(), values)


def test_without_rclpy_it_says_what_to_source(refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "rclpy", None)
    monkeypatch.delitem(sys.modules, "tofrecon._node.ros", raising=False)
    assert "source /opt/ros/jazzy/setup.bash" in refused("ros", "--fast", "--ros-args", "-r", "a:=b")


def test_only_the_messages_with_a_subscriber_are_made(bench):
    bench.wanted = lambda: [OUT_POINTS]
    assert list(bench.step(frame())) == [OUT_POINTS]


def test_the_launch_files_command_is_the_nodes(monkeypatch):
    """ROS's launch package is mocked, so this shows only that the command is right."""
    for name in "launch", "launch.actions":
        monkeypatch.setitem(sys.modules, name, Mock(ExecuteProcess=dict))
    processes = runpy.run_path(str(Path(__file__).parents[2] / "apps/examples/tofrecon.launch.py"))[
        "processes"
    ]
    given = {"options": "--fast --lens 'my lens.yaml'", "namespace": "front", "rviz": "true"}
    node, rviz = (process["cmd"] for process in processes(plain("", launch_configurations=given)))
    assert (node[:2], rviz) == (["tofrecon", "ros"], ["rviz2"])
    args = parsed(*node[2:])
    assert (args.fast, args.lens, args.ros_args) == (True, "my lens.yaml", ["-r", "__ns:=/front"])
