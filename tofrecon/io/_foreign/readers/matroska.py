"""Recordings of the Azure Kinect and the Orbbec Femto."""

import warnings
from collections.abc import Generator
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._azure_lens import azure_lens
from tofrecon.io._foreign.readers.timed import Message, TimedImages
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.io._lens_text import parse_table
from tofrecon.io._limits import check_size
from tofrecon.io._text import printable
from tofrecon.model import Camera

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
            check_size(f"{self.path}: an image", (tracks[name].height, tracks[name].width))
        self._tracks = [tracks[name] for name in names]
        offset = self._file.metadata.get("K4A_START_OFFSET_NS", "")
        self._start_ns = int(offset) if offset.isdecimal() else 0
        self.attributes = {
            key: text for key, text in self._tracks[0].metadata.items() if key.endswith("MODE")
        }
        self._index(names)
        components = "depth-amplitude" if len(names) == 2 else "depth"
        self.implied = SensorProfile(components=components, is_z=True, depth_unit_m=0.001)
        lost_ns = (self._file.duration or 0) * 10**9 // av.time_base - int(self._times[0][-1])
        if lost_ns > _LOOSE_END_NS:
            problem = f"{self.path}: the depth ends {lost_ns / 1e9:.1f} s early; the file may be truncated"
            warnings.warn(problem, DataWarning, stacklevel=2)

    def _messages(self, start_ns: int | None) -> Generator[Message, None, None]:
        if start_ns is not None:
            # A seek lands on a cluster, which another track's image of the same time may precede.
            self._file.seek(max(start_ns - _LOOSE_END_NS, 0) * av.time_base // 10**9)
        numbers = {track.index: number for number, track in enumerate(self._tracks)}
        for packet in self._file.demux(self._tracks):
            frame: Any
            for frame in packet.decode():
                time = round(frame.pts * Fraction(packet.stream.time_base or 0) * 10**9)
                if start_ns is None or time >= start_ns:
                    yield numbers[packet.stream.index], time, frame

    def _stamp_ns(self, message: Message) -> int:
        """On the camera's own clock."""
        return self._start_ns + message[1]

    def _images(self, message: Message) -> np.ndarray:
        return message[2].to_ndarray().astype(np.uint16)[None]
