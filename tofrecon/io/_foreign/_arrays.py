"""NumPy's files, and headerless dumps."""

import math
import zipfile
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from tofrecon.errors import InputError
from tofrecon.io._foreign._advice import Entry
from tofrecon.io._foreign._container import Container, Index
from tofrecon.io._foreign._profile import SensorProfile
from tofrecon.io._limits import MAX_LOADED_VALUES, check_size


class NpyFile(Container):
    kind = "NumPy array"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        array = npy.open_memmap(path, mode="r")
        self.entries[""] = Entry(array.shape, array.dtype)

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        # A mapping that lasted would keep every frame that was ever read in memory.
        return np.array(npy.open_memmap(self.path, mode="r")[index])


class NpzFile(Container):
    kind = "NumPy archive"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._loaded: dict[str, np.ndarray] = {}
        with zipfile.ZipFile(path) as archive:
            for member in archive.namelist():
                if member.endswith(".npy"):
                    with archive.open(member) as stream:
                        is_first_version = npy.read_magic(stream) == (1, 0)
                        read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
                        shape, _, dtype = read(stream)
                    self.entries[member.removesuffix(".npy")] = Entry(shape, dtype)

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        if name not in self._loaded:
            held = sum(array.size for array in self._loaded.values())
            check_size(f"{self.path}: {name}", self.entries[name].shape, MAX_LOADED_VALUES - held)
            with np.load(self.path, allow_pickle=False) as archive:
                self._loaded[name] = archive[name]
        return self._loaded[name][index]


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
