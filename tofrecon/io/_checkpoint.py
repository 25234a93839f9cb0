"""The finished frames of a result that is not whole yet.

They live in SQLite, one transaction a frame, because an HDF5 file does not survive a kill or a full disk
while it is open for writing.
"""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from io import BytesIO
from pathlib import Path
from typing import Any, Self
from zipfile import BadZipFile

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model import Camera, Result
from tofrecon.model.result import IMAGE_TYPES, STAMP_FIELDS

_VERSION = 1
_DATABASE = "frames.sqlite"
_STAGED = "result.h5"
# The database with its journal, the staged result, and the temporary that a killed writer left of that.
_OWN_FILES = (f"{_DATABASE}-journal", _DATABASE, _STAGED, ".*.h5")
_SCALARS = ("frame_id", "depth_is_z")
_SCHEMA = f"""
    CREATE TABLE IF NOT EXISTS job (description TEXT);
    CREATE TABLE IF NOT EXISTS frames (
        position INTEGER PRIMARY KEY, source TEXT, method TEXT, parameters TEXT, arrays BLOB
    );
    PRAGMA user_version = {_VERSION};
"""


class Checkpoint:
    """The folder `<output>.partial`, which one process holds at a time. Use it in a `with` block.

    It is removed at the end of the block if it holds no frame or has been published.
    """

    def __init__(self, output: Path, *, discard: bool = False) -> None:
        self.folder = output.with_name(f"{output.name}.partial")
        self.staged = self.folder / _STAGED
        self.output, self._published = output, False
        foreign = self.folder.exists() and not (self.folder / _DATABASE).exists()
        if foreign and (not self.folder.is_dir() or any(self.folder.iterdir())):
            raise InputError(f"{self.folder} is in the way of the finished frames; move it elsewhere")
        self.folder.mkdir(parents=True, exist_ok=True)
        if discard:
            # Opening it shows that no other run is using it. Damage is no reason to keep it.
            with suppress(_Unusable):
                self._open()[0].close()
            self._remove(_OWN_FILES)
        self._database, self._count = self._open()
        self._remove(_OWN_FILES[2:])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()
        if self._published or not self._count:
            self._remove(_OWN_FILES)
            with suppress(OSError):
                self.folder.rmdir()

    def __len__(self) -> int:
        return self._count

    def job(self) -> dict[str, Any]:
        """What `begin` was given."""
        return dict(json.loads(self._one("SELECT description FROM job")[0]))

    def begin(self, job: Mapping[str, Any]) -> None:
        """Record what the frames to come are made with."""
        self._one("INSERT OR REPLACE INTO job (rowid, description) VALUES (1, ?)", json.dumps(dict(job)))

    def save(self, position: int, source: str, frame: Result) -> None:
        """Once this returns, the frame is on disk. `source` identifies the data that it was made from."""
        arrays = {name: getattr(frame, name) for name in (*IMAGE_TYPES, *STAMP_FIELDS, *_SCALARS)}
        if frame.camera is not None:
            arrays |= {"matrix": frame.camera.matrix, "distortion": frame.camera.distortion}
        packed = BytesIO()
        np.savez(packed, **{name: array for name, array in arrays.items() if array is not None})
        row = position, source, frame.method, json.dumps(dict(frame.parameters)), packed.getbuffer()
        self._one("INSERT INTO frames VALUES (?, ?, ?, ?, ?)", *row)
        self._count += 1

    def forget(self, position: int) -> None:
        """Drop a finished frame."""
        self._one("DELETE FROM frames WHERE position = ?", position)
        self._count -= 1

    def source(self, position: int) -> str | None:
        """What `save` was given; None if the frame is not finished."""
        row = self._one("SELECT source FROM frames WHERE position = ?", position)
        return row and row[0]

    def load(self, position: int) -> Result:
        query = "SELECT method, parameters, arrays FROM frames WHERE position = ?"
        method, parameters, packed = self._one(query, position)
        with self._explained(), np.load(BytesIO(packed)) as stored:
            arrays = dict(stored)
        arrays |= {name: arrays[name].item() for name in _SCALARS if name in arrays}
        camera = Camera(arrays.pop("matrix"), arrays.pop("distortion", None)) if "matrix" in arrays else None
        return Result(method=method, parameters=json.loads(parameters), camera=camera, **arrays)

    def parameters(self) -> Iterator[dict[str, Any]]:
        """Those of each finished frame, in order."""
        with self._explained():
            for (text,) in self._database.execute("SELECT parameters FROM frames ORDER BY position"):
                yield json.loads(text)

    def publish(self) -> None:
        """Move the whole result, written to `staged`, to the output path."""
        self.staged.replace(self.output)
        self._published = True

    def _open(self) -> tuple[sqlite3.Connection, int]:
        """The locked database, and the number of frames in it."""
        with self._explained():
            database = sqlite3.connect(self.folder / _DATABASE, timeout=0, isolation_level=None)
            try:
                # A frame has megabytes, and each page takes a system call.
                database.execute("PRAGMA page_size = 65536")
                # The lock lasts until the connection or its process ends.
                database.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT;")
                (version,) = database.execute("PRAGMA user_version").fetchone()
                if version > _VERSION:
                    raise _Unusable(f"{self.folder} is from a newer tofrecon; upgrade, or add --restart")
                if not version:
                    database.executescript(f"BEGIN; {_SCHEMA} COMMIT;")
                (count,) = database.execute("SELECT count(*) FROM frames").fetchone()
            except BaseException:
                database.close()
                raise
        return database, count

    def _one(self, statement: str, *values: Any) -> Any:
        with self._explained():
            return self._database.execute(statement, values).fetchone()

    def _remove(self, patterns: tuple[str, ...]) -> None:
        for pattern in patterns:
            for path in self.folder.glob(pattern):
                path.unlink(missing_ok=True)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname.startswith("SQLITE_BUSY"):
                message = f"another run is writing {self.output}; wait for it, or choose another output"
                raise InputError(message) from error
            raise OSError(f"cannot keep frames in {self.folder} ({error}); make room on that disk") from error
        except (sqlite3.DatabaseError, BadZipFile) as error:
            raise _Unusable(f"{self.folder} is damaged ({error}); start again with --restart") from error


class _Unusable(InputError):
    """The stored frames cannot be read."""
