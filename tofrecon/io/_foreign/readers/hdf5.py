"""HDF5 files in any layout, MATLAB's version 7.3 among them."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tofrecon.io import _hdf5
from tofrecon.io._foreign.readers.container import Container, Index, reporting_damage
from tofrecon.io._foreign.settings.profile import SensorProfile, overridden
from tofrecon.io._listing import ArrayInfo
from tofrecon.io._origin import AMPLITUDE_DATASET, DEPTH_DATASET

_MAX_CELLS = 2**16
_CAPTURE = "tofrecon-capture"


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
            self.attributes = _hdf5.attributes(self._file)
            with path.open("rb") as file:
                has_matlab_header = file.read(6) == b"MATLAB"
            if has_matlab_header or any("MATLAB_class" in self._file[name].attrs for name in self.entries):
                self._show_as_matlab_does()
            self._split_records()
            self._implied = self._of_depth_capture()
        except BaseException:
            self.close()
            raise

    def _read_stored(self, name: str, index: Index) -> np.ndarray:
        if self._last is None or self._last[0] != name:
            self._last = name, _hdf5.find_dataset(self._file, self._stored_names.get(name, name))
        dataset = self._last[1]
        values = np.asarray(dataset[(..., *index[::-1]) if self.is_reversed else index])
        return values.T if self.is_reversed else values

    def completed(self, profile: SensorProfile) -> SensorProfile | None:
        return self._implied and overridden(self._implied, profile)

    def attributes_near(self, name: str) -> dict[str, Any]:
        found = dict(self.attributes)
        parts = self._members.get(name, (name,))[0].split("/")
        with reporting_damage(self.path):
            for depth in range(len(parts)):
                if (node := self._file.get("/".join(parts[: depth + 1]))) is not None:
                    found |= _hdf5.attributes(node)
        return found

    def all_names(self) -> list[str]:
        names = list(self.entries)
        with reporting_damage(self.path):
            self._file.visititems(lambda path, node: names.extend(f"{path}/{name}" for name in node.attrs))
        return names

    def stamps_ns(self) -> np.ndarray | None:
        if self.attributes.get("format") != _CAPTURE or "timestamps_ns" not in self.entries:
            return None
        return _hdf5.read_array(self._file, "timestamps_ns").ravel()

    def close(self) -> None:
        self._file.close()

    def _of_depth_capture(self) -> SensorProfile | None:
        """The profile that reads a tofrecon capture of depth images; None for any other file."""
        names = [name for name in (DEPTH_DATASET, AMPLITUDE_DATASET) if name in self.entries]
        if self.attributes.get("format") != _CAPTURE or DEPTH_DATASET not in names:
            return None
        return SensorProfile(
            datasets=names,
            axes="nthw" if len(self.entries[DEPTH_DATASET].shape) == 3 else None,
            components="depth-amplitude" if len(names) == 2 else "depth",
            is_z=bool(self.attributes.get("depth_is_z")),
            depth_unit_m=1,
        )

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
                    self.entries[shown] = ArrayInfo(entry.shape[::-1], _matlab_type(self._file[member]))
                    self._stored_names[shown] = member


def _matlab_type(dataset: h5py.Dataset) -> np.dtype:
    """The type that a dataset has in MATLAB.

    Text, and the handles of strings, tables and other objects, are stored as integers.
    """
    if "MATLAB_object_decode" in dataset.attrs:
        return np.dtype(object)
    return np.dtype("U") if _hdf5.attribute(dataset, "MATLAB_class") == "char" else dataset.dtype
