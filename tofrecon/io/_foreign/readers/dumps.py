"""Headerless dumps."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign.readers.container import Container, Index
from tofrecon.io._foreign.settings.options import PACKED_TYPES
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.io._limits import check_size
from tofrecon.io._listing import ArrayInfo

_MOST_METADATA_ROWS = 4
_MOST_EXTRA_IMAGES = 2
_MOST_HEADER_BYTES = 4096


class Dump(Container):
    """Frames of a stated shape and number type, one after another."""

    kind = "binary dump"
    counting_axes = 1

    def __init__(self, path: Path, profile: SensorProfile) -> None:
        super().__init__(path)
        if profile.shape is None:
            raise InputError(
                f"{path} is no HDF5, MATLAB, NumPy, TIFF, PNG, PGM, PFM, CSV, Matroska or ROS file. If it is "
                "a headerless dump, give --sensor NAME, or `tofrecon import` a frame's --shape and --dtype"
            )
        self._shape = shape = tuple(profile.shape)
        check_size(f"{path}: a frame", shape)
        name = profile.dtype or "uint16"
        self._packed_bits = PACKED_TYPES.get(name)
        dtype = np.dtype("uint16" if self._packed_bits else name.removesuffix("be"))
        dtype = dtype.newbyteorder(">" if name.endswith("be") else "<")
        self._start, self._frame_start = profile.header_bytes or 0, profile.frame_header_bytes or 0
        self._trailer_rows = profile.trailer_rows or 0
        self._used_bytes = _packed_bytes(shape[-1], self._packed_bits) or shape[-1] * dtype.itemsize
        self._row_bytes = profile.row_bytes or self._used_bytes
        if self._row_bytes < self._used_bytes:
            raise InputError(
                f"{shape[-1]} values of {name} take {self._used_bytes} bytes, more than --row-bytes "
                f"{self._row_bytes}; correct it, --shape or --dtype"
            )
        size, frame_bytes = max(path.stat().st_size - self._start, 0), self._frame_bytes(shape)
        if not size or size % frame_bytes:
            readings = ", or ".join(self._other_readings(size)) if size else ""
            raise InputError(
                f"{path} has {size:,} bytes of data, which is {size / frame_bytes:.6g} frames of "
                f"{frame_bytes:,} bytes ({name}, shape {shape}); it is truncated, or --shape, "
                f"--dtype or --header-bytes is wrong{f'. Its size would fit {readings}' * bool(readings)}"
            )
        self.entries[""] = ArrayInfo((size // frame_bytes, *shape), dtype)

    def _read_stored(self, name: str, index: Index) -> np.ndarray:
        shape, dtype = self.entries[name]
        frames = np.memmap(self.path, np.uint8, "r", self._start, (shape[0], self._frame_bytes(self._shape)))
        end = frames.shape[1] - self._trailer_rows * self._row_bytes
        rows = frames[index[:1]][:, self._frame_start : end].reshape(-1, *shape[1:-1], self._row_bytes)
        rows = np.asarray(rows[..., : self._used_bytes])
        values = (
            _unpacked(rows, self._packed_bits)[..., : shape[-1]] if self._packed_bits else rows.view(dtype)
        )
        return np.array(values[slice(None), *index[1:]])

    def _frame_bytes(self, shape: tuple[int, ...]) -> int:
        return self._frame_start + (math.prod(shape[:-1]) + self._trailer_rows) * self._row_bytes

    def _other_readings(self, size: int) -> Iterator[str]:
        """Options under which the data would be whole frames."""
        *images, height, width = self._shape
        shapes = {
            (*images, height + extra, width): f"with --rows to drop the {extra} extra"
            for extra in range(1, _MOST_METADATA_ROWS + 1)
        } | {
            (math.prod(images) + extra, height, width): f"with --images to drop the {extra} extra"
            for extra in range(1, _MOST_EXTRA_IMAGES + 1)
            if images
        }
        for shape, remark in shapes.items():
            if size % self._frame_bytes(shape) == 0:
                yield f"--shape {' '.join(map(str, shape))} ({remark})"
                return
        frame_bytes = self._frame_bytes(self._shape)
        count, left_over = divmod(size, frame_bytes)
        if count and left_over <= _MOST_HEADER_BYTES:
            yield f"--header-bytes {self._start + left_over}"
        for frames in range(count, max(size // (frame_bytes + _MOST_HEADER_BYTES + 1), 1), -1):
            if size % frames == 0:
                yield f"--frame-header-bytes {self._frame_start + size // frames - frame_bytes}"
                return


def _packed_bytes(count: int, bits: int | None) -> int:
    """The bytes in a row of `count` packed values. A row is padded to whole groups."""
    if bits is None:
        return 0
    group = 8 // (bits - 8)
    return math.ceil(count / group) * (group + 1)


def _unpacked(rows: np.ndarray, bits: int) -> np.ndarray:
    """The values in rows of packed bytes.

    MIPI CSI-2 sends the high bytes of a group of values, then one byte of their low bits, first lowest.
    """
    low_bits = bits - 8
    groups = rows.reshape(*rows.shape[:-1], -1, 8 // low_bits + 1).astype(np.uint16)
    low = groups[..., -1:] >> np.arange(0, 8, low_bits, dtype=np.uint16) & (2**low_bits - 1)
    return (groups[..., :-1] << low_bits | low).reshape(*rows.shape[:-1], -1)
