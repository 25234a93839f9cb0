"""What all of tofrecon's HDF5 formats share: the header, size limits and readable errors."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tofrecon._version import __version__
from tofrecon.errors import InputError
from tofrecon.io._files import PathLike, atomic_output, require_file
from tofrecon.model import Camera

# Real sensors hold under 2**25 samples a frame. A recording of any length streams frame by frame.
MAX_FRAME_VALUES = 2**28
MAX_LOADED_VALUES = 2**30


def check_size(name: str, shape: tuple[int, ...], limit: int = MAX_FRAME_VALUES) -> None:
    """Refuse a declared shape before anything is allocated for it."""
    if math.prod(shape) > limit:
        raise InputError(
            f"{name} declares shape {shape}, over the limit of {limit:,} values read at once; "
            "check that the file is intact, or read a long recording frame by frame"
        )


def open_hdf5(path: PathLike) -> h5py.File:
    """Any HDF5 file, for reading."""
    path = require_file(path)
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is not an HDF5 file; `tofrecon import` converts other kinds of raw data")
    try:
        return h5py.File(path, "r")
    except OSError as error:
        raise InputError(
            f"{path} is truncated, damaged or still being written ({error}); copy it again"
        ) from error


def open_format(path: PathLike, kind: str, version: int) -> h5py.File:
    """A file of format "tofrecon-`kind`", at `version` or an older one."""
    file = open_hdf5(path)
    try:
        with naming_errors(path):
            _check_header(file, kind, version)
    except BaseException:
        file.close()
        raise
    return file


@contextmanager
def create_format(path: PathLike, kind: str, version: int) -> Iterator[h5py.File]:
    """A new file of format "tofrecon-`kind`", which appears at `path` only once it is whole."""
    with atomic_output(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs.update(format=f"tofrecon-{kind}", version=version, program_version=__version__)
        yield file


@contextmanager
def naming_errors(path: PathLike) -> Iterator[None]:
    """Put the file's name on input errors, and turn HDF5's complaints about damage into input errors."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{Path(path)}: {error}") from error
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"{Path(path)} is damaged ({error}); copy or record it again") from error


def attribute(node: h5py.HLObject, name: str, default: Any = None) -> Any:
    """An attribute as a Python scalar, text or array, however MATLAB or C wrote it."""
    value = node.attrs.get(name, default)
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace").strip("\0 ") if isinstance(value, bytes) else value


def number_attribute(node: h5py.HLObject, name: str, default: float | None = None) -> Any:
    value = attribute(node, name, default)
    if value is not None and (not isinstance(value, int | float) or math.isnan(value)):
        raise InputError(f"attribute {name} is {value!r}, but must be one number")
    return value


def find_dataset(file: h5py.Group, name: str) -> h5py.Dataset:
    """A dataset that must be there, with the plug-in filters that it needs loaded."""
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
        raise InputError(f"the dataset {name!r} is missing or empty; add it")
    layout = dataset.id.get_create_plist()
    if not all(h5py.h5z.filter_avail(layout.get_filter(i)[0]) for i in range(layout.get_nfilters())):
        import_module("hdf5plugin")
    return dataset


def read_array(file: h5py.Group, name: str, limit: int = MAX_FRAME_VALUES) -> np.ndarray:
    dataset = find_dataset(file, name)
    check_size(name, dataset.shape, limit)
    return np.asarray(dataset[()])


def read_optional(file: h5py.Group, name: str) -> np.ndarray | None:
    return read_array(file, name) if name in file else None


def read_camera(file: h5py.Group) -> Camera | None:
    matrix = read_optional(file, "intrinsics")
    return None if matrix is None else Camera(matrix, read_optional(file, "distortion"))


def write_camera(file: h5py.Group, camera: Camera | None) -> None:
    if camera is not None:
        write_present(file, {"intrinsics": camera.matrix, "distortion": camera.distortion})


def write_present(target: h5py.Group | h5py.AttributeManager, values: dict[str, Any]) -> None:
    """Store the values that are not None, as datasets of a group or as attributes."""
    for name, value in values.items():
        if value is not None:
            target[name] = value


def _check_header(file: h5py.File, kind: str, version: int) -> None:
    found = attribute(file, "format")
    if found is None and kind == "capture" and "samples" in file and "frequencies_hz" in file:
        return
    if not isinstance(found, str) or not found.startswith("tofrecon-"):
        raise InputError(f"this is no tofrecon {kind}")
    if found != f"tofrecon-{kind}":
        raise InputError(f"this is a {found.replace('-', ' ')} file, but a {kind} is needed here")
    stored = number_attribute(file, "version", 1)
    if stored > version:
        raise InputError(
            f"its format version is {stored}, and this program reads up to {version}; upgrade tofrecon"
        )
