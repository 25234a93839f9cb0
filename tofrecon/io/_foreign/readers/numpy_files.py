"""NumPy's files."""

import zipfile
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from tofrecon.io._foreign.readers.container import Container, Index
from tofrecon.io._limits import MAX_LOADED_VALUES, check_size
from tofrecon.io._listing import ArrayInfo


class NpyFile(Container):
    kind = "NumPy array"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        array = npy.open_memmap(path, mode="r")
        self.entries[""] = ArrayInfo(array.shape, array.dtype)
        self._split_records()

    def _read_stored(self, name: str, index: Index) -> np.ndarray:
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
                    self.entries[member.removesuffix(".npy")] = ArrayInfo(shape, dtype)
        self._declared = dict(self.entries)
        self._split_records()

    def _read_stored(self, name: str, index: Index) -> np.ndarray:
        if name not in self._loaded:
            held = sum(array.size for array in self._loaded.values())
            check_size(f"{self.path}: {name}", self._declared[name].shape, MAX_LOADED_VALUES - held)
            with np.load(self.path, allow_pickle=False) as archive:
                self._loaded[name] = archive[name]
        return self._loaded[name][index]
