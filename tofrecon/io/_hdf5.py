"""What all of tofrecon's HDF5 formats share: the header, common fields and readable errors."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._files import PathLike, atomic_output, require_file
from tofrecon.io._limits import MAX_FRAME_VALUES, MAX_LOADED_VALUES, check_size
from tofrecon.io._listing import ArrayInfo
from tofrecon.io._shapes import as_matrix
from tofrecon.model import Camera, NoiseModel

_MAX_RECORD_BYTES = 64


def stored_kind(path: PathLike) -> str | None:
    """The `kind` of a file in one of tofrecon's formats, and None for any other file."""
    if not h5py.is_hdf5(require_file(path)):
        return None
    with open_hdf5(path) as file, naming_errors(path):
        return _kind(file)


def open_hdf5(path: PathLike) -> h5py.File:
    """Any HDF5 file, for reading."""
    path = require_file(path)
    if not h5py.is_hdf5(path):
        if not path.stat().st_size:
            raise InputError(f"{path} is empty; copy or record it again")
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
    # The version is a digest of all sources, which a program that only reads need not wait for.
    from tofrecon._version import __version__

    # HDF5's own driver crashes on a full disk; through a Python file, that is a plain OSError. A cached chunk
    # would be written only as its dataset closes, where an error leaves HDF5 to crash at the program's exit.
    with (
        atomic_output(path) as temporary,
        temporary.open("w+b") as raw,
        h5py.File(raw, "w", rdcc_nbytes=0) as file,
    ):
        file.attrs.update(format=f"tofrecon-{kind}", version=version, program_version=__version__)
        yield file


@contextmanager
def naming_errors(path: PathLike) -> Iterator[None]:
    """Put the file's name on input errors, and turn HDF5's complaints about damage into input errors."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{Path(path)}: {error}") from error
    except (OSError, KeyError, RuntimeError, UnicodeDecodeError) as error:
        raise InputError(f"{Path(path)} is damaged ({error}); copy or record it again") from error


def attribute(node: h5py.HLObject, name: str, default: Any = None) -> Any:
    """An attribute as a Python scalar, text or array, however MATLAB or C wrote it."""
    value = node.attrs.get(name, default)
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, h5py.Empty) or (isinstance(value, np.ndarray) and not value.size):
        return default
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return value.strip("\0 ") if isinstance(value, str) else value


def attributes(node: h5py.HLObject) -> dict[str, Any]:
    """The attributes that hold text or numbers."""
    values = {}
    for name in node.attrs:
        # h5py has no NumPy type for some of HDF5's.
        with suppress(OSError, TypeError):
            if (value := attribute(node, name)) is not None:
                values[str(name)] = value
    return values


def list_datasets(file: h5py.File) -> dict[str, ArrayInfo]:
    """Every dataset by its path."""
    entries = {}

    def add(name: str, _: object) -> None:
        # A link may dangle, and a dataset may have a type that NumPy lacks.
        with suppress(KeyError, TypeError):
            node = file[name]
            if isinstance(node, h5py.Dataset) and node.shape is not None:
                entries[str(name)] = ArrayInfo((0, 0) if _is_empty(node) else node.shape, node.dtype)

    file.visititems_links(add)
    return entries


def number_attribute(node: h5py.HLObject, name: str, default: float | None = None) -> Any:
    """An attribute that is a single number, or else a dataset of this name with one."""
    value = attribute(node, name)
    if value is None and isinstance(node, h5py.Group) and (stored := read_optional(node, name)) is not None:
        value = stored.item() if stored.size == 1 else stored
    value = default if value is None else value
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
    # Text or records could be of any size each, which the limits on the number of values would not catch.
    members = [dataset.dtype[member] for member in dataset.dtype.names or ()] or [dataset.dtype]
    if any(member.kind not in "biufc" for member in members) or dataset.dtype.itemsize > _MAX_RECORD_BYTES:
        raise InputError(f"{name} must hold numbers, not values of type {dataset.dtype}")
    check_size(f"a chunk of {name}", dataset.chunks or (), MAX_LOADED_VALUES)
    return dataset


def read_array(file: h5py.Group, name: str, limit: int = MAX_FRAME_VALUES) -> np.ndarray:
    dataset = find_dataset(file, name)
    check_size(name, dataset.shape, limit)
    return np.asarray(dataset[()])


def read_optional(file: h5py.Group, name: str) -> np.ndarray | None:
    """The dataset, or else an attribute of that name. An empty one counts as absent."""
    if name in file:
        return None if _is_empty(file.get(name)) else read_array(file, name)
    value = attribute(file, name)
    return np.asarray(value) if value is not None and np.size(value) else None


def has_values(file: h5py.Group, name: str) -> bool:
    """Whether `read_optional` would find something."""
    return not _is_empty(file.get(name)) if name in file else read_optional(file, name) is not None


def _is_empty(node: object) -> bool:
    """Whether a node is a dataset without values. MATLAB stores [] as its sizes, with a mark."""
    return isinstance(node, h5py.Dataset) and (not node.size or "MATLAB_empty" in node.attrs)


def read_camera(file: h5py.Group) -> Camera | None:
    matrix = read_optional(file, "intrinsics")
    return None if matrix is None else Camera(as_matrix(matrix), read_optional(file, "distortion"))


def write_camera(file: h5py.Group, camera: Camera | None) -> None:
    if camera is not None:
        write_present(file, {"intrinsics": camera.matrix, "distortion": camera.distortion})


def read_noise(file: h5py.Group) -> NoiseModel | None:
    floor = number_attribute(file, "noise_floor")
    return None if floor is None else NoiseModel(floor, number_attribute(file, "noise_gain", 0.0))


def write_noise(file: h5py.Group, noise: NoiseModel | None) -> None:
    if noise is not None:
        file.attrs.update(noise_floor=noise.floor, noise_gain=noise.gain)


def write_present(target: h5py.Group | h5py.AttributeManager, values: dict[str, Any]) -> None:
    """Store the values that are not None, as datasets of a group or as attributes."""
    for name, value in values.items():
        if value is not None:
            target[name] = value


def _kind(file: h5py.File) -> str | None:
    found = attribute(file, "format")
    if isinstance(found, str) and found.startswith("tofrecon-"):
        return found.removeprefix("tofrecon-")
    # The two required datasets make a capture, unless MATLAB saved them, with their axes reversed.
    if found is None and "frequencies_hz" in file and (samples := file.get("samples")) is not None:
        return None if "MATLAB_class" in samples.attrs or file.userblock_size else "capture"
    return None


def _check_header(file: h5py.File, kind: str, version: int) -> None:
    found = _kind(file)
    if found is None:
        raise InputError(f"this is no tofrecon {kind}; `tofrecon info` shows what it holds")
    if found != kind:
        raise InputError(f"this is a tofrecon {found} file, but a {kind} is needed here")
    stored = number_attribute(file, "version", 1)
    if stored > version:
        raise InputError(
            f"its format version is {stored}, and this program reads up to {version}; upgrade tofrecon"
        )
