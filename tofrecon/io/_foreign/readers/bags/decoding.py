"""From a record's bytes to a message.

Messages are read by their standard definitions, which no ROS release has changed. So a bag need not hold any,
and those of its other topics do not matter.
"""

import struct
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from tofrecon.errors import InputError
from tofrecon.io._foreign.readers.bags.storage import Channel, unpacked_message

# In place of a CameraInfo, Orbbec's viewer records this message for each stream.
_ORBBEC_LENS = "custom_msg/msg/OBStreamProfileInfo"
_ORBBEC_FIELDS = (
    *("std_msgs/Header header", "uint8 stream", "uint8 format", "float32[12] extrinsics", "uint16 width"),
    *("uint16 height", "uint16 fps", "float32[4] intrinsics", "float32[8] distortion", "uint8 model"),
)
_ORBBEC_FISHEYE = 5
TYPES = {_ORBBEC_LENS} | {
    f"sensor_msgs/msg/{name}" for name in ("Image", "CompressedImage", "PointCloud2", "CameraInfo")
}


def decoded(channel: Channel, data: bytes) -> Any:
    """The message in a record's bytes. Fields that a vendor has appended to the standard ones are skipped."""
    store = _store(channel.is_ros1)
    definition = store.get_msgdef(channel.type)
    try:
        if not channel.is_ros1:
            view = memoryview(unpacked_message(data))
            read = definition.deserialize_cdr_le if view[1] & 1 else definition.deserialize_cdr_be
            return read(view[4:], 0, definition.cls, store)[0]
        message, end = definition.deserialize_ros1(memoryview(data), 0, definition.cls, store)
    # Each version of rosbags has its own exceptions for a broken message.
    except Exception as error:
        raise InputError("its bytes are no whole message") from error
    if hasattr(message, "encoding") and len(data) >= end + 4:
        # Orbbec's and RealSense's viewers first append the metres per count, or 0.
        (message.depth_units,) = struct.unpack_from("<f", data, end)
    return _orbbec_info(message) if channel.type == _ORBBEC_LENS else message


@cache
def _store(is_ros1: bool) -> Any:
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    store.register(get_types_from_msg("\n".join(_ORBBEC_FIELDS), _ORBBEC_LENS))
    return store


def _orbbec_info(profile: Any) -> Any:
    """A CameraInfo from an Orbbec stream profile, whose distortion is in the order k1 to k6, p1, p2."""
    (fx, fy, cx, cy), is_fisheye = profile.intrinsics, profile.model == _ORBBEC_FISHEYE
    return SimpleNamespace(
        header=profile.header,
        width=profile.width,
        height=profile.height,
        distortion_model="equidistant" if is_fisheye else "rational_polynomial",
        k=np.array([fx, 0, cx, 0, fy, cy, 0, 0, 1]),
        d=profile.distortion[:4] if is_fisheye else profile.distortion[[0, 1, 6, 7, 2, 3, 4, 5]],
    )
