"""A writer of indexed, uncompressed MCAP files for ROS 2, after the specification at https://mcap.dev/spec.

The libraries' writers copy each message three times on its way into a chunk. Here each message is a chunk of
its own, and goes straight to the file.
"""

import struct
from collections import Counter
from typing import BinaryIO

_MAGIC = b"\x89MCAP0\r\n"
# The opcodes of the records.
_HEADER, _FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _MESSAGE_INDEX, _CHUNK_INDEX = range(1, 9)
_STATISTICS, _DATA_END = 0x0B, 0x0F
# A checksum of 0 means that there is none.
_NO_CRC = bytes(4)


class McapWriter:
    """A writer to an open file. Add each topic before its first message, and call `finish` at the end."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._schema_ids: dict[str, int] = {}
        self._schemas: list[bytes] = []
        self._channels: list[bytes] = []
        self._chunk_indexes: list[bytes] = []
        self._counts: Counter[int] = Counter()
        self._times_ns: list[int] = []
        file.write(_MAGIC + _record(_HEADER, _texts("ros2", "tofrecon")))

    def add_topic(self, topic: str, message_type: str, definition: str) -> int:
        """Declare a topic, and return the number of its channel."""
        if message_type not in self._schema_ids:
            schema = self._schema_ids[message_type] = len(self._schemas) + 1
            fields = struct.pack("<H", schema) + _texts(message_type, "ros2msg", definition)
            self._schemas.append(_record(_SCHEMA, fields))
            self._file.write(self._schemas[-1])
        channel = len(self._channels) + 1
        ids = struct.pack("<HH", channel, self._schema_ids[message_type])
        metadata = _sized(_texts("offered_qos_profiles", ""))
        self._channels.append(_record(_CHANNEL, ids + _texts(topic, "cdr") + metadata))
        self._file.write(self._channels[-1])
        return channel

    def write(self, channel: int, time_ns: int, data: memoryview) -> None:
        """Append a message that is serialized as CDR."""
        start, times = self._file.tell(), struct.pack("<QQ", time_ns, time_ns)
        message = _record(_MESSAGE, struct.pack("<HI", channel, 0) + times, len(data))
        size, compression = struct.pack("<Q", len(message) + len(data)), _texts("")
        self._file.write(_record(_CHUNK, times + size + _NO_CRC + compression + size + message, len(data)))
        self._file.write(data)
        end = self._file.tell()
        index = _record(_MESSAGE_INDEX, struct.pack("<H", channel) + _sized(struct.pack("<QQ", time_ns, 0)))
        self._file.write(index)
        places = struct.pack("<QQ", start, end - start) + _sized(struct.pack("<HQ", channel, end))
        fields = times + places + struct.pack("<Q", len(index)) + compression + size + size
        self._chunk_indexes.append(_record(_CHUNK_INDEX, fields))
        self._counts[channel] += 1
        self._times_ns.append(time_ns)

    def finish(self) -> None:
        """Write the summary, by which a player finds the topics and seeks."""
        self._file.write(_record(_DATA_END, _NO_CRC))
        start, times = self._file.tell(), self._times_ns
        totals = len(times), len(self._schemas), len(self._channels), 0, 0, len(self._chunk_indexes)
        counts = b"".join(struct.pack("<HQ", *item) for item in self._counts.items())
        statistics = struct.pack("<QHIIIIQQ", *totals, min(times), max(times)) + _sized(counts)
        self._file.writelines([*self._schemas, *self._channels, *self._chunk_indexes])
        self._file.write(_record(_STATISTICS, statistics))
        self._file.write(_record(_FOOTER, struct.pack("<QQ", start, 0) + _NO_CRC) + _MAGIC)


def _record(opcode: int, fields: bytes, bytes_to_follow: int = 0) -> bytes:
    return struct.pack("<BQ", opcode, len(fields) + bytes_to_follow) + fields


def _sized(data: bytes) -> bytes:
    return struct.pack("<I", len(data)) + data


def _texts(*texts: str) -> bytes:
    return b"".join(_sized(text.encode()) for text in texts)
