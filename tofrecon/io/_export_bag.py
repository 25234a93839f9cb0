"""Frames as a ROS 1 bag, or as an MCAP file of ROS 2."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._export_view import View
from tofrecon.io._files import atomic_output
from tofrecon.io._rectification import Rectification
from tofrecon.io._ros.published import Publication
from tofrecon.model import Result

try:
    from rosbags import rosbag1, rosbag2
    from rosbags.typesys import Stores, get_typestore
except ImportError as error:
    raise InputError("writing a bag needs rosbags; run: pip install 'tofrecon[ros]'") from error


def write_bag(
    path: Path,
    frames: Iterable[Result],
    view: View,
    times_ns: tuple[np.ndarray, np.ndarray],
    frame_id: str | None,
) -> Rectification:
    """Write the view's frames at the times of `bag_times`. Returns how their images were rectified."""
    is_ros1 = path.suffix.lower() == ".bag"
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_JAZZY)
    serialize = store.serialize_ros1 if is_ros1 else store.serialize_cdr
    index, connections = 0, {}

    def make(kind: str, /, **fields: Any) -> Any:
        # ROS 1 numbers its headers, and has capitals for a CameraInfo's matrices.
        if is_ros1:
            fields = {name.upper() if len(name) == 1 else name: value for name, value in fields.items()}
            fields |= {"seq": index} if "stamp" in fields else {}
        return store.types[kind](**fields)

    publication = Publication(view, make)
    with _rosbag1_writer(path) if is_ros1 else _mcap_writer(path) as writer:
        for frame, stamp, played in zip(frames, *times_ns, strict=True):
            for topic, message in publication.messages(frame, int(stamp), frame_id).items():
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=store)
                writer.write(connections[topic], int(played), serialize(message, message.__msgtype__))
            index += 1
    return publication.rectification


@contextmanager
def _rosbag1_writer(path: Path) -> Iterator[Any]:
    with atomic_output(path) as temporary, rosbag1.Writer(temporary) as writer:
        yield writer


@contextmanager
def _mcap_writer(path: Path) -> Iterator[Any]:
    """rosbags writes a folder, whose one MCAP file repeats all of the metadata, its own name included."""
    with atomic_output(path) as temporary, TemporaryDirectory(prefix=".", dir=temporary.parent) as parent:
        folder = Path(parent, path.stem)
        with rosbag2.Writer(folder, version=8, storage_plugin=rosbag2.StoragePlugin.MCAP) as writer:
            yield writer
        (folder / f"{path.stem}.mcap").replace(temporary)
