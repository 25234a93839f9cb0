"""TIFF pages that tifffile cannot decode without an extra package, above all those in LZW."""

import io
import math
import struct
from typing import Any

import numpy as np
import tifffile
from PIL.TiffImagePlugin import TiffImageFile

_HORIZONTAL_PREDICTOR, _FLOAT_PREDICTOR = 2, 3
# The compressions that work on plain bytes: LZW, Deflate, PackBits, Deflate again, LZMA and Zstandard.
_BYTEWISE = (5, 8, 32773, 32946, 34925, 50000)


def needs_own_decoding(page: Any) -> bool:
    is_beyond = page.compression in (5, 50000) or page.predictor == _FLOAT_PREDICTOR
    return is_beyond and page.compression in _BYTEWISE and page.bitspersample == 8 * page.dtype.itemsize


def read_page(page: Any) -> np.ndarray:
    """The values of a page or frame of tifffile's. Pillow misreads many types, so it only expands bytes."""
    key = page.keyframe
    if not needs_own_decoding(key):
        return page.asarray()
    planes, _, height, width, channels = key.shaped
    rows, columns = (
        (key.tilelength, key.tilewidth) if key.is_tiled else (min(key.rowsperstrip, height), width)
    )
    grid = planes, math.ceil(height / rows), math.ceil(width / columns)
    image = np.empty((planes, height, width, channels), key.dtype)
    file: tifffile.FileHandle = key.parent.filehandle
    for (plane, i, j), offset, size in zip(
        np.ndindex(grid), page.dataoffsets, page.databytecounts, strict=True
    ):
        part = image[plane, i * rows : (i + 1) * rows, j * columns : (j + 1) * columns]
        file.seek(offset)
        row_bytes = columns * channels * key.dtype.itemsize
        raw = _expanded(file.read(size), int(key.compression), len(part), row_bytes)
        part[...] = _values(raw, key, channels)[:, : part.shape[1]]
    return image.reshape(key.shape)


def _expanded(packed: bytes, compression: int, rows: int, row_bytes: int) -> np.ndarray:
    """The first rows of a strip or tile, by way of a TIFF file that declares its bytes as 8-bit pixels."""
    packed += bytes(len(packed) % 2)
    tags = {256: row_bytes, 257: rows, 258: 8, 259: compression, 262: 1, 273: 8, 278: rows, 279: len(packed)}
    directory = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    head = struct.pack("<2sHI", b"II", 42, 8 + len(packed))
    with TiffImageFile(
        io.BytesIO(head + packed + struct.pack("<H", len(tags)) + directory + bytes(4))
    ) as image:
        return np.asarray(image)


def _values(raw: np.ndarray, page: Any, channels: int) -> np.ndarray:
    """The values in rows of bytes, as (row, column, channel), with the page's predictor undone."""
    size, shape = page.dtype.itemsize, (len(raw), -1, channels)
    if page.predictor == _FLOAT_PREDICTOR:
        # A row holds the differences of its values' highest bytes, then of the next, and so on.
        planes = raw.reshape(shape).cumsum(axis=1, dtype=np.uint8).reshape(len(raw), size, -1)
        return planes.swapaxes(1, 2).copy().view(page.dtype.newbyteorder(">")).reshape(shape)
    words = raw.view(f"{page.parent.byteorder}u{size}").astype(f"u{size}").reshape(shape)
    if page.predictor == _HORIZONTAL_PREDICTOR:
        words = words.cumsum(axis=1, dtype=words.dtype)
    return words.view(page.dtype.newbyteorder("="))
