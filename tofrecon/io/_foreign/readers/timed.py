"""Files that interleave several streams of stamped images, which are paired into frames."""

import warnings
from abc import abstractmethod
from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._foreign.readers.container import Container, Index
from tofrecon.io._limits import check_frame_count, check_size
from tofrecon.io._listing import Entry
from tofrecon.io._text import printable

# The number of its stream, the time in nanoseconds by which the file orders it, and its contents.
Message = tuple[int, int, Any]

# How many messages one stream may run ahead of another before reading has to seek.
_MOST_WAITING = 32
# For streams of one image each, whose rate is unknown.
_USUAL_PERIOD_NS = 100_000_000


class TimedImages(Container):
    """One array (T, images, H, W). Opening reads the streams once, and keeps only their times."""

    counting_axes = 1

    @abstractmethod
    def _messages(self, start_ns: int | None) -> Generator[Message, None, None]:
        """Those of the chosen streams in the file's order, from this time on."""

    @abstractmethod
    def _stamp_ns(self, message: Message) -> int:
        """When it was taken; 0 if it does not say."""

    @abstractmethod
    def _images(self, message: Message) -> np.ndarray:
        """(channels, H, W)."""

    def stamps_ns(self) -> np.ndarray:
        return self._stamps_ns

    def _index(self, names: Sequence[str]) -> None:
        """Pair the streams of these names, and declare the array."""
        self.stream_names = [printable(name) for name in names]
        times: list[list[tuple[int, int]]] = [[] for _ in names]
        self._firsts: dict[int, Entry] = {}
        for message in self._messages(None):
            stream, time, _ = message
            times[stream].append((time, self._stamp_ns(message) or time))
            check_frame_count(str(self.path), len(times[stream]))
            if stream not in self._firsts:
                images = self._images(message)
                self._firsts[stream] = Entry(images.shape, images.dtype)
        frame = self._frame_entry()
        self._times, stamps = zip(*(np.array(own, np.int64).T for own in times), strict=True)
        self._frames = paired(stamps)
        self._report_unpaired(len(stamps[0]))
        self._stamps_ns = stamps[0][self._frames[:, 0]]
        self.entries[""] = Entry((len(self._frames), *frame.shape), frame.dtype)
        self._cursor: Generator[tuple[tuple[int, int], Message], None, None] | None = None
        self._waiting: dict[tuple[int, int], Message] = {}
        self._reached: dict[int, int] = {}

    def _frame_entry(self) -> Entry:
        for stream, name in enumerate(self.stream_names):
            if stream not in self._firsts:
                raise InputError(f"{self.path}: {name} has no images; record it again, or leave it out")
            (*_, height, width), size = self._firsts[stream].shape, self._firsts[0].shape[1:]
            if (height, width) != size:
                raise InputError(
                    f"{self.path}: {self.stream_names[0]} has {size[1]}×{size[0]} pixels, but {name} has "
                    f"{width}×{height}; choose images of one size"
                )
        shape = (sum(entry.shape[0] for entry in self._firsts.values()), *self._firsts[0].shape[1:])
        check_size(f"{self.path}: a frame", shape)
        return Entry(shape, np.result_type(*(entry.dtype for entry in self._firsts.values())))

    def _report_unpaired(self, count: int) -> None:
        first, others = self.stream_names[0], " and ".join(self.stream_names[1:])
        remedy = f"--topics {first} reads it alone"
        if not len(self._frames):
            raise InputError(f"{self.path}: no image of {first} has the stamp of one of {others}; {remedy}")
        if lost := count - len(self._frames):
            warnings.warn(
                f"{self.path}: {lost} of the {count} images of {first} have no partner in {others}, and are "
                f"left out; {remedy}",
                DataWarning,
                stacklevel=2,
            )

    def _read_stored(self, name: str, index: Index) -> np.ndarray:
        frames = [
            np.concatenate([self._read_image(stream, int(number)) for stream, number in enumerate(numbers)])
            for numbers in self._frames[index[:1]]
        ]
        return np.array(frames, self.entries[name].dtype)[slice(None), *index[1:]]

    def _read_image(self, stream: int, number: int) -> np.ndarray:
        images = self._images(self._message(stream, number))
        if (images.shape, images.dtype) != self._firsts[stream]:
            raise InputError(
                f"{self.path}: image {number} of {self.stream_names[stream]} differs from the first in its "
                "size or type; record each camera mode in a file of its own"
            )
        return images

    def _message(self, stream: int, number: int) -> Message:
        """Reading on is much faster than seeking, so frames that are read in order share one pass."""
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
        raise InputError(f"{self.path} has lost image {number} of {self.stream_names[stream]}; copy it again")

    def _numbered(self, start_ns: int) -> Generator[tuple[tuple[int, int], Message], None, None]:
        self._reached = {i: int(np.searchsorted(times, start_ns)) for i, times in enumerate(self._times)}
        for message in self._messages(start_ns):
            stream, time, _ = message
            # Several messages may share a time, and a seek may miss another stream's first ones.
            number = max(self._reached[stream], int(np.searchsorted(self._times[stream], time)))
            self._reached[stream] = number + 1
            yield (stream, number), message


def paired(stamps_ns: Sequence[np.ndarray]) -> np.ndarray:
    """(frames, streams): the numbers of the images that belong together, in the first stream's order.

    Two images are partners if each is the other's nearest, and they are under half a period apart. Some
    drivers stamp each image as they publish it, so that partners differ a little.
    """
    first, *others = stamps_ns
    numbers, whole = [np.arange(len(first))], np.ones(len(first), bool)
    for other in others:
        if np.array_equal(first, other):
            numbers.append(numbers[0])
            continue
        partners = _nearest(first, other)
        whole &= _nearest(other, first)[partners] == numbers[0]
        whole &= 2 * np.abs(other[partners] - first) < min(_period_ns(first), _period_ns(other))
        numbers.append(partners)
    return np.stack(numbers, axis=1)[whole]


def _nearest(wanted: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    values, numbers = np.unique(stamps, return_index=True)
    after = np.searchsorted(values, wanted).clip(max=len(values) - 1)
    before = (after - 1).clip(min=0)
    return numbers[np.where(np.abs(wanted - values[before]) <= np.abs(values[after] - wanted), before, after)]


def _period_ns(stamps: np.ndarray) -> float:
    gaps = np.diff(np.unique(stamps))
    return float(np.median(gaps)) if gaps.size else _USUAL_PERIOD_NS
