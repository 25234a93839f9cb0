"""All that needs rclpy: parameters, subscriptions, publishers, the log and signals."""

import re
import signal
import time
import warnings
from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from threading import Event, Thread
from typing import Any

import numpy as np

from tofrecon._node.inbox import KEPT, Inbox
from tofrecon._node.relay import Options, Relay
from tofrecon.errors import DataWarning, InputError
from tofrecon.io._ros.published import TOPICS
from tofrecon.io._text import printable

try:
    import rclpy
    from rcl_interfaces.msg import ParameterDescriptor
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
    from rclpy.qos_overriding_options import QoSOverridingOptions
    from rclpy.signals import SignalHandlerOptions
    from sensor_msgs import msg as sensor_msgs
except ImportError as error:
    raise InputError(
        f"the node needs ROS 2's rclpy and sensor_msgs ({str(error).splitlines()[0]}); run `source "
        "/opt/ros/jazzy/setup.bash`, or that of your release, and install tofrecon for ROS's own Python"
    ) from error

_TYPES = {
    f"sensor_msgs/msg/{name}": getattr(sensor_msgs, name)
    for name in ("Image", "CompressedImage", "PointCloud2", "CameraInfo")
}
# Remapping one of these names says which topics to read.
_INPUTS = "depth/image_raw", "ir/image_raw", "depth/camera_info"
_OUTPUT_QUEUE = 5
_POLL_S = 0.1


class RosNode:
    """The node `tofrecon`, and the `Outlet` of its relay. Use it from the main thread, and close it."""

    def __init__(self, ros_arguments: Sequence[str]) -> None:
        with _refusing("ROS cannot start"):
            rclpy.init(args=["--ros-args", *ros_arguments], signal_handler_options=SignalHandlerOptions.NO)
            self._node = rclpy.create_node("tofrecon")
        self._inbox, self._stop = Inbox(), Event()
        self._subscriptions: dict[str, tuple[Any, Any]] = {}

    def close(self) -> None:
        self._node.destroy_node()
        rclpy.shutdown()

    def parameters(self, defaults: Mapping[str, Any]) -> dict[str, Any]:
        """Declare read-only parameters with these defaults, and return the ones that ROS has changed."""
        values = {
            name: self._node.declare_parameter(
                name, default, ParameterDescriptor(read_only=True, dynamic_typing=True)
            ).value
            for name, default in defaults.items()
        }
        return {name: value for name, value in values.items() if value != defaults[name]}

    def run(self, options: Options) -> None:
        """Work until SIGINT or SIGTERM. Another thread receives meanwhile, so that no queue grows stale."""
        with _refusing("a topic cannot be used"):
            # The names are relative, so that they move with the node's namespace.
            self._publishers = {
                name: self._node.create_publisher(
                    getattr(sensor_msgs, kind),
                    name.lstrip("/"),
                    _OUTPUT_QUEUE,
                    qos_overriding_options=QoSOverridingOptions.with_default_policies(),
                )
                for name, kind in TOPICS.items()
            }
            self._stated = [
                self._node.resolve_topic_name(n) for n in options.profile.topics or self._remapped()
            ]
        self._own = {publisher.topic_name for publisher in self._publishers.values()}
        if looped := self._own.intersection(self._stated):
            raise InputError(f"the node itself publishes {min(looped)}; add --ros-args -r __ns:=/better")
        options = replace(options, profile=replace(options.profile, topics=self._stated or None))
        relay = Relay(self._inbox, options, self)
        receiver = Thread(target=self._receive)
        with _warnings_to(self._node.get_logger()), _ending_at_signals(self._stop):
            try:
                receiver.start()
                self.inform(f"waiting for {' and '.join(self._stated) or 'a camera'}")
                while not self._stop.is_set():
                    self._inbox.news.wait(_POLL_S)
                    self._inbox.news.clear()
                    relay.step()
            finally:
                self._stop.set()
                receiver.join()
        relay.report()

    def wanted(self) -> list[str]:
        return [name for name, publisher in self._publishers.items() if publisher.get_subscription_count()]

    def make(self, kind: str, /, **fields: Any) -> Any:
        for name, value in fields.items():
            if name == "data":
                # rclpy checks any other sequence byte by byte.
                fields[name] = array("B")
                fields[name].frombytes(value)
            elif isinstance(value, np.ndarray):
                fields[name] = value.tolist()
        module, _, name = kind.replace("/", ".").rpartition(".")
        return getattr(import_module(module), name)(**fields)

    def publish(self, messages: Mapping[str, Any]) -> None:
        for name, message in messages.items():
            self._publishers[name].publish(message)

    def inform(self, line: str) -> None:
        self._node.get_logger().info(line)

    def _remapped(self) -> list[str]:
        remapped = [name for name in _INPUTS if self._is_remapped(name)]
        return list(dict.fromkeys([_INPUTS[0], *remapped])) if remapped else []

    def _is_remapped(self, name: str) -> bool:
        resolve = self._node.resolve_topic_name
        return bool(resolve(name) != resolve(name, only_expand=True))

    def _receive(self) -> None:
        executor, due = SingleThreadedExecutor(), 0.0
        executor.add_node(self._node)
        while not self._stop.is_set():
            try:
                if time.monotonic() >= due:
                    due = time.monotonic() + 2 * _POLL_S
                    self._subscribe()
                executor.spin_once(_POLL_S)
            except Exception as error:
                # rclpy raises for a message that it cannot convert, such as one whose text is not UTF-8.
                warnings.warn(f"a message was not received: {error}", DataWarning, stacklevel=1)
        executor.shutdown()

    def _subscribe(self) -> None:
        """Subscribe to what the inbox wants, and to nothing else: drivers compute only what is asked for."""
        node, inbox = self._node, self._inbox
        names = {name for name, types in node.get_topic_names_and_types() if _TYPES.keys() & set(types)}
        names = set(filter(node.count_publishers, names))
        offers = {
            name: [info for info in node.get_publishers_info_by_topic(name) if info.topic_type in _TYPES]
            for name in names
            if inbox.wants(name) and self._may_be_input(name, names)
        }
        wanted = {name: _request(infos) for name, infos in offers.items() if infos}
        for name, (request, subscription) in list(self._subscriptions.items()):
            if not inbox.wants(name) or wanted.get(name, request) != request:
                node.destroy_subscription(subscription)
                del self._subscriptions[name]
        for name in wanted.keys() - self._subscriptions.keys():
            kind, qos = wanted[name]
            self._subscriptions[name] = (
                wanted[name],
                node.create_subscription(kind, name, self._taker(name), qos),
            )
        inbox.advertised = set(wanted)

    def _may_be_input(self, name: str, names: set[str]) -> bool:
        if name in self._stated:
            return True
        # A result is no camera, and a compressed copy of a plain image would only load its driver.
        is_result = name in self._own or (not self._stated and name.endswith(tuple(TOPICS)))
        base, _, transport = name.rpartition("/")
        return not (
            is_result or (transport.startswith("compressed") and base in names) or self._is_remapped(name)
        )

    def _taker(self, name: str) -> Any:
        return lambda message: self._inbox.add(name, message, time.monotonic_ns())


def _request(publishers: Sequence[Any]) -> tuple[type, Any]:
    """The type of a subscription, and the strongest QoS that all of these publishers offer."""
    offers = [publisher.qos_profile for publisher in publishers]
    is_reliable = all(offer.reliability == ReliabilityPolicy.RELIABLE for offer in offers)
    is_latched = all(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers)
    return _TYPES[publishers[0].topic_type], QoSProfile(
        depth=KEPT,
        reliability=ReliabilityPolicy.RELIABLE if is_reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if is_latched else DurabilityPolicy.VOLATILE,
    )


@contextmanager
def _refusing(problem: str) -> Iterator[None]:
    """Turn any exception in the block into an `InputError` about `problem`.

    The errors with which rclpy refuses arguments and names have no common base.
    """
    try:
        yield
    except Exception as error:
        raise InputError(f"{problem}: {printable(str(error))}; check --topics and --ros-args") from error


@contextmanager
def _warnings_to(log: Any) -> Iterator[None]:
    """Send the block's warnings to the log.

    A warning that differs from an earlier one only in its numbers is repeated once a minute at most.
    """
    muted_until: dict[str, float] = {}

    def show(message: Warning | str, *_: object, **__: object) -> None:
        pattern = re.sub(r"\d+( messages?)?", "", str(message))
        if time.monotonic() >= muted_until.get(pattern, 0):
            muted_until[pattern] = time.monotonic() + 60
            log.warning(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _ending_at_signals(stop: Event) -> Iterator[None]:
    """Set `stop` and interrupt the block at SIGINT or SIGTERM.

    Only the first signal interrupts, since `ros2 launch` sends a second one after the terminal's.
    """

    def interrupt(*_: object) -> None:
        handle(signal.SIG_IGN)
        # The flag ends the loop even if a compiler's callback swallows the exception.
        stop.set()
        raise KeyboardInterrupt

    def handle(handler: Any) -> None:
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, handler)

    handle(interrupt)
    with suppress(KeyboardInterrupt):
        yield
