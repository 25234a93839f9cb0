"""Which captures a set has, what they are called, and which other programs' files belong to each."""

import glob
import os
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

from tofrecon.errors import InputError
from tofrecon.evaluation.comparison import check_other_names
from tofrecon.evaluation.output import SCORES
from tofrecon.io._files import PathLike, require_file
from tofrecon.io._foreign.readers.sources import is_dump
from tofrecon.io._hdf5 import stored_kind
from tofrecon.io._listing import natural_order

INDEX, SUMMARY = "index.html", "summary.md"
_NO_FOLDER_NAMES = "", ".", "..", INDEX, SUMMARY, SCORES


def named_captures(sources: PathLike | Sequence[PathLike]) -> dict[str, Path]:
    """The captures by name: a file's stem, with the folders and the suffix where the stem is not unique."""
    given = map(Path, [sources] if isinstance(sources, str | os.PathLike) else sources)
    found = {Path(os.path.normpath(path.absolute())): path for each in given for path in _captures_in(each)}
    if not found:
        raise InputError("there is no capture; give at least one")
    is_unique = len({path.stem for path in found}) == len(found)
    root = os.path.commonpath([path.parent for path in found]) if not is_unique else None
    full = [PurePosixPath(path.relative_to(root or path.parent).as_posix()) for path in found]
    stems = [name.as_posix().removesuffix(name.suffix) for name in full]
    taken = Counter(stems) + Counter(name.as_posix() for name in full if name.suffix)
    return {
        name.as_posix() if taken[stem] > 1 or name.stem in _NO_FOLDER_NAMES else stem: path
        for name, stem, path in zip(full, stems, found.values(), strict=True)
    }


def other_files(others: Mapping[str, PathLike], names: Sequence[str]) -> dict[str, dict[str, Path]]:
    """For each capture's name, the depth files of those other methods that have one for it."""
    check_other_names(others)
    files: dict[str, dict[str, Path]] = {name: {} for name in names}
    for method, location in others.items():
        folder = Path(location)
        if not folder.is_dir():
            require_file(folder)
            if len(names) > 1:
                raise InputError(f"{folder} is one file for {len(names)} captures; give a folder of them")
            files[names[0]][method] = folder
            continue
        by_name = _depth_files(folder, {(folder / name).parent for name in names})
        for name in names:
            if len(by_name[name]) > 1:
                listed = " and ".join(sorted(path.name for path in by_name[name]))
                raise InputError(f"{folder} has {listed} for one capture; keep one of them there")
            if by_name[name]:
                files[name][method] = by_name[name][0]
        if not any(method in each for each in files.values()):
            raise InputError(f"{folder} has no depth under a capture's name, such as {names[0]}.npy")
    return files


def _captures_in(path: Path) -> list[Path]:
    """The captures in a folder or a pattern; without any, the path itself as a vendor's recording."""
    if path.is_file():
        return [path]
    files = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))  # noqa: PTH207
    kinds = {file: _kind(file) for file in files if file.is_file() and not file.name.startswith(".")}
    suffixes = {file.suffix for file, kind in kinds.items() if kind == "capture"}
    # A damaged capture stays in the set, so that it is reported.
    captures = (file for file, kind in kinds.items() if file.suffix in suffixes and kind in ("capture", None))
    return sorted(captures, key=lambda file: natural_order(str(file))) or [path]


def _kind(path: Path) -> str | None:
    with suppress(InputError, OSError):
        return stored_kind(path)
    return None


def _depth_files(root: Path, folders: set[Path]) -> dict[str, list[Path]]:
    files = defaultdict(list)
    for path in (path for folder in folders if folder.is_dir() for path in folder.iterdir()):
        if path.is_file() and not is_dump(path) and _kind(path) in ("result", None):
            files[path.relative_to(root).as_posix().removesuffix(path.suffix)].append(path)
    return files
