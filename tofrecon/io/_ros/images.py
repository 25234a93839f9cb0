"""The pixels of sensor_msgs' Image, CompressedImage and PointCloud2."""

import re
import struct
from collections.abc import Hashable, Sequence
from io import BytesIO
from typing import Any

import numpy as np
from PIL import Image

from tofrecon.errors import InputError
from tofrecon.io._foreign.readers.roles import ImageRole, role_of
from tofrecon.io._limits import check_size

# Beside ROS's own names, these are Orbbec's and GenICam's.
_ALIASES = {
    "mono8": "8UC1",
    "mono16": "16UC1",
    "z16": "16UC1",
    "coord3d_abc16": "16UC3",
    "coord3d_abcy16": "16UC4",
}
_GREY_TYPES = {"L": np.uint8, "I;16": np.uint16, "I": np.uint16}
_POINT_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), 1))
# What compressed_depth_image_transport puts first: an enumeration, and the A and B of inverse depth.
_DEPTH_HEADER = struct.Struct("<iff")
_PNG = b"\x89PNG"


def stamp_ns(message: Any) -> int:
    return int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec)


def is_cloud(message: Any) -> bool:
    return hasattr(message, "point_step")


def encoding_of(message: Any) -> str:
    if is_cloud(message):
        return "cloud"
    return str(message.encoding if hasattr(message, "encoding") else message.format)


def pixels(message: Any) -> np.ndarray:
    """A message's pixels as (channels, H, W), in the machine's byte order. Colour pictures are refused.

    A cloud's channels are x, y and z, and its intensity if it has one.
    """
    channels = _channels(message)
    return np.array(channels, np.result_type(*(channel.dtype.newbyteorder("=") for channel in channels)))


def form_of(message: Any) -> Hashable:
    """A value that is equal for images of one size and type. A plainly unreadable message is refused.

    This is quick, as it neither copies nor unpacks the pixels.
    """
    if hasattr(message, "format"):
        if not len(message.data):
            raise InputError("its compressed image is empty")
        return str(message.format).partition(";")[0]
    return tuple((channel.shape, channel.dtype.str[1:]) for channel in _channels(message))


def _channels(message: Any) -> Sequence[np.ndarray]:
    if not hasattr(message, "format"):
        return _cloud(message) if is_cloud(message) else _plain(message)
    data = bytes(message.data)
    return [_compressed_depth(data, message.format) if "compressedDepth" in message.format else _grey(data)]


def _plain(message: Any) -> list[np.ndarray]:
    encoding = _ALIASES.get(message.encoding.lower(), message.encoding)
    match = re.fullmatch(r"(8|16|32|64)([USF])(?:C([1-9]\d?))?", encoding)
    if not match or match[1] + match[2] == "8F":
        raise InputError(
            f"its encoding is {message.encoding[:40]!r}, and not mono16, 16UC1, 32FC1 or the like"
        )
    size, count = int(match[1]) // 8, int(match[3] or 1)
    kind = f"{match[2].lower().replace('s', 'i')}{size}"
    return [_channel(message, kind, size * index, size * count, message.step) for index in range(count)]


def _cloud(message: Any) -> list[np.ndarray]:
    fields = {field.name.lower(): field for field in message.fields if field.datatype in _POINT_TYPES}
    if not fields.keys() >= set("xyz"):
        raise InputError("its points have no x, y and z")
    names = [*"xyz", *[name for name in fields if role_of(name) is ImageRole.AMPLITUDE][:1]]
    return [
        _channel(message, _POINT_TYPES[field.datatype], field.offset, message.point_step, message.row_step)
        for field in map(fields.__getitem__, names)
    ]


def _channel(message: Any, kind: str, offset: int, pixel_bytes: int, row_bytes: int) -> np.ndarray:
    """A view of the values that lie `offset` bytes into each pixel."""
    dtype, data = np.dtype("<>"[bool(message.is_bigendian)] + kind), np.frombuffer(message.data, np.uint8)
    height, width, used = message.height, message.width, message.width * pixel_bytes
    # Some drivers leave the step at 0, or state it in pixels.
    step = used if data.size == height * used else row_bytes
    if (
        not height
        or not 0 < used <= step
        or data.size < height * step
        or offset + dtype.itemsize > pixel_bytes
    ):
        raise InputError(f"an image of {width}×{height} pixels has {data.size} bytes, in rows of {step}")
    return np.ndarray((height, width), dtype, data, offset, (step, pixel_bytes))


def _grey(data: bytes) -> np.ndarray:
    try:
        with Image.open(BytesIO(data), formats=("PNG", "JPEG", "TIFF")) as image:
            check_size("an image", image.size)
            if image.mode not in _GREY_TYPES:
                raise InputError(f"it is a picture of mode {image.mode}, and not grey")
            return np.asarray(image).astype(_GREY_TYPES[image.mode])
    except (OSError, SyntaxError, Image.DecompressionBombError):
        raise InputError("it holds no whole PNG, JPEG or TIFF picture") from None


def _compressed_depth(data: bytes, encoding: str) -> np.ndarray:
    """The image in a message of the compressedDepth transport.

    Depth in floats is stored as the 16-bit integer A / depth + B, with 0 for none.
    """
    body = data if data.startswith(_PNG) else data[_DEPTH_HEADER.size :]
    stored = _rvl(body) if encoding.rstrip().lower().endswith("rvl") else _grey(body)
    if not encoding.startswith("32F"):
        return stored
    if body is data:
        raise InputError("its compressed depth lacks the header that gives its scale")
    _, a, b = _DEPTH_HEADER.unpack_from(data)
    return (a / np.where((stored > 0) & (stored > b), stored.astype(float) - b, np.nan)).astype(np.float32)


def _rvl(data: bytes) -> np.ndarray:
    """The depth image in RVL-compressed bytes.

    After the width and the height come a number of zeros, a number of others, their differences, and so on.

    A. D. Wilson, "Fast Lossless Depth Image Compression", ISS 2017.
    """
    width, height = struct.unpack_from("<II", data.ljust(8, b"\0"))
    check_size("an image", (height, width))
    numbers = _nibble_numbers(data[8:])
    is_valid, is_difference = np.zeros(height * width, bool), np.zeros(len(numbers), bool)
    pixel = at = 0
    while pixel < is_valid.size and at + 2 <= len(numbers):
        zeros, others = numbers[at : at + 2].tolist()
        is_valid[pixel + zeros : pixel + zeros + others] = is_difference[at + 2 : at + 2 + others] = True
        pixel, at = pixel + zeros + others, at + 2 + others
    if not pixel or pixel != is_valid.size or at > len(numbers):
        raise InputError("its RVL depth image is damaged")
    zigzag, image = numbers[is_difference], np.zeros(is_valid.size, np.uint16)
    image[is_valid] = np.cumsum((zigzag >> 1) ^ -(zigzag & 1))
    return image.reshape(height, width)


def _nibble_numbers(data: bytes) -> np.ndarray:
    """The variable-length numbers in RVL's bytes.

    Each nibble has three bits of a number, the lowest first, and a fourth that says that more follow.
    """
    words = np.frombuffer(data, "<u4", len(data) // 4)
    nibbles = (words[:, None] >> np.arange(28, -1, -4, dtype=np.uint32) & 15).ravel().astype(np.int64)
    ends = np.flatnonzero(nibbles < 8) + 1
    if not ends.size:
        return ends
    starts = np.concatenate([[0], ends[:-1]])
    places = (np.arange(ends[-1]) - np.repeat(starts, ends - starts)).clip(max=10)
    return np.add.reduceat((nibbles[: ends[-1]] & 7) << 3 * places, starts)
