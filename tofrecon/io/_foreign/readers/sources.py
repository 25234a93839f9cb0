"""Finding and opening the input files, and choosing arrays from them."""

import fnmatch
import glob
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._files import PathLike, require_file
from tofrecon.io._foreign.readers.container import Container, Index, reporting_damage
from tofrecon.io._foreign.readers.dumps import Dump
from tofrecon.io._foreign.readers.hdf5 import Hdf5File
from tofrecon.io._foreign.readers.numpy_files import NpyFile, NpzFile
from tofrecon.io._foreign.readers.pgm import PgmFile
from tofrecon.io._foreign.readers.radiance import RadianceFile
from tofrecon.io._foreign.readers.tables import TableFile
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.io._limits import check_size
from tofrecon.io._listing import ArrayInfo, natural_order
from tofrecon.io._text import command_line

_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
_SUFFIXES = (*_HDF5_SUFFIXES, ".mat", ".npy", ".npz", ".png", ".pgm", ".pfm", ".tif", ".tiff", ".hdr")
_BAG_SUFFIXES = (".bag", ".mcap", ".db3")
# They follow those of a compressed bag, and of one that is still being recorded.
_BAG_ENDINGS = (".zstd", ".active")
_TIMED_SUFFIXES = (*_BAG_SUFFIXES, ".mkv")
# It stands for the whole folder of a ROS 2 bag, whose files may be many, and compressed.
_BAG_METADATA = "metadata.yaml"
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_DUMP_SUFFIXES = (".raw", ".bin", ".dat")
_SIGNATURES = {
    b"\x93NUMPY": ".npy",
    b"\x89PNG\r\n": ".png",
    b"MATLAB": ".mat",
    b"#ROSBA": ".bag",
    b"\x89MCAP0": ".mcap",
}
# More than the files of one frame, and far fewer than a process may hold open.
_MOST_OPEN_FILES = 32


class UnknownContents(InputError):
    """An error for options that do not say which arrays to read, or how. A list of the arrays would help."""


def find_files(source: PathLike | Sequence[PathLike]) -> list[Path]:
    """The files in the order given; those of a folder or a wildcard pattern in natural order."""
    paths: list[Path] = []
    for path in map(Path, [source] if isinstance(source, str | os.PathLike) else source):
        if path.is_dir():
            paths += _files_in(path)
        elif not path.exists() and (matches := glob.glob(str(path))):  # noqa: PTH207
            paths += map(require_file, sorted(matches, key=natural_order))
        else:
            paths.append(require_file(path))
    if not paths:
        raise InputError("there is no input file; give at least one")
    return paths


def is_dump(path: Path) -> bool:
    return _kind(path) is None


def is_bag(path: Path) -> bool:
    return _kind(path) in _BAG_SUFFIXES


def is_timed(path: Path) -> bool:
    """Whether the path is a bag or a Matroska file."""
    return _kind(path) in _TIMED_SUFFIXES


def require_reader(path: Path) -> None:
    """Raise if the optional library for a bag or a Matroska file is missing."""
    libraries, extra = (("rosbags", "zstandard"), "ros") if is_bag(path) else (("av",), "mkv")
    for library in libraries:
        if find_spec(library) is None:
            raise InputError(f"reading {path} needs {library}; run: pip install 'tofrecon[{extra}]'")


def open_container(path: Path, profile: SensorProfile) -> Container:
    """The reader for this kind of file. Heavy libraries are imported only for their own kind."""
    kind = _kind(path)
    with reporting_damage(path):
        if kind in _HDF5_SUFFIXES:
            return Hdf5File(path)
        if kind == ".mat":
            from tofrecon.io._foreign.readers.matlab import MatFile

            return MatFile(path)
        if kind in (".png", ".pfm", ".tif", ".tiff"):
            from tofrecon.io._foreign.readers.images import PfmFile, PngFile, TiffFile

            return {".png": PngFile, ".pfm": PfmFile}.get(kind, TiffFile)(path)
        if kind in _BAG_SUFFIXES:
            require_reader(path)
            from tofrecon.io._foreign.readers.bags.bag import Bag
            from tofrecon.io._foreign.readers.bags.images import BagImages

            return BagImages(path, Bag(path), profile)
        if kind == ".mkv":
            require_reader(path)
            from tofrecon.io._foreign.readers.matroska import KinectRecording

            return KinectRecording(path, profile)
        if kind in (".npy", ".npz"):
            return NpyFile(path) if kind == ".npy" else NpzFile(path)
        if kind == ".hdr":
            return RadianceFile(path)
        if kind == ".pgm":
            return PgmFile(path)
        if kind in _TABLE_SUFFIXES:
            return TableFile(path)
        return Dump(path, profile)


class Files:
    """The input files, of which only those last used are open."""

    def __init__(self, paths: list[Path], profile: SensorProfile, opened: Container | None = None) -> None:
        self.paths, self._profile = paths, profile
        self._open = {opened.path: opened} if opened else {}

    def __getitem__(self, path: Path) -> Container:
        self._open[path] = self._open.pop(path) if path in self._open else open_container(path, self._profile)
        if len(self._open) > _MOST_OPEN_FILES:
            self._open.pop(next(iter(self._open))).close()
        return self._open[path]

    def read(self, path: Path, name: str, index: Index) -> np.ndarray:
        with reporting_damage(path):
            return self[path].read(name, index)

    def read_whole(self, path: Path, name: str) -> np.ndarray:
        entry = self[path].entries[name]
        check_size(f"{path}: {name}", entry.shape)
        _require_numbers(path, name, entry)
        return self.read(path, name, ())

    def drop_unreadable_splits(self) -> None:
        """Leave out, with a warning, the parts of a split recording that do not open while others do."""
        errors = {}
        for path in self.paths if len(self.paths) > 1 and all(map(is_timed, self.paths)) else ():
            try:
                self[path]
            except InputError as error:
                errors[path] = error
        if errors and len(errors) == len(set(self.paths)):
            raise errors[self.paths[0]]
        for path, problem in errors.items():
            warnings.warn(f"{path} is left out: {problem}", DataWarning, stacklevel=2)
        self.paths = [path for path in self.paths if path not in errors]

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()


def choose_arrays(file: Container, patterns: Sequence[str] | None) -> list[str]:
    """The names of the arrays that hold the samples, or the depth and the amplitude."""
    if "" in file.entries:
        names = [""]
    elif patterns:
        names = [name for pattern in patterns for name in matching_names(file, pattern)]
    else:
        names = likely_samples(file.entries)
        if len(names) != 1:
            raise UnknownContents(f"{file.path}: choose the raw samples with --dataset")
    for name in names:
        _require_numbers(file.path, name, file.entries[name])
    return names


def matching_names(file: Container, pattern: str) -> list[str]:
    """The array of this name, or else those that the wildcards match, or else all in this group."""
    wanted = pattern.strip("/")
    if wanted in file.entries:
        return [wanted]
    # MATLAB users write a struct's field as name.field.
    for spelling in wanted, f"{wanted}/*", wanted.replace(".", "/"):
        for fold in str, str.lower:
            if names := [name for name in file.entries if fnmatch.fnmatchcase(fold(name), fold(spelling))]:
                return sorted(names, key=natural_order)
    raise UnknownContents(f"{file.path}: there is no dataset {pattern!r}")


def likely_samples(entries: Mapping[str, ArrayInfo]) -> list[str]:
    """The names of the arrays that may hold the samples: the largest images or stacks of them."""
    if named := [
        name for name in entries if name.rpartition("/")[2] == "samples" and len(entries[name].shape) > 1
    ]:
        return ["samples"] if "samples" in named else sorted(named, key=natural_order)
    sizes = {
        name: math.prod(shape)
        for name, (shape, dtype) in entries.items()
        if dtype.kind in "iufc" and sum(size > 1 for size in shape) >= 2
    }
    largest = max(sizes.values(), default=0)
    return sorted((name for name, size in sizes.items() if size == largest), key=natural_order)


def recognised_sensor(file: Container) -> str | None:
    """The built-in profile of a file that says which sensor recorded it."""
    is_dcs = str(file.attributes.get("image_type")).upper() == "DCS"
    return "espros" if is_dcs and file.entries.keys() & {"frames", "frames_0"} else None


def _require_numbers(path: Path, name: str, entry: ArrayInfo) -> None:
    if entry.dtype.kind not in "iufc" or min(entry.shape, default=1) < 1:
        raise InputError(
            f"{path}: {name or 'the array'} has shape {entry.shape} and type {entry.dtype}; "
            "choose an array of numbers that is not empty"
        )


def _kind(path: Path) -> str | None:
    """The suffix that the file should have, or None for a dump."""
    if h5py.is_hdf5(path):
        return ".h5"
    with path.open("rb") as file:
        start = file.read(6)
    suffix = ".bag" if path.name == _BAG_METADATA else _suffix(path)
    return _SIGNATURES.get(start) or (
        suffix if suffix in _SUFFIXES + _TABLE_SUFFIXES + _TIMED_SUFFIXES else None
    )


def _suffix(path: Path) -> str:
    inner = path.with_suffix("").suffix.lower()
    return inner if path.suffix in _BAG_ENDINGS and inner in _BAG_SUFFIXES else path.suffix.lower()


def _describes_bag(metadata: Path) -> bool:
    with metadata.open("rb") as file:
        return b"rosbag2_bagfile_information" in file.read(4096)


def _files_in(folder: Path) -> list[Path]:
    if (metadata := folder / _BAG_METADATA).is_file() and _describes_bag(metadata):
        return [metadata]
    files = [path for path in folder.iterdir() if path.is_file() and path.name[0] != "."]
    # Beside other raw data, text files are notes and lists.
    for kinds in _SUFFIXES + _DUMP_SUFFIXES, _TIMED_SUFFIXES, _TABLE_SUFFIXES[:2], _TABLE_SUFFIXES:
        if paths := [path for path in files if _suffix(path) in kinds]:
            break
    suffixes = sorted(set(map(_suffix, paths)))
    if len(suffixes) != 1:
        holds = f"{' and '.join(suffixes)} files" if suffixes else "no raw data files"
        raise InputError(
            f"the folder {folder} holds {holds}; name the files, as in {command_line(folder / '*.png')}"
        )
    return sorted(paths, key=natural_order)
