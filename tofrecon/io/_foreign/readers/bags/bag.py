"""A bag as topics of numbered messages."""

import re
import warnings
from array import array
from collections import defaultdict
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import zstandard

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._foreign.readers.bags.decoding import TYPES, decoded
from tofrecon.io._foreign.readers.bags.messages import ROW, Messages
from tofrecon.io._foreign.readers.bags.storage import Channel, Record, Storage, open_storage
from tofrecon.io._listing import natural_order
from tofrecon.io._ros.images import form_of, stamp_ns
from tofrecon.io._text import read_text

_STORAGE_NAME = re.compile(r"(.*?)(_\d+)?\.(mcap|db3)(\.zstd)?")


class Bag(Messages):
    """An open bag, whose files are read once to index them. A ROS 2 folder is given by its metadata.yaml."""

    def __init__(self, path: Path) -> None:
        self.path, self._storages = path, list[Storage]()
        self.problems = {}
        self._channels: dict[str, Channel] = {}
        index: dict[str, array[int]] = defaultdict(lambda: array("q"))
        with ExitStack() as resources:
            damage = [self._scan(file, resources, index) for file in _storage_files(path)]
            first = next(filter(None, damage), None)
            if not index and (first or not damage):
                cause = first or "its folder has no .mcap or .db3 file"
                raise InputError(f"{path} does not open as a ROS bag, as {cause}; copy it again")
            if first:
                problem = f"{path}: {first}; all of its whole messages are read"
                warnings.warn(problem, DataWarning, stacklevel=2)
            self.rows = {name: np.frombuffer(index.pop(name), ROW) for name in sorted(index)}
            for name, rows in self.rows.items():
                self.rows[name] = rows[np.lexsort((rows["logged_ns"], rows["file"]))]
            self.kind = f"ROS {1 if any(channel.is_ros1 for channel in self._channels.values()) else 2} bag"
            self.topics = [self._topic(name) for name in self.rows]
            self._resources = resources.pop_all()

    def close(self) -> None:
        self._resources.close()

    def message(self, name: str, row: np.void) -> Any:
        return decoded(self._channels[name], self._storages[row["file"]].read(tuple(row["place"].tolist())))

    def _scan(self, file: Path, resources: ExitStack, index: "dict[str, array[int]]") -> str | None:
        """Add a file's messages to the index. Returns why some may be missing."""
        name = "it" if file == self.path else file.name
        if file.suffix == ".zstd":
            file = _unpacked_file(file, Path(resources.enter_context(TemporaryDirectory())))
        if (storage := open_storage(file)) is None:
            return f"{name} is {'of no known format' if file.stat().st_size else 'empty'}"
        self._storages.append(resources.enter_context(closing(storage)))
        for record in storage.scan(TYPES):
            if self._channels.setdefault(topic := record.channel.topic, record.channel) == record.channel:
                index[topic].extend(
                    (record.logged_ns, *self._outline(record), len(self._storages) - 1, *record.place)
                )
        return storage.damage and f"{name} {storage.damage}"

    def _outline(self, record: Record) -> tuple[int, int]:
        """A message's stamp, and a hash of its size and type or of its lens; zeros if it is unreadable."""
        try:
            message = decoded(record.channel, record.data)
            if not hasattr(message, "distortion_model"):
                return stamp_ns(message), hash(form_of(message)) | 1
        except InputError as error:
            self.problems.setdefault(record.channel.topic, str(error))
            return 0, 0
        values = (value for key, value in vars(message).items() if key != "header")
        return stamp_ns(message), hash(
            tuple(v.tobytes() if isinstance(v, np.ndarray) else str(v) for v in values)
        ) | 1


def _storage_files(path: Path) -> list[Path]:
    """The files of a bag. A folder's are found by name, since metadata.yaml is often stale or incomplete."""
    if path.suffix != ".yaml":
        return [path]
    names = {
        file: match[1] for file in path.parent.iterdir() if (match := _STORAGE_NAME.fullmatch(file.name))
    }
    # A file that is being compressed is there twice.
    files = [file for file in names if file.suffix != ".zstd" or file.with_suffix("") not in names]
    words = re.findall(r"[^\s/\\\"']+", read_text(path))
    listed = {match[1] for word in words if (match := _STORAGE_NAME.fullmatch(word))}
    return sorted([file for file in files if names[file] in listed] or files, key=natural_order)


def _unpacked_file(path: Path, folder: Path) -> Path:
    with path.open("rb") as packed, (folder / path.stem).open("wb") as plain:
        zstandard.ZstdDecompressor().copy_stream(packed, plain)
    return folder / path.stem
