"""Headerless dumps."""

import math
from pathlib import Path

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign._advice import Entry
from tofrecon.io._foreign.readers.container import Container, Index
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.io._limits import check_size


class Dump(Container):
    """Frames of a stated shape and number type, one after another."""

    kind = "binary dump"
    counting_axes = 1

    def __init__(self, path: Path, profile: SensorProfile) -> None:
        super().__init__(path)
        self._start = profile.header_bytes or 0
        size = max(path.stat().st_size - self._start, 0)
        if profile.shape is None:
            raise InputError(
                f"{path} is no HDF5, MATLAB, NumPy, TIFF or PNG file. If it is "
                "a headerless dump, give --sensor NAME, or `tofrecon import` a frame's --shape and --dtype"
            )
        check_size(f"{path}: a frame", tuple(profile.shape))
        name = profile.dtype or "uint16"
        dtype = np.dtype(name.removesuffix("be")).newbyteorder(">" if name.endswith("be") else "<")
        frame_bytes = math.prod(profile.shape) * dtype.itemsize
        if not size or size % frame_bytes:
            raise InputError(
                f"{path} has {size:,} bytes of data, which is {size / frame_bytes:.6g} frames of "
                f"{frame_bytes:,} bytes ({name}, shape {profile.shape}); it is truncated, or --shape, "
                "--dtype or --header-bytes is wrong"
            )
        self.entries[""] = Entry((size // frame_bytes, *profile.shape), dtype)

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        shape, dtype = self.entries[name]
        return np.array(np.memmap(self.path, dtype, "r", self._start, shape)[index])
