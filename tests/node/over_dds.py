"""`tofrecon ros` as a process, between a camera and a listener of the real rclpy. `test_dds.py` runs this."""

import signal
import socket
import subprocess
import sys
import time
from array import array
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import rclpy
from builtin_interfaces.msg import Time
from depth_recordings import START_NS, changed, cloud, image
from live_camera import DEPTH, INFO, IR, OUT_DEPTH, OUT_POINTS, frame, message, stamp_of, values_of, wall
from rcl_interfaces.srv import GetParameters
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy, qos_profile_sensor_data
from rclpy.serialization import serialize_message
from sensor_msgs import msg
from std_msgs.msg import Header

PLAIN = "--method", "closed-form"
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
assert [name for _, name in socket.if_nameindex()] == ["lo"], "run test_dds.py, which isolates these tests"


def make(kind, /, **fields):
    for name, value in fields.items():
        if isinstance(value, np.ndarray):
            fields[name] = array("B", value.tobytes()) if name == "data" else value.tolist()
    return ({"Time": Time, "Header": Header}.get(kind) or getattr(msg, kind))(**fields)


class Robot:
    """A camera, a listener, and the node between them."""

    def __init__(self, folder):
        self.node, self.file = rclpy.create_node("robot"), folder / "log"
        self.publishers, self.heard, self.stamp, self.qos, self.process = (
            {},
            defaultdict(list),
            START_NS,
            5,
            None,
        )

    def start(self, *words):
        with self.file.open("w") as log:
            command = [sys.executable, "-m", "tofrecon", "ros", *map(str, words)]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)

    @property
    def log(self):
        return self.file.read_text()

    def listen(self, topic, kind=msg.Image, qos=5):
        self.node.create_subscription(kind, topic, lambda own: self.heard[topic].append(own), qos)
        return self.heard[topic]

    def send(self, topics, qos=None):
        self.stamp += 50_000_000
        for name, description in topics.items():
            own = message(description, self.stamp, make=make)
            if name not in self.publishers:
                self.publishers[name] = self.node.create_publisher(type(own), name, qos or self.qos)
            self.publishers[name].publish(own)

    def until(self, is_done, topics=None):
        """Send these topics 20 times a second. The limit allows for compiling the kernels."""
        end = time.monotonic() + 120
        while not is_done():
            assert time.monotonic() < end, self.log
            assert self.process.poll() is None, self.log
            self.send(topics or {})
            due = time.monotonic() + 0.05
            while (left := due - time.monotonic()) > 0:
                rclpy.spin_once(self.node, timeout_sec=left)

    def result(self, topics, topic=OUT_DEPTH):
        """The first result of a frame that is sent from now on."""
        sent, heard = self.stamp, self.heard[topic]
        self.until(lambda: heard and sent < stamp_of(heard[-1]) <= self.stamp, topics)
        assert heard[-1].header.frame_id == "tof_optical"
        return values_of(heard[-1])

    def unplug(self):
        while self.publishers:
            self.node.destroy_publisher(self.publishers.popitem()[1])

    def requests(self, topic):
        return [info.qos_profile for info in self.node.get_subscriptions_info_by_topic(topic)]

    def stop(self, *signals):
        for number in signals or [signal.SIGINT]:
            self.process.send_signal(number)
            time.sleep(0.02)
        assert self.process.wait(60) == 0, self.log
        assert "Traceback" not in self.log


@pytest.fixture
def robot(tmp_path):
    rclpy.init()
    yield (robot := Robot(tmp_path))
    if robot.process:
        robot.process.kill()
        robot.process.wait()
    robot.node.destroy_node()
    rclpy.shutdown()


def test_it_finds_a_camera_and_lowers_its_noise(robot):
    robot.start("--fast")
    robot.listen(OUT_DEPTH, qos=qos_profile_sensor_data), robot.listen(OUT_POINTS, msg.PointCloud2)
    infos = robot.listen("/tofrecon/depth/camera_info", msg.CameraInfo)
    colour = {"/cam/rgb/image_raw": image(np.zeros((8, 8, 3), "u1"), encoding="rgb8")}
    topics = frame(noise_mm=10) | colour
    assert np.abs(robot.result(topics) - wall()[..., 2]).mean() < 0.004
    assert np.abs(robot.result(topics, OUT_POINTS) - wall()).mean() < 0.004
    robot.until(lambda: infos and not robot.requests("/cam/rgb/image_raw"), topics)
    assert list(infos[-1].k) == [40, 0, 23.5, 0, 40, 17.5, 0, 0, 1]
    robot.stop()
    assert f"reading {DEPTH} and {IR}, 48×36 pixels" in robot.log
    assert "frames a second, delay" in robot.log
    assert "WARN" not in robot.log


def test_it_follows_the_publishers_qos(robot):
    robot.start(*PLAIN)
    robot.listen(OUT_DEPTH)
    images = frame()
    robot.send({INFO: images.pop(INFO)}, LATCHED)
    for robot.qos, reliability in (5, "RELIABLE"), (qos_profile_sensor_data, "BEST_EFFORT"):
        np.testing.assert_allclose(robot.result(images), wall()[..., 2], atol=1e-3)
        wanted = [ReliabilityPolicy[reliability]]
        robot.until(lambda wanted=wanted: [qos.reliability for qos in robot.requests(DEPTH)] == wanted)
        robot.unplug()
    robot.stop(signal.SIGTERM)


def test_it_survives_what_cameras_do(robot):
    robot.start(*PLAIN)
    robot.listen(OUT_DEPTH)
    robot.result(frame())
    robot.until(lambda: "left out" in robot.log, frame() | {DEPTH: changed(frame()[DEPTH], height=99)})
    garbled = serialize_message(message(frame()[DEPTH], robot.stamp, make=make)).replace(
        b"tof_", b"\xff\xfe__"
    )
    robot.publishers[DEPTH].publish(garbled)
    np.testing.assert_allclose(robot.result(frame(3)), wall(3)[..., 2], atol=1e-3)
    robot.unplug()
    robot.until(lambda: "waiting for the camera" in robot.log)
    robot.stamp = 0
    np.testing.assert_allclose(robot.result(frame(1)), wall(1)[..., 2], atol=1e-3)
    mode = 2, (24, 32), 25
    np.testing.assert_allclose(robot.result(frame(*mode)), wall(*mode)[..., 2], atol=1e-3)
    robot.stop(signal.SIGINT, signal.SIGINT)
    assert robot.log.count("left out") == 1


def test_a_cloud_alone_is_a_camera(robot):
    robot.start(*PLAIN)
    robot.listen(OUT_POINTS, msg.PointCloud2)
    np.testing.assert_allclose(robot.result({"/cam/points": cloud(wall())}, OUT_POINTS), wall(), atol=1e-3)
    robot.stop()


def test_remapping_and_parameters(robot, tmp_path):
    (tmp_path / "tof.yaml").write_text("/**:\n  ros__parameters:\n    multipath: off\n    depth_unit: 0.002")
    rules = "__ns:=/front", "__node:=tof", f"depth/image_raw:={DEPTH}", "tofrecon/points:=/cloud"
    remaps = [word for rule in rules for word in ("-r", rule)]
    robot.start("--ros-args", *remaps, "-p", "z:=true", "--params-file", tmp_path / "tof.yaml", "--", *PLAIN)
    robot.listen("/front" + OUT_DEPTH), robot.listen("/cloud", msg.PointCloud2)
    topics = frame() | {name.replace("cam/", "rear/", 1): own for name, own in frame(5).items()}
    np.testing.assert_allclose(robot.result(topics, "/front" + OUT_DEPTH), wall(4)[..., 2], atol=2e-3)
    np.testing.assert_allclose(robot.result(topics, "/cloud"), wall(4), atol=2e-3)
    client = robot.node.create_client(GetParameters, "/front/tof/get_parameters")
    robot.until(client.service_is_ready)
    answer = client.call_async(GetParameters.Request(names=["method", "depth_unit"]))
    robot.until(answer.done)
    method, unit = answer.result().values
    assert (method.string_value, unit.double_value) == ("closed-form", 0.002)
    robot.stop()


def test_the_manuals_parameter_file(robot, tmp_path):
    manual = (Path(__file__).parents[2] / "docs/ros.md").read_text("utf-8")
    (tmp_path / "tof.yaml").write_text(manual.partition("```yaml")[2].partition("```")[0])
    robot.start("--ros-args", "--params-file", tmp_path / "tof.yaml")
    robot.until(lambda: "waiting for /tof/depth and /tof/ir" in robot.log)
    robot.stop()


def test_ctrl_c_ends_the_wait_for_a_camera(robot):
    robot.start("--topics", "depth")
    robot.until(lambda: "waiting for /depth" in robot.log)
    robot.stop()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--ros-args", "-r", "nonsense"], "nonsense"),
        (["--ros-args", "-p", "upsample:=two"], "--upsample"),
        (["--topics", "no name"], "--topics"),
        (["--topics", OUT_DEPTH], "itself publishes"),
    ],
)
def test_bad_arguments_are_refused(robot, words, cause):
    robot.start(*words)
    assert robot.process.wait(60) == 2
    assert cause in robot.log.partition("tofrecon: error:")[2]
    assert "Traceback" not in robot.log
