"""Writing files without ever leaving half of one, or replacing an input."""

import errno
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from tofrecon.errors import InputError

PathLike = str | os.PathLike[str]

_OTHER_FORMATS: tuple[str, ...] = (".gif", ".png", ".tif", ".tiff", ".pfm", ".npy", ".npz", ".mat", ".ply")
_OTHER_FORMATS += (".pcd", ".bag", ".mcap", ".db3", ".mkv")


def require_file(path: PathLike) -> Path:
    path = Path(path)
    if not path.is_file():
        raise InputError(
            f"{path} {'is a folder, not a file' if path.is_dir() else 'does not exist'}; check the path"
        )
    return path


def check_output(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> Path:
    """Refuse, before any work is done, an output file that cannot be written or is one of the inputs."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"the output {path} is a folder; give a file name")
    for source in inputs:
        if source is not None and path.exists() and Path(source).exists() and path.samefile(source):
            raise InputError(f"the output {path} is also an input; choose another output name")
    folder = next((parent for parent in path.absolute().parents if parent.exists()), None)
    if folder is None:
        raise InputError(f"cannot write {path}: its drive or share does not exist; choose another place")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: {folder} is not a writable folder; choose another place")
    return path


def check_hdf5_output(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> Path:
    """As `check_output`, for one of tofrecon's own files: its name must not promise another format."""
    path = check_output(path, inputs)
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"the output is HDF5, not {path.suffix}, so end its name in .h5; "
            "`tofrecon export` converts a result to images and point clouds"
        )
    return path


@contextmanager
def atomic_output(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name with the same suffix, which becomes `path` only if the block succeeds."""
    path = check_output(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{secrets.token_hex(6)}{path.suffix}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EFBIG):
            error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)
