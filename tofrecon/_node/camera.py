"""A live camera. The importer reads its first messages as a bag, and later frames take their place in it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tofrecon._node.inbox import Arrival
from tofrecon.errors import InputError
from tofrecon.io._foreign._recording import ForeignRecording
from tofrecon.io._foreign.readers.bags.images import BagImages
from tofrecon.io._foreign.readers.bags.messages import ROW, Messages
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.io._ros.images import form_of, pixels, stamp_ns
from tofrecon.io._text import printable
from tofrecon.model import Capture
from tofrecon.reconstruction._video import is_blank

# The importer's messages begin with this, in place of a file's name.
_NAME = Path("the camera")


class CameraChanged(Exception):
    """The camera no longer is what its first messages showed. The text says what differs."""


class LiveCamera:
    """The camera that `tofrecon import` would find in a bag of these messages.

    Attributes:
        first: one of their frames that has a signal.
        images: the names of the topics that make a frame.
        topics: these, and that of the CameraInfo.
    """

    def __init__(self, heard: Mapping[str, Sequence[Arrival]], profile: SensorProfile) -> None:
        self._file = _Images(_NAME, _Heard(heard), profile)
        self._recording = recording = ForeignRecording([_NAME], profile, self._file)
        if recording.frame_count != len(self._file.stamps_ns()):
            raise InputError("a live frame must be one message of each topic; record a bag, and import that")
        # Blank frames show neither the depth's unit nor its rounding.
        self.first = recording.frame(recording.frame_count - 1)
        if is_blank(self.first):
            raise InputError("the camera's images are blank")
        self.images, self._lens = [topic.name for topic in self._file.choice.images], self._file.choice.lens
        self.topics = self.images + ([self._lens.name] if self._lens else [])

    def __str__(self) -> str:
        height, width = self.first.shape
        remarks = "".join(f"; {label} {text}" for label, text in self._file.remarks())
        return printable(f"{' and '.join(self.images)}, {width}×{height} pixels{remarks}")

    def frame(self, messages: Sequence[Any], heard: Mapping[str, Sequence[Arrival]]) -> Capture:
        """The frame of one message from each of `images`. `heard` has the latest CameraInfo."""
        choice = self._file.choice
        images = [pixels(message) for message in messages]
        if len({image.shape[1:] for image in images}) > 1:
            raise InputError("its images differ in size")
        for topic, message, image in zip(choice.images, messages, images, strict=True):
            if (image.shape, image.dtype) != ((topic.channels, *topic.size), topic.dtype):
                raise CameraChanged("the size or type of its images")
            if message.header.frame_id != topic.frame_id:
                raise CameraChanged("the name of its frame")
        if self._lens and not _is_same_lens(heard[self._lens.name][-1].message, self._lens.sample):
            raise CameraChanged("its CameraInfo")
        self._file.live = [image[:count] for image, count in zip(images, choice.channels, strict=True)]
        return self._recording.frame(0)


class _Heard(Messages):
    """The messages of the camera's present mode: the last CameraInfo, and the images like the last one."""

    kind = "ROS 2 topics"

    def __init__(self, heard: Mapping[str, Sequence[Arrival]]) -> None:
        self._heard, self.rows, self.problems = heard, {}, {}
        for name in sorted(heard):
            rows = np.array([self._row(name, *item) for item in enumerate(heard[name])], ROW)
            self.rows[name] = rows[rows["form"] == next(filter(None, rows["form"][::-1]), 0)]
        self.topics = [self._topic(name) for name in self.rows]

    def message(self, name: str, row: np.void) -> Any:
        return self._heard[name][row["place"][0]].message

    def _row(self, name: str, index: int, arrival: Arrival) -> tuple[int, ...]:
        try:
            form = index + 1 if is_lens(arrival.message) else hash(form_of(arrival.message)) | 1
        except InputError as error:
            form = 0
            self.problems.setdefault(name, str(error))
        return arrival.time_ns, stamp_ns(arrival.message), form, 0, index


class _Images(BagImages):
    """A bag's frames, which all consist of the `live` images, one for each topic, once these are set."""

    live: Sequence[np.ndarray] = ()

    def _read_image(self, stream: int, number: int) -> np.ndarray:
        return self.live[stream] if self.live else super()._read_image(stream, number)

    def _report_unpaired(self, count: int) -> None:
        # Subscriptions start one after the other, so the first images have no partners as a rule.
        if not len(self._frames):
            super()._report_unpaired(count)


def is_lens(message: Any) -> bool:
    return hasattr(message, "distortion_model")


def _is_same_lens(first: Any, second: Any) -> bool:
    """Whether two CameraInfo messages state the same lens, up to rounding.

    Some drivers compute their CameraInfo for each frame, so its last digits do not count.
    """
    own, other = (
        [
            *(*info.k, *info.d, *info.p, info.width, info.height, info.binning_x, info.binning_y),
            *(info.roi.x_offset, info.roi.y_offset, info.roi.width, info.roi.height),
        ]
        for info in (first, second)
    )
    is_alike = (first.distortion_model, len(own)) == (second.distortion_model, len(other))
    return is_alike and np.allclose(own, other, rtol=1e-4, atol=1e-5, equal_nan=True)
