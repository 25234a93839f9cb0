"""Rectified frames as a ROS 1 bag, or as an MCAP file of ROS 2."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._export_formats import organized_cloud
from tofrecon.io._export_times import NS_PER_S
from tofrecon.io._files import atomic_output
from tofrecon.model import Camera, Result

try:
    from rosbags import rosbag1, rosbag2
    from rosbags.typesys import Stores, get_typestore
except ImportError as error:
    raise InputError("writing a bag needs rosbags; run: pip install 'tofrecon[ros]'") from error

DEFAULT_FRAME_ID = "tofrecon_optical_frame"

_FLOAT32_FIELD = 7


def write_bag(
    path: Path,
    frames: Iterable[Result],
    camera: Camera,
    times_ns: tuple[np.ndarray, np.ndarray],
    frame_id: str | None,
) -> None:
    """Frames of radial depth from a pinhole, with the stamps and playing times of `bag_times`."""
    is_ros1 = path.suffix.lower() == ".bag"
    messages, connections, rays = _Messages(is_ros1), {}, None
    with _rosbag1_writer(path) if is_ros1 else _mcap_writer(path) as writer:
        for index, (frame, stamp, played) in enumerate(zip(frames, *times_ns, strict=True)):
            rays = camera.rays(frame.depth.shape) if rays is None else rays
            header = messages.header(index, int(stamp), frame_id or frame.frame_id or DEFAULT_FRAME_ID)
            cloud = organized_cloud(frame, rays)
            for topic, message in {
                "/tofrecon/depth/camera_info": messages.camera_info(header, camera, cloud.shape),
                "/tofrecon/depth/image_rect": messages.image(header, cloud["z"]),
                "/tofrecon/amplitude/image_rect": messages.image(header, frame.amplitude),
                "/tofrecon/uncertainty/image_rect": messages.image(header, cloud["uncertainty_m"]),
                "/tofrecon/points": messages.cloud(header, cloud),
            }.items():
                if topic not in connections:
                    connections[topic] = writer.add_connection(
                        topic, message.__msgtype__, typestore=messages.store
                    )
                writer.write(connections[topic], int(played), messages.serialized(message))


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


class _Messages:
    """The two ROS differ in the header's sequence number, and in the case of CameraInfo's matrices."""

    def __init__(self, is_ros1: bool) -> None:
        self._is_ros1 = is_ros1
        self.store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_JAZZY)

    def serialized(self, message: Any) -> memoryview:
        serialize = self.store.serialize_ros1 if self._is_ros1 else self.store.serialize_cdr
        return serialize(message, message.__msgtype__)

    def header(self, index: int, stamp_ns: int, frame_id: str) -> Any:
        stamp = self.store.types["builtin_interfaces/msg/Time"](*divmod(stamp_ns, NS_PER_S))
        sequence = {"seq": index} if self._is_ros1 else {}
        return self.store.types["std_msgs/msg/Header"](**sequence, stamp=stamp, frame_id=frame_id)

    def camera_info(self, header: Any, camera: Camera, shape: tuple[int, ...]) -> Any:
        matrices = np.zeros(5), camera.matrix, np.eye(3), camera.matrix @ np.eye(3, 4)
        names = "DKRP" if self._is_ros1 else "dkrp"
        return self._sensor_message("CameraInfo")(
            header,
            *shape,
            distortion_model="plumb_bob",
            **{name: matrix.ravel() for name, matrix in zip(names, matrices, strict=True)},
            binning_x=0,
            binning_y=0,
            roi=self._sensor_message("RegionOfInterest")(0, 0, 0, 0, do_rectify=False),
        )

    def image(self, header: Any, values: np.ndarray) -> Any:
        rows = np.ascontiguousarray(values, "<f4").view(np.uint8)
        return self._sensor_message("Image")(
            header, *values.shape, encoding="32FC1", is_bigendian=0, step=rows.shape[1], data=rows.ravel()
        )

    def cloud(self, header: Any, cloud: np.ndarray) -> Any:
        rows, field = cloud.view(np.uint8), self._sensor_message("PointField")
        layout: Any = cloud.dtype.fields
        return self._sensor_message("PointCloud2")(
            header,
            *cloud.shape,
            fields=[field(name, offset, _FLOAT32_FIELD, count=1) for name, (_, offset) in layout.items()],
            is_bigendian=False,
            point_step=cloud.itemsize,
            row_step=rows.shape[1],
            data=rows.ravel(),
            is_dense=False,
        )

    def _sensor_message(self, name: str) -> Any:
        return self.store.types[f"sensor_msgs/msg/{name}"]
