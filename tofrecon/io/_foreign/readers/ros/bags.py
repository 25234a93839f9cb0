"""ROS 1 bags, and ROS 2's sqlite3 and MCAP files, through rosbags."""

from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from tofrecon.errors import InputError
from tofrecon.io._foreign.readers.ros.images import encoding_of, pixels
from tofrecon.io._foreign.readers.ros.topics import Topic, choose_topics, implied_profile
from tofrecon.io._foreign.readers.timed import Message, TimedImages
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.io._listing import Entry
from tofrecon.io._text import printable
from tofrecon.io.lenses import camera_from_info
from tofrecon.model import Camera

_LENS_TYPE = "sensor_msgs/msg/CameraInfo"
_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage", _LENS_TYPE)
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


class Bag:
    """An open bag. A ROS 2 bag's folder is given by its metadata.yaml.

    Messages are read by their standard definitions, which no ROS release has changed. So the bag need not
    hold any, and those of its other topics do not matter.
    """

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            is_ros1 = file.read(7) == b"#ROSBAG" or path.suffix.lower() == ".bag"
        self.kind = f"ROS {1 if is_ros1 else 2} bag"
        store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
        self._deserialize = store.deserialize_ros1 if is_ros1 else store.deserialize_cdr
        try:
            source = path.parent if path.suffix == ".yaml" else path
            self._reader = rosbag1.Reader(source) if is_ros1 else rosbag2.Reader(source)
            self._reader.open()
        except (rosbag1.ReaderError, rosbag2.ReaderError) as error:
            mend = "`rosbag reindex`" if is_ros1 else "`ros2 bag reindex` or `mcap recover`"
            raise InputError(
                f"{path} does not open as a {self.kind} ({printable(str(error)[:200])}); copy it again, or "
                f"if the recording was cut off, mend it with {mend}"
            ) from error
        self._path, self._connections = path, [c for c in self._reader.connections if c.msgtype in _TYPES]

    def close(self) -> None:
        self._reader.close()

    def topics(self) -> list[Topic]:
        """Those with images or a CameraInfo."""
        names = sorted({connection.topic for connection in self._connections})
        return [self._topic(name, first) for name in names if (first := self.first(name)) is not None]

    def first(self, name: str) -> Any:
        with closing(self.messages([name])) as messages:
            return next((contents for _, _, contents in messages), None)

    def messages(self, names: Sequence[str], start_ns: int | None = None) -> Generator[Message, None, None]:
        connections = [connection for connection in self._connections if connection.topic in names]
        # Early versions of rosbags skip an MCAP chunk that ends just at the start.
        for connection, time, data in self._reader.messages(connections, start_ns and start_ns - 1):
            if start_ns and time < start_ns:
                continue
            if data[:4] == _ZSTANDARD and self.kind != "ROS 1 bag":
                raise InputError(f"{self._path} has compressed messages; give the folder of the bag")
            yield names.index(connection.topic), time, self._deserialize(data, connection.msgtype)

    def _topic(self, name: str, first: Any) -> Topic:
        own = [connection for connection in self._connections if connection.topic == name]
        count, frame_id = sum(connection.msgcount for connection in own), first.header.frame_id
        if own[0].msgtype == _LENS_TYPE:
            return Topic(name, count, frame_id, "CameraInfo", is_lens=True)
        try:
            images = pixels(first)
        except InputError as error:
            return Topic(name, count, frame_id, str(error))
        return Topic(name, count, frame_id, encoding_of(first), Entry(images.shape, images.dtype))


class BagImages(TimedImages):
    """The chosen topics of a bag."""

    def __init__(self, path: Path, profile: SensorProfile) -> None:
        super().__init__(path)
        with ExitStack() as on_failure:
            self._bag = on_failure.enter_context(closing(Bag(path)))
            self.kind, topics = self._bag.kind, self._bag.topics()
            try:
                self._topics, self._lens = choose_topics(topics, profile)
                self.implied = implied_profile(self._topics, profile)
            except InputError as error:
                raise InputError(f"{path}: {error}") from error
            self._has_lenses = any(topic.is_lens for topic in topics)
            self.attributes = {"frame_id": self._topics[0].frame_id}
            self._index([topic.name for topic in self._topics])
            on_failure.pop_all()

    def close(self) -> None:
        self._bag.close()

    def camera(self, shape: tuple[int, ...]) -> Camera | None:
        if self._lens is None:
            if self._has_lenses:
                raise InputError("no CameraInfo clearly belongs to the images; add the right one to --topics")
            return None
        info = vars(self._bag.first(self._lens.name))
        return camera_from_info(info, shape, rectified=self._topics[0].is_rectified)

    def _messages(self, start_ns: int | None) -> Generator[Message, None, None]:
        return self._bag.messages([topic.name for topic in self._topics], start_ns)

    def _stamp_ns(self, message: Message) -> int:
        stamp = message[2].header.stamp
        return int(stamp.sec) * 10**9 + int(stamp.nanosec)

    def _images(self, message: Message) -> np.ndarray:
        try:
            return pixels(message[2])
        except InputError as error:
            raise InputError(
                f"{self.path}: a message on {self.stream_names[message[0]]} cannot be read, as {error}"
            ) from error
