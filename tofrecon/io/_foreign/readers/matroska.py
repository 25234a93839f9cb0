"""Recordings of the Azure Kinect and the Orbbec Femto."""

import warnings
from array import array
from collections.abc import Generator
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._azure_lens import azure_lens
from tofrecon.io._foreign.readers.timed import TimedImages
from tofrecon.io._foreign.settings.profile import SensorProfile, overridden
from tofrecon.io._lens_text import parse_table
from tofrecon.io._limits import check_size
from tofrecon.io._listing import ArrayInfo
from tofrecon.io._text import printable
from tofrecon.model import Camera

# The number of its track, its time in nanoseconds, and its picture.
Message = tuple[int, int, Any]

# How many images one track may run ahead of another before reading has to seek.
_MOST_WAITING = 32
# More than the tracks of a whole file end apart, at the slowest rate of 5 frames a second.
_LOOSE_END_NS = 500_000_000


class KinectRecording(TimedImages):
    kind = "Azure Kinect recording"

    def __init__(self, path: Path, profile: SensorProfile) -> None:
        super().__init__(path)
        with ExitStack() as on_failure:
            # Left to guess, FFmpeg might take the name for an address, or the contents for a playlist.
            file = on_failure.enter_context(path.open("rb"))
            self._file = on_failure.enter_context(av.open(file, "r", format="matroska"))
            self._open(profile)
            self._resources = on_failure.pop_all()

    def close(self) -> None:
        self._resources.close()

    def completed(self, profile: SensorProfile) -> SensorProfile:
        components = "depth-amplitude" if len(self._tracks) == 2 else "depth"
        return overridden(SensorProfile(components=components, is_z=True, depth_unit_m=0.001), profile)

    def camera(self, shape: tuple[int, ...]) -> Camera | None:
        files: list[Any] = [stream for stream in self._file.streams if stream.type == "attachment"]
        file = next((file for file in files if file.metadata.get("filename") == "calibration.json"), None)
        if file is not None and not hasattr(file, "data"):
            raise InputError("this PyAV cannot read attachments; run: pip install 'av>=16'")
        return None if file is None else azure_lens(parse_table(file.data), shape)

    def _open(self, profile: SensorProfile) -> None:
        tracks = {track.metadata.get("title", "").upper(): track for track in self._file.streams.video}
        wanted = ["DEPTH", "IR"] if "IR" in tracks and profile.components != "depth" else ["DEPTH"]
        names = [name.upper() for name in profile.topics or wanted]
        for name in names:
            if name not in tracks or not str(tracks[name].codec_context.pix_fmt).startswith("gray16"):
                raise InputError(
                    f"{self.path} has no 16-bit track {printable(name)}; its tracks are "
                    f"{printable(', '.join(filter(None, tracks))) or 'unnamed'}. Record with the depth "
                    "camera on, in a mode other than PASSIVE_IR"
                )
            check_size(
                f"{self.path}: an image",
                (tracks[name].codec_context.height, tracks[name].codec_context.width),
            )
        self._tracks = [tracks[name] for name in names]
        offset = self._file.metadata.get("K4A_START_OFFSET_NS", "")
        start_ns = int(offset) if offset.isdecimal() else 0
        self.attributes = {
            key: text for key, text in self._tracks[0].metadata.items() if key.endswith("MODE")
        }
        times = [array("q") for _ in names]
        for track, time, _ in self._messages(None):
            times[track].append(time)
        self._times = [np.array(own, np.int64) for own in times]
        if empty := [name for name, own in zip(names, times, strict=True) if not own]:
            raise InputError(f"{self.path}: {empty[0]} has no images; record it again, or leave it out")
        images = [
            ArrayInfo((1, track.codec_context.height, track.codec_context.width), np.dtype(np.uint16))
            for track in self._tracks
        ]
        # The stamps are on the camera's own clock.
        self._pair(names, images, [start_ns + own for own in self._times], self._times)
        self._cursor: Generator[tuple[tuple[int, int], Message], None, None] | None = None
        self._waiting: dict[tuple[int, int], Message] = {}
        self._reached: dict[int, int] = {}
        lost_ns = (self._file.duration or 0) * 10**9 // av.time_base - int(self._times[0][-1])
        if lost_ns > _LOOSE_END_NS:
            problem = f"{self.path}: the depth ends {lost_ns / 1e9:.1f} s early; the file may be truncated"
            warnings.warn(problem, DataWarning, stacklevel=2)

    def _messages(self, start_ns: int | None) -> Generator[Message, None, None]:
        if start_ns is not None:
            # A seek lands on a cluster, which another track's image of the same time may precede.
            self._file.seek(max(start_ns - _LOOSE_END_NS, 0) * av.time_base // 10**9)
        numbers = {track.index: number for number, track in enumerate(self._tracks)}
        for packet in self._file.demux(*self._tracks):
            stream: Any = packet.stream
            try:
                frames: list[Any] = packet.decode()
            except av.FFmpegError:
                warnings.warn(f"{self.path}: its broken images are left out", DataWarning, stacklevel=2)
                continue
            for frame in frames:
                time = round(frame.pts * Fraction(stream.time_base or 0) * 10**9)
                if start_ns is None or time >= start_ns:
                    yield numbers[stream.index], time, frame

    def _read_image(self, stream: int, number: int) -> np.ndarray:
        return self._message(stream, number)[2].to_ndarray().astype(np.uint16)[None]

    def _message(self, stream: int, number: int) -> Message:
        """One message of a stream. Frames that are read in order share one pass, since seeking is slow."""
        if (stream, number) in self._waiting:
            return self._waiting.pop((stream, number))
        # The cursor is put back only once it has worked: after an error, it would yield nothing more.
        cursor, self._cursor = self._cursor, None
        if cursor is None or not 0 <= number - self._reached[stream] <= _MOST_WAITING:
            if cursor is not None:
                cursor.close()
            cursor = self._numbered(int(self._times[stream][number]))
        for key, message in cursor:
            if key == (stream, number):
                self._cursor = cursor
                return message
            self._waiting[key] = message
            if len(self._waiting) > _MOST_WAITING:
                del self._waiting[next(iter(self._waiting))]
        raise InputError("it is no longer in the file")

    def _numbered(self, start_ns: int) -> Generator[tuple[tuple[int, int], Message], None, None]:
        self._reached = {i: int(np.searchsorted(times, start_ns)) for i, times in enumerate(self._times)}
        for message in self._messages(start_ns):
            stream, time, _ = message
            # Several messages may share a time, and a seek may miss another stream's first ones.
            number = max(self._reached[stream], int(np.searchsorted(self._times[stream], time)))
            self._reached[stream] = number + 1
            yield (stream, number), message
