"""Portable float maps with one channel."""

import re

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._files import PathLike, atomic_output, require_file
from tofrecon.io._limits import check_size

_HEADER = re.compile(rb"Pf\s+(\d+)\s+(\d+)\s+([-+]?)[\d.]+(?:[eE][-+]?\d+)?[ \t]*(?:\r\n|\s)")
_LONGEST_HEADER = 128


def read_pfm(path: PathLike) -> np.ndarray:
    """The float32 image, top row first. Of the header's scale only the sign counts: the byte order."""
    path = require_file(path)
    with path.open("rb") as file:
        header = _HEADER.match(file.read(_LONGEST_HEADER))
    if header is None:
        raise InputError(f"{path} is no one-channel PFM file, which starts with 'Pf', a size and a scale")
    width, height = int(header[1]), int(header[2])
    check_size(str(path), (height, width))
    stored = path.stat().st_size - header.end()
    if stored < 4 * width * height:
        raise InputError(f"{path} is truncated: {stored} bytes for {width}×{height} pixels; copy it again")
    pixels = np.fromfile(path, "<f4" if header[3] == b"-" else ">f4", width * height, offset=header.end())
    return pixels.reshape(height, width)[::-1].astype(np.float32)


def write_pfm(path: PathLike, image: np.ndarray) -> None:
    """Write an (H, W) image, top row first, as little-endian float32."""
    height, width = image.shape
    with atomic_output(path) as temporary:
        temporary.write_bytes(f"Pf\n{width} {height}\n-1.0\n".encode() + image[::-1].astype("<f4").tobytes())
