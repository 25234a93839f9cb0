"""The messages that stand for one frame of a result."""

from collections.abc import Callable, Collection
from functools import cache
from typing import Any

import numpy as np

from tofrecon.io._export_formats import organized_cloud
from tofrecon.io._export_times import NS_PER_S
from tofrecon.io._export_view import ExportView
from tofrecon.io._rectification import Rectification
from tofrecon.model import Camera, Result

DEFAULT_FRAME_ID = "tofrecon_optical_frame"
# What is published, with its type in sensor_msgs.
TOPICS = {
    "/tofrecon/depth/camera_info": "CameraInfo",
    "/tofrecon/depth/image_rect": "Image",
    "/tofrecon/amplitude/image_rect": "Image",
    "/tofrecon/uncertainty/image_rect": "Image",
    "/tofrecon/points": "PointCloud2",
}

# It builds a message from the name of its type, such as "std_msgs/msg/Header", and its fields as in ROS 2.
Maker = Callable[..., Any]

_FLOAT32_FIELD = 7


class Publication:
    """Makes the messages of one camera's frames.

    The images are rectified, since ROS's tools ignore a depth image's distortion. The cloud keeps the
    camera's own pixels, and so also the rim that rectifying cuts off.

    Args:
        view: it has a lens, and has prepared the frames.
    """

    def __init__(self, view: ExportView, make: Maker) -> None:
        assert view.camera is not None
        assert view.rays is not None
        self._rays, self._make = view.rays, make
        self.rectification = Rectification(view.camera, view.rays.shape[:2])

    def messages(
        self, frame: Result, stamp_ns: int, frame_id: str | None = None, topics: Collection[str] = TOPICS
    ) -> dict[str, Any]:
        """The messages by topic, for a frame that `ExportView.frame` has made."""
        seconds, nanoseconds = divmod(stamp_ns, NS_PER_S)
        stamp = self._make("builtin_interfaces/msg/Time", sec=seconds, nanosec=nanoseconds)
        name = frame_id or frame.frame_id or DEFAULT_FRAME_ID
        header, rectified = self._make("std_msgs/msg/Header", stamp=stamp, frame_id=name), self.rectification
        z = cache(lambda: rectified.z(frame.depth))
        makers: dict[str, Callable[[], Any]] = {
            "/tofrecon/depth/camera_info": lambda: self._camera_info(
                header, rectified.camera, frame.depth.shape
            ),
            "/tofrecon/depth/image_rect": lambda: self._image(header, z()),
            "/tofrecon/amplitude/image_rect": lambda: self._image(
                header, rectified.nearest(frame.amplitude, 0)
            ),
            "/tofrecon/uncertainty/image_rect": lambda: self._image(
                header, rectified.nearest(frame.uncertainty_m, np.nan) + 0 * z()
            ),
            "/tofrecon/points": lambda: self._cloud(header, organized_cloud(frame, self._rays)),
        }
        return {topic: makers[topic]() for topic in topics}

    def _camera_info(self, header: Any, camera: Camera, shape: tuple[int, ...]) -> Any:
        matrices = {"d": np.zeros(5), "k": camera.matrix, "r": np.eye(3), "p": camera.matrix @ np.eye(3, 4)}
        whole = {"x_offset": 0, "y_offset": 0, "height": 0, "width": 0, "do_rectify": False}
        return self._sensor_message(
            "CameraInfo",
            header,
            shape,
            distortion_model="plumb_bob",
            **{name: matrix.ravel() for name, matrix in matrices.items()},
            binning_x=0,
            binning_y=0,
            roi=self._make("sensor_msgs/msg/RegionOfInterest", **whole),
        )

    def _image(self, header: Any, values: np.ndarray) -> Any:
        rows = np.ascontiguousarray(values, "<f4").view(np.uint8)
        return self._sensor_message(
            "Image",
            header,
            values.shape,
            encoding="32FC1",
            is_bigendian=0,
            step=rows.shape[1],
            data=rows.ravel(),
        )

    def _cloud(self, header: Any, cloud: np.ndarray) -> Any:
        rows = cloud.view(np.uint8)
        layout: Any = cloud.dtype.fields
        fields = [
            self._make(
                "sensor_msgs/msg/PointField", name=name, offset=offset, datatype=_FLOAT32_FIELD, count=1
            )
            for name, (_, offset) in layout.items()
        ]
        return self._sensor_message(
            "PointCloud2",
            header,
            cloud.shape,
            fields=fields,
            is_bigendian=False,
            point_step=cloud.itemsize,
            row_step=rows.shape[1],
            data=rows.ravel(),
            is_dense=False,
        )

    def _sensor_message(self, name: str, header: Any, shape: tuple[int, ...], **fields: Any) -> Any:
        return self._make(f"sensor_msgs/msg/{name}", header=header, height=shape[0], width=shape[1], **fields)
