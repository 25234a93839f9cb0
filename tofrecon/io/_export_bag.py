"""Frames as a ROS 1 bag, or as an MCAP file of ROS 2."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._export_view import ExportView
from tofrecon.io._files import atomic_output
from tofrecon.io._mcap import McapWriter
from tofrecon.io._rectification import Rectification
from tofrecon.io._ros.published import Publication
from tofrecon.model import Result

try:
    from rosbags import typesys
except ImportError as error:
    raise InputError("writing a bag needs rosbags; run: pip install 'tofrecon[ros]'") from error

# The fields of the standard messages that a bag needs. To load all of ROS's takes longer than ten frames do.
_DEFINITIONS = {
    "std_msgs/msg/Header": "builtin_interfaces/Time stamp, string frame_id",
    "sensor_msgs/msg/RegionOfInterest": "uint32 x_offset, uint32 y_offset, uint32 height, uint32 width, "
    "bool do_rectify",
    "sensor_msgs/msg/CameraInfo": "std_msgs/Header header, uint32 height, uint32 width, "
    "string distortion_model, float64[] d, float64[9] k, float64[9] r, float64[12] p, uint32 binning_x, "
    "uint32 binning_y, RegionOfInterest roi",
    "sensor_msgs/msg/Image": "std_msgs/Header header, uint32 height, uint32 width, string encoding, "
    "uint8 is_bigendian, uint32 step, uint8[] data",
    "sensor_msgs/msg/PointField": "uint8 INT8=1, uint8 UINT8=2, uint8 INT16=3, uint8 UINT16=4, "
    "uint8 INT32=5, uint8 UINT32=6, uint8 FLOAT32=7, uint8 FLOAT64=8, string name, uint32 offset, "
    "uint8 datatype, uint32 count",
    "sensor_msgs/msg/PointCloud2": "std_msgs/Header header, uint32 height, uint32 width, "
    "PointField[] fields, bool is_bigendian, uint32 point_step, uint32 row_step, uint8[] data, bool is_dense",
}

# A function that declares a topic with its type, and one that writes a message to what the first returned.
_Writer = tuple[Callable[[str, str], Any], Callable[[Any, int, memoryview], None]]


def write_bag(
    path: Path,
    frames: Iterable[Result],
    view: ExportView,
    times_ns: tuple[np.ndarray, np.ndarray],
    frame_id: str | None,
) -> Rectification:
    """Write the view's frames at the times of `bag_times`. Returns the rectification of the bag's images."""
    is_ros1 = path.suffix.lower() == ".bag"
    store = _message_types(is_ros1)
    serialize = store.serialize_ros1 if is_ros1 else store.serialize_cdr
    index, connections = 0, {}

    def make(kind: str, /, **fields: Any) -> Any:
        # ROS 1 numbers its headers, and has capitals for a CameraInfo's matrices.
        if is_ros1:
            fields = {name.upper() if len(name) == 1 else name: value for name, value in fields.items()}
            fields |= {"seq": index} if "stamp" in fields else {}
        return store.types[kind](**fields)

    publication = Publication(view, make)
    open_writer = _rosbag1_writer if is_ros1 else _mcap_writer
    with atomic_output(path) as temporary, open_writer(temporary, store) as (add_topic, write):
        for frame, stamp, played in zip(frames, *times_ns, strict=True):
            for topic, message in publication.messages(frame, int(stamp), frame_id).items():
                if topic not in connections:
                    connections[topic] = add_topic(topic, message.__msgtype__)
                write(connections[topic], int(played), serialize(message, message.__msgtype__))
            index += 1
    return publication.rectification


def _message_types(is_ros1: bool) -> Any:
    """A type store of rosbags that holds the `_DEFINITIONS`."""
    store = typesys.get_typestore(typesys.Stores.EMPTY)
    types: dict[str, Any] = {}
    for name, fields in _DEFINITIONS.items():
        if is_ros1:
            fields = re.sub(r" [dkrp],", lambda match: match[0].upper(), fields)
            fields = "uint32 seq, " * name.endswith("Header") + fields
        types |= typesys.get_types_from_msg(fields.replace(", ", "\n"), name)
    store.register(types)
    return store


@contextmanager
def _rosbag1_writer(path: Path, store: Any) -> Iterator[_Writer]:
    from rosbags.rosbag1 import Writer

    with Writer(path) as writer:
        yield lambda topic, kind: writer.add_connection(topic, kind, typestore=store), writer.write


@contextmanager
def _mcap_writer(path: Path, store: Any) -> Iterator[_Writer]:
    with path.open("wb") as file:
        writer = McapWriter(file)

        def add_topic(topic: str, kind: str) -> int:
            return writer.add_topic(topic, kind, store.generate_msgdef(kind, ros_version=2)[0])

        yield add_topic, writer.write
        writer.finish()
