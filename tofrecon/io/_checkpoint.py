"""The finished frames of a result that is not whole yet.

Their images go straight into the staged result. SQLite holds the rest and says which frames are finished, in
one transaction a frame, because HDF5's metadata do not survive a kill or a full disk.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._staged_result import StagedResult
from tofrecon.model import Camera, Result
from tofrecon.model._checks import require_shape
from tofrecon.model.result import IMAGE_TYPES, STAMP_FIELDS

_VERSION = 2
_DATABASE = "frames.sqlite"
_STAGED = "result.h5"
# The database with its journal, the staged result, and the temporary that a killed writer left of that.
_OWN_FILES = (f"{_DATABASE}-journal", _DATABASE, _STAGED, ".*.h5")
_OTHER_FIELDS = ("method", "frame_id", "depth_is_z", *STAMP_FIELDS)
_SCHEMA = f"""
    CREATE TABLE IF NOT EXISTS job (
        description TEXT, frames INTEGER, layout TEXT, metadata BLOB, checksum INTEGER
    );
    CREATE TABLE IF NOT EXISTS frames (
        position INTEGER PRIMARY KEY, source TEXT, parameters TEXT, fields TEXT, checksum INTEGER
    );
    PRAGMA user_version = {_VERSION};
"""


class Checkpoint:
    """The folder `<output>.partial`, which one process holds at a time. Use it in a `with` block.

    It is removed at the end of the block if it holds no frame or has been published.
    """

    def __init__(self, output: Path, *, discard: bool = False) -> None:
        self.folder = output.with_name(f"{output.name}.partial")
        self._staged: StagedResult | None = None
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
        self._remove(_OWN_FILES[3:])
        if self._count and not (self.folder / _STAGED).exists():
            # The last run was killed just after it had published them.
            self._one("DELETE FROM frames")
            self._count = 0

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
        """The description of the job that `begin` has recorded."""
        with self._explained():
            return dict(json.loads(self._one("SELECT description FROM job")[0]))

    def begin(self, job: Mapping[str, Any], frames: int) -> None:
        """Record the job's description and its number of frames."""
        statement = "INSERT OR REPLACE INTO job (rowid, description, frames) VALUES (1, ?, ?)"
        self._one(statement, json.dumps(dict(job)), frames)

    def save(self, position: int, source: str, frame: Result) -> None:
        """Store a finished frame, which is on disk once this returns. `source` identifies its input data."""
        fields = {name: np.asarray(getattr(frame, name)).tolist() for name in _OTHER_FIELDS}
        if (camera := frame.camera) is not None:
            fields["camera"] = [np.asarray(each).tolist() for each in (camera.matrix, camera.distortion)]
        texts, images = (json.dumps(dict(frame.parameters)), json.dumps(fields)), self.place(position, frame)
        self._one(
            "INSERT INTO frames VALUES (?, ?, ?, ?, ?)", position, source, *texts, _checksum(texts, images)
        )
        self._count += 1

    def place(self, position: int, frame: Result) -> list[np.ndarray]:
        """Put a frame's images into the result and return them, without counting the frame as finished."""
        images = [np.ascontiguousarray(getattr(frame, name)) for name in IMAGE_TYPES]
        with self._explained():
            staged = self._result(frame.depth.shape)
            require_shape(f"frame {position}", frame.depth, staged.shape[1:])
            staged.write(position, images)
        return images

    def forget(self, position: int) -> None:
        """Drop a finished frame."""
        self._one("DELETE FROM frames WHERE position = ?", position)
        self._count -= 1

    def source(self, position: int) -> str | None:
        """The identifier of a frame's input data, as given to `save`; None if the frame is not finished."""
        row = self._one("SELECT source FROM frames WHERE position = ?", position)
        return row and row[0]

    def load(self, position: int) -> Result:
        query = "SELECT parameters, fields, checksum FROM frames WHERE position = ?"
        (*texts, checksum), images = self._one(query, position), self._result().read(position)
        if checksum != _checksum(texts, images):
            raise self._damaged(f"frame {position} has changed")
        parameters, fields = map(json.loads, texts)
        camera = fields.pop("camera", None)
        fields |= dict(zip(IMAGE_TYPES, images, strict=True))
        fields |= {name: np.asarray(fields[name]) for name in STAMP_FIELDS if fields[name] is not None}
        return Result(parameters=parameters, camera=camera and Camera(*camera), **fields)

    def parameters(self) -> Iterator[dict[str, Any]]:
        """The parameters of each finished frame, in order."""
        with self._explained():
            for (text,) in self._database.execute("SELECT parameters FROM frames ORDER BY position"):
                yield json.loads(text)

    def publish(self, frames: Iterable[Result], parameters: Mapping[str, Any]) -> None:
        """Complete the result from all its `frames`, whose images are in place, and move it to the output."""
        staged = self._result()
        with self._explained():
            staged.finish(frames, parameters)
        staged.path.replace(self.output)
        self._published = True

    def _result(self, image_shape: tuple[int, ...] = ()) -> StagedResult:
        """The result file in progress, which is created with the shape of the first frame's images."""
        if self._staged is None:
            count, layout, metadata, checksum = self._one(
                "SELECT frames, layout, metadata, checksum FROM job"
            )
            if layout is None:
                new = StagedResult.create(self.folder / _STAGED, (count, *image_shape))
                layout, metadata = json.dumps([new.shape, new.offsets, new.size]), new.metadata
                checksum = _checksum([layout, metadata])
                self._one("UPDATE job SET layout = ?, metadata = ?, checksum = ?", layout, metadata, checksum)
            if checksum != _checksum([layout, metadata]):
                raise self._damaged("the result's layout has changed")
            shape, offsets, size = json.loads(layout)
            self._staged = StagedResult(self.folder / _STAGED, tuple(shape), tuple(offsets), size, metadata)
        return self._staged

    def _open(self) -> tuple[sqlite3.Connection, int]:
        """The locked database, and the number of frames in it."""
        with self._explained():
            database = sqlite3.connect(self.folder / _DATABASE, timeout=0, isolation_level=None)
            try:
                # The lock lasts until the connection or its process ends.
                database.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT;")
                (version,) = database.execute("PRAGMA user_version").fetchone()
                if version not in (0, _VERSION):
                    raise _Unusable(
                        f"{self.folder} is from another tofrecon; resume with that, or add --restart"
                    )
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
            raise self._cramped(error) from error
        except OSError as error:
            # One without a number has been explained already.
            raise (self._cramped(error) if error.errno else error) from None
        except (sqlite3.DatabaseError, json.JSONDecodeError) as error:
            raise self._damaged(error) from error

    def _cramped(self, cause: Exception) -> OSError:
        return OSError(f"cannot keep frames in {self.folder} ({cause}); make room on that disk")

    def _damaged(self, cause: object) -> InputError:
        return _Unusable(f"{self.folder} is damaged ({cause}); start again with --restart")


def _checksum(texts: Iterable[str | bytes], images: Iterable[np.ndarray] = ()) -> int:
    checksum = zlib.crc32(repr(list(texts)).encode())
    for image in images:
        checksum = zlib.crc32(image.data, checksum)
    return checksum


class _Unusable(InputError):
    """The stored frames cannot be read."""
