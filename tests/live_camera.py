"""A depth camera before a tilted wall, as messages of any ROS library, and what a node must make of them."""

from types import SimpleNamespace

import numpy as np
from depth_recordings import camera_info, image

SHAPE = (36, 48)
NORMAL = np.array([0.2, -0.1, 1])
DEPTH, IR, INFO = "/cam/depth/image_raw", "/cam/ir/image_raw", "/cam/depth/camera_info"
OUT_DEPTH, OUT_POINTS = "/tofrecon/depth/image_rect", "/tofrecon/points"


def wall(distance=2.0, shape=SHAPE, focal=40):
    """The points of the plane NORMAL · p = distance."""
    row, column = np.indices(shape)
    rays = np.dstack([(column - (shape[1] - 1) / 2) / focal, (row - (shape[0] - 1) / 2) / focal, 1 + 0 * row])
    return distance * rays / (rays @ NORMAL)[..., None]


def frame(distance=2.0, shape=SHAPE, focal=40, noise_mm=0, seed=0):
    """By topic, in the form that `write_bag` takes."""
    z = wall(distance, shape, focal)[..., 2]
    noise = noise_mm * np.random.default_rng(seed).standard_normal(shape)
    return {
        INFO: camera_info(shape, focal),
        DEPTH: image(np.rint(1000 * z + noise).astype(np.uint16)),
        IR: image((3000 / z**2).astype(np.uint16)),
    }


def plain(kind, /, **fields):
    return SimpleNamespace(**fields)


def message(description, stamp_ns, frame_id="tof_optical", make=plain):
    kind, fields = description[0], dict(description[1])
    if kind == "CameraInfo":
        region = dict.fromkeys(("x_offset", "y_offset", "height", "width"), 0)
        fields["roi"] = make("RegionOfInterest", **region)
    if kind == "PointCloud2":
        fields["fields"] = [
            make("PointField", name=name, offset=offset, datatype=code, count=count)
            for name, offset, code, count in fields["fields"]
        ]
    stamp = make("Time", sec=stamp_ns // 10**9, nanosec=stamp_ns % 10**9)
    return make(kind, header=make("Header", stamp=stamp, frame_id=frame_id), **fields)


def stamp_of(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def values_of(message):
    """(H, W) of an image, and (H, W, 3) of a cloud."""
    values = np.frombuffer(message.data, "<f4").reshape(message.height, message.width, -1)
    return values[..., :3] if hasattr(message, "point_step") else values[..., 0]
