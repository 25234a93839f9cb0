"""HDF5 files in any layout, MATLAB's version 7.3 among them."""

from pathlib import Path

import h5py
import numpy as np

from tofrecon.io import _hdf5
from tofrecon.io._foreign._advice import Entry
from tofrecon.io._foreign.readers.container import Container, Index

_MAX_CELLS = 2**16


class Hdf5File(Container):
    kind = "HDF5 file"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._file = _hdf5.open_hdf5(path)
        self._stored_names: dict[str, str] = {}
        # A dataset that stays open keeps its last chunks, which the next frame may share.
        self._last: tuple[str, h5py.Dataset] | None = None
        try:
            self.entries = _hdf5.list_datasets(self._file)
            self.attributes = _hdf5.small_attributes(self._file)
            with path.open("rb") as file:
                has_matlab_header = file.read(6) == b"MATLAB"
            if has_matlab_header or any("MATLAB_class" in self._file[name].attrs for name in self.entries):
                self._show_as_matlab_does()
        except BaseException:
            self.close()
            raise

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        if self._last is None or self._last[0] != name:
            self._last = name, _hdf5.find_dataset(self._file, self._stored_names.get(name, name))
        dataset = self._last[1]
        values = np.asarray(dataset[(..., *index[::-1]) if self.is_reversed else index])
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        return values.T if self.is_reversed else values

    def close(self) -> None:
        self._file.close()

    def _show_as_matlab_does(self) -> None:
        """Reverse the axes, and name the elements of a cell array name/1, name/2, ..."""
        self.kind, self.is_reversed = "MATLAB 7.3 file", True
        stored, self.entries = self.entries, {}
        for name, entry in stored.items():
            if name.startswith("#"):
                continue
            dataset = self._file[name]
            members = {name: name}
            if h5py.check_ref_dtype(dataset.dtype) and dataset.size <= _MAX_CELLS:
                cells = enumerate(np.ravel(dataset[()]), 1)
                members = {f"{name}/{i}": self._file[cell].name.lstrip("/") for i, cell in cells if cell}
            for shown, member in members.items():
                if member in stored:
                    entry = stored[member]
                    is_text = _hdf5.attribute(self._file[member], "MATLAB_class") == "char"
                    self.entries[shown] = Entry(entry.shape[::-1], np.dtype("U") if is_text else entry.dtype)
                    self._stored_names[shown] = member
