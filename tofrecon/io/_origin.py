"""The fields of a capture file that say where its data came from."""

from dataclasses import asdict

import h5py

from tofrecon.io import _hdf5
from tofrecon.model import Convention

DEPTH_DATASET, AMPLITUDE_DATASET = "depth_image/depth", "depth_image/amplitude"
_GROUP = "convention"


def write_convention(file: h5py.Group, convention: Convention | None) -> None:
    if convention is not None:
        file.create_group(_GROUP).attrs.update(asdict(convention))


def read_convention(file: h5py.Group) -> Convention | None:
    if not isinstance(group := file.get(_GROUP), h5py.Group):
        return None
    return Convention(
        str(_hdf5.attribute(group, "profile", "")),
        bool(_hdf5.number_attribute(group, "rows_flipped", False)),
        bool(_hdf5.number_attribute(group, "columns_mirrored", False)),
        _hdf5.attribute(group, "phase_offset_rad", ()),
        _hdf5.attribute(group, "origin", (0, 0)),
    )


def read_frame_id(file: h5py.Group) -> str | None:
    name = _hdf5.attribute(file, "frame_id")
    return None if name is None else str(name)
