"""The pixels of sensor_msgs' Image and CompressedImage."""

import re
import struct
from io import BytesIO
from typing import Any

import numpy as np
from PIL import Image

from tofrecon.errors import InputError
from tofrecon.io._limits import check_size

_ALIASES = {"mono8": "8UC1", "mono16": "16UC1"}
_GREY_TYPES = {"L": np.uint8, "I;16": np.uint16, "I": np.uint16}
# What compressed_depth_image_transport puts first: an enumeration, and the A and B of inverse depth.
_DEPTH_HEADER = struct.Struct("<iff")
_PNG = b"\x89PNG"


def encoding_of(message: Any) -> str:
    return str(message.encoding if hasattr(message, "encoding") else message.format)


def pixels(message: Any) -> np.ndarray:
    """(channels, H, W), in the machine's byte order. Colour pictures are refused."""
    if hasattr(message, "encoding"):
        return _plain(message)
    data = message.data.tobytes()
    return (_compressed_depth(data, message.format) if "compressedDepth" in message.format else _grey(data))[
        None
    ]


def _plain(message: Any) -> np.ndarray:
    match = re.fullmatch(
        r"(8|16|32|64)([USF])(?:C([1-9]\d?))?", _ALIASES.get(message.encoding, message.encoding)
    )
    if not match or match[1] + match[2] == "8F":
        raise InputError(
            f"its encoding is {message.encoding[:40]!r}, and not mono16, 16UC1, 32FC1 or the like"
        )
    order, kind = "<>"[bool(message.is_bigendian)], match[2].lower().replace("s", "i")
    dtype, channels = np.dtype(f"{order}{kind}{int(match[1]) // 8}"), int(match[3] or 1)
    height, width, used = message.height, message.width, message.width * channels * dtype.itemsize
    # Some drivers leave the step at 0, or state it in pixels.
    step = used if message.data.size == height * used else message.step
    if not height or not 0 < used <= step or message.data.size < height * step:
        raise InputError(
            f"an image of {width}×{height} pixels has {message.data.size} bytes, in rows of {step}"
        )
    rows = np.ascontiguousarray(message.data[: height * step].reshape(height, step)[:, :used])
    return (
        rows.view(dtype).reshape(height, width, channels).transpose(2, 0, 1).astype(dtype.newbyteorder("="))
    )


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
    """Depth in floats is stored as the 16-bit integer A / depth + B, with 0 for none."""
    body = data if data.startswith(_PNG) else data[_DEPTH_HEADER.size :]
    stored = _rvl(body) if encoding.rstrip().endswith("rvl") else _grey(body)
    if not encoding.startswith("32F"):
        return stored
    if body is data:
        raise InputError("its compressed depth lacks the header that gives its scale")
    _, a, b = _DEPTH_HEADER.unpack_from(data)
    return (a / np.where((stored > 0) & (stored > b), stored.astype(float) - b, np.nan)).astype(np.float32)


def _rvl(data: bytes) -> np.ndarray:
    """After the width and the height: a number of zeros, a number of others, their differences, and so on.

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
    """Each nibble has three bits of a number, the lowest first, and a fourth that says that more follow."""
    words = np.frombuffer(data, "<u4", len(data) // 4)
    nibbles = (words[:, None] >> np.arange(28, -1, -4, dtype=np.uint32) & 15).ravel().astype(np.int64)
    ends = np.flatnonzero(nibbles < 8) + 1
    if not ends.size:
        return ends
    starts = np.concatenate([[0], ends[:-1]])
    places = (np.arange(ends[-1]) - np.repeat(starts, ends - starts)).clip(max=10)
    return np.add.reduceat((nibbles[: ends[-1]] & 7) << 3 * places, starts)
