"""The records of a bag's files: MCAP, ROS 1's own format, and sqlite3.

A file is walked from its start, and not through its index, which a recorder writes only at the end. So a
recording that was cut off, and that rosbags' readers refuse, keeps all of its whole messages.
"""

import bz2
import sqlite3
import struct
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import BinaryIO, NamedTuple

import lz4.frame
import zstandard

from tofrecon.io._limits import MAX_LOADED_VALUES

# Where a message lies: its chunk's position, or -1 if it is not packed; then its own position and length.
Place = tuple[int, ...]

_CUT, _DAMAGED = "was cut off, or not closed", "is damaged in part"
# Enough for streams that were recorded a few chunks apart.
_CACHED_CHUNKS = 4
_MOST_UNSTATED_BYTES = 2**26
_UNPACKERS: dict[str, Callable[[bytes, int], bytes]] = {
    "bz2": lambda data, most: bz2.BZ2Decompressor().decompress(data, most),
    "lz4": lambda data, most: lz4.frame.LZ4FrameDecompressor().decompress(data, most),
    "zstd": lambda data, most: (
        zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True).read(most)
    ),
}
_PARSING_ERRORS = (struct.error, ValueError, KeyError, EOFError, OSError, RuntimeError, zstandard.ZstdError)


class Channel(NamedTuple):
    topic: str
    type: str
    is_ros1: bool


class Record(NamedTuple):
    channel: Channel
    logged_ns: int
    data: bytes
    place: Place


class Storage(ABC):
    """An open file. After a scan, `damage` says why messages may be missing, after the file's name."""

    damage: str | None = None

    @abstractmethod
    def scan(self, types: Collection[str]) -> Iterator[Record]:
        """All whole messages of these types, which are spelled as in ROS 2."""

    @abstractmethod
    def read(self, place: Place) -> bytes: ...

    @abstractmethod
    def close(self) -> None: ...


def open_storage(path: Path) -> Storage | None:
    """The reader for the file's format; None if it has none of them."""
    with path.open("rb") as file:
        start = file.read(16)
    kinds: dict[bytes, Callable[[Path], Storage]] = {
        _Mcap.MAGIC: _Mcap,
        _Rosbag1.MAGIC: _Rosbag1,
        b"SQLite format 3": _Sqlite,
    }
    return next((kind(path) for magic, kind in kinds.items() if start.startswith(magic)), None)


def unpacked_message(data: bytes) -> bytes:
    """A message's bytes, decompressed if ROS 2 has compressed each message by itself."""
    if not data.startswith(zstandard.FRAME_HEADER):
        return data
    size = zstandard.frame_content_size(data)
    return _UNPACKERS["zstd"](data, size if 0 <= size < MAX_LOADED_VALUES else _MOST_UNSTATED_BYTES)


class _Chunk(NamedTuple):
    """The header of a chunk. The packed records follow."""

    packing: str
    packed_size: int
    size: int
    checksum: int = 0


class _Message(NamedTuple):
    """The header of a message. The data follow."""

    channel: int
    logged_ns: int
    size: int


class _Chunked(Storage):
    """A run of records, some of which are chunks that hold more records."""

    MAGIC: bytes

    def __init__(self, path: Path) -> None:
        self._file, self._size = path.open("rb"), path.stat().st_size
        self._channels: dict[int, Channel] = {}
        self._is_closed = False
        self._unpacked = lru_cache(_CACHED_CHUNKS)(self._unpack)

    @abstractmethod
    def _parse(self, stream: BinaryIO) -> tuple[_Chunk | _Message | None, int]:
        """The header of the next record, and where that record ends. Channels are noted on the way."""

    def close(self) -> None:
        self._file.close()
        self._unpacked.cache_clear()

    def scan(self, types: Collection[str]) -> Iterator[Record]:
        self._file.seek(len(self.MAGIC))
        orphans = []
        for message, data, place in self._walk(self._file, self._size, None):
            if (channel := self._channels.get(message.channel)) is None:
                orphans.append((message, place))
            elif channel.type in types:
                yield Record(channel, message.logged_ns, data, place)
        # A channel that was declared in a damaged chunk is declared again at the file's end.
        for message, place in orphans:
            if (channel := self._channels.get(message.channel)) and channel.type in types:
                yield Record(channel, message.logged_ns, self.read(place), place)
        self.damage = self.damage if self._is_closed else _CUT

    def read(self, place: Place) -> bytes:
        chunk, start, size = place
        if chunk >= 0:
            return self._unpacked(chunk)[start : start + size]
        self._file.seek(start)
        return self._file.read(size)

    def _walk(
        self, stream: BinaryIO, end: int, within: tuple[int, int] | None
    ) -> Iterator[tuple[_Message, bytes, Place]]:
        """The messages up to the first broken record. `within` is a chunk's part of their places."""
        chunk, shift = within or (-1, 0)
        while not self._is_closed and (position := stream.tell()) < end:
            try:
                header, after = self._parse(stream)
            except _PARSING_ERRORS:
                self.damage = _DAMAGED
                return
            start = stream.tell()
            if isinstance(header, _Chunk) and within is None:
                try:
                    records = self._unpack(position)
                except _PARSING_ERRORS:
                    self.damage, records = _DAMAGED, b""
                own = (position, 0) if header.packing else (-1, start)
                yield from self._walk(BytesIO(records), len(records), own)
            elif after > end:
                self.damage = _DAMAGED
            elif isinstance(header, _Message):
                yield header, stream.read(header.size), (chunk, shift + start, header.size)
            stream.seek(min(after, end))

    def _unpack(self, position: int) -> bytes:
        """A chunk's records, or those that are left of a cut one."""
        self._file.seek(position)
        header, _ = self._parse(self._file)
        if (
            not isinstance(header, _Chunk)
            or max(header.size, min(header.packed_size, self._size)) > MAX_LOADED_VALUES
        ):
            raise ValueError("this is no chunk")
        packed = self._file.read(min(header.packed_size, self._size))
        records = _UNPACKERS[header.packing](packed, header.size) if header.packing else packed
        if len(packed) == header.packed_size and header.checksum and zlib.crc32(records) != header.checksum:
            raise ValueError("the chunk's checksum is wrong")
        if len(records) < header.size:
            self.damage = _DAMAGED
        return records

    def _sized(self, stream: BinaryIO) -> bytes:
        """Read a 32-bit length, and return the bytes of this length that follow."""
        (size,) = struct.unpack("<I", stream.read(4))
        if size > 2**24 or len(data := stream.read(size)) < size:
            raise EOFError
        return data


class _Mcap(_Chunked):
    """A reader of MCAP files, as in version 0 of the specification."""

    MAGIC = b"\x89MCAP0\r\n"
    _FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK = range(2, 7)

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._types: dict[int, str] = {}

    def _parse(self, stream: BinaryIO) -> tuple[_Chunk | _Message | None, int]:
        kind, size = struct.unpack("<BQ", stream.read(9))
        after = stream.tell() + size
        if not kind or (kind == self._MESSAGE and size < 22):
            raise ValueError("this is no record")
        if kind == self._MESSAGE:
            channel, logged_ns = struct.unpack("<H4xq8x", stream.read(22))
            return _Message(channel, logged_ns, size - 22), after
        if kind == self._CHUNK:
            unpacked_size, checksum = struct.unpack("<16xQI", stream.read(28))
            packing, (packed_size,) = self._sized(stream).decode(), struct.unpack("<Q", stream.read(8))
            return _Chunk(packing, packed_size, unpacked_size, checksum), after
        if kind == self._SCHEMA:
            (number,) = struct.unpack("<H", stream.read(2))
            self._types[number] = _as_in_ros2(self._sized(stream).decode())
        elif kind == self._CHANNEL:
            number, schema = struct.unpack("<HH", stream.read(4))
            topic, encoding = self._sized(stream).decode(), self._sized(stream)
            if schema in self._types or not schema:
                known = self._types.get(schema, "") if encoding in (b"cdr", b"ros1") else ""
                self._channels[number] = Channel(topic, known, encoding == b"ros1")
        self._is_closed = (
            kind == self._FOOTER and stream is self._file and after + len(self.MAGIC) == self._size
        )
        return None, after


class _Rosbag1(_Chunked):
    """A reader of ROS 1 bags, as in version 2.0 of the format."""

    MAGIC = b"#ROSBAG V2.0\n"
    _MESSAGE, _CHUNK, _CHUNK_INFO, _CONNECTION = b"\2", b"\5", b"\6", b"\7"

    def _parse(self, stream: BinaryIO) -> tuple[_Chunk | _Message | None, int]:
        fields, start = self._fields(stream), stream.tell()
        kind, number = fields[b"op"], int.from_bytes(fields.get(b"conn", b""), "little")
        if kind == self._CONNECTION:
            name = _as_in_ros2(self._fields(stream)[b"type"].decode())
            self._channels[number] = Channel(fields[b"topic"].decode(), name, True)
            return None, stream.tell()
        (size,) = struct.unpack("<I", stream.read(4))
        after = start + 4 + size
        if kind == self._MESSAGE:
            seconds, nanoseconds = struct.unpack("<II", fields[b"time"])
            return _Message(number, seconds * 10**9 + nanoseconds, size), after
        if kind == self._CHUNK:
            packing, (unpacked_size,) = fields[b"compression"].decode(), struct.unpack("<I", fields[b"size"])
            if not size:
                # The recorder fills the sizes in when a chunk is complete, so this one takes up the rest.
                size, unpacked_size, after = self._size, _MOST_UNSTATED_BYTES, self._size
            return _Chunk(packing.replace("none", ""), size, unpacked_size), after
        self._is_closed = kind == self._CHUNK_INFO and after == self._size
        return None, after

    def _fields(self, stream: BinaryIO) -> dict[bytes, bytes]:
        fields, header = {}, BytesIO(block := self._sized(stream))
        while header.tell() < len(block):
            name, _, value = self._sized(header).partition(b"=")
            fields[name] = value
        return fields


class _Sqlite(Storage):
    _NEXT = (
        "SELECT id, topic_id, timestamp, data FROM messages NOT INDEXED "
        "WHERE id > ? AND topic_id IN ({}) ORDER BY id LIMIT 1"
    )
    # After an error, the scan skips twice as many rows each time, and gives up at this many.
    _MOST_SKIPPED = 2**12

    def __init__(self, path: Path) -> None:
        # After a crash, the last messages are still in the write-ahead log, which an immutable file ignores.
        mode = "mode=ro" if path.with_name(f"{path.name}-wal").exists() else "immutable=1"
        self._base = sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True, check_same_thread=False)
        # This lets SQLite read a file that is shorter than its header says. It writes nothing.
        self._base.execute("PRAGMA writable_schema = ON")

    def close(self) -> None:
        self._base.close()

    def scan(self, types: Collection[str]) -> Iterator[Record]:
        rows = self._base.execute("SELECT id, name, type FROM topics")
        channels = {number: Channel(topic, name, False) for number, topic, name in rows if name in types}
        query, last, skipped = self._NEXT.format(",".join("?" * len(channels))), -1, 1
        while skipped < self._MOST_SKIPPED:
            try:
                row = self._base.execute(query, (last, *channels)).fetchone()
                if row and (row[0] <= last or not isinstance(row[2], int) or not isinstance(row[3], bytes)):
                    raise sqlite3.DatabaseError("the row is garbled")
            except sqlite3.DatabaseError:
                self.damage, last, skipped = _DAMAGED, max(last, 0) + skipped, 2 * skipped
                continue
            if row is None:
                return
            last, skipped = row[0], 1
            yield Record(channels[row[1]], row[2], row[3], (-1, last, 0))
        self.damage = _CUT

    def read(self, place: Place) -> bytes:
        row = self._base.execute("SELECT data FROM messages WHERE id = ?", (place[1],)).fetchone()
        return row[0] if row else b""


def _as_in_ros2(name: str) -> str:
    return name if "/msg/" in name else name.replace("/", "/msg/")
