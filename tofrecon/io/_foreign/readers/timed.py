"""Files that interleave several streams of stamped images, which are paired into frames."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._foreign.readers.container import Container, Index
from tofrecon.io._limits import check_frame_count, check_size
from tofrecon.io._listing import ArrayInfo
from tofrecon.io._pairing import paired
from tofrecon.io._text import printable


class TimedImages(Container):
    """One array (T, images, H, W). A frame is all 0 if one of its images turns out to be broken."""

    counting_axes = 1

    @abstractmethod
    def _read_image(self, stream: int, number: int) -> np.ndarray:
        """One image of a stream, as (channels, H, W)."""

    def stamps_ns(self) -> np.ndarray:
        return self._stamps_ns

    def _pair(
        self,
        names: Sequence[str],
        images: Sequence[ArrayInfo],
        stamps_ns: Sequence[np.ndarray],
        arrivals_ns: Sequence[np.ndarray],
    ) -> None:
        """Find the frames, and declare the array. Each argument has an item for each stream."""
        self.stream_names, self._images = [printable(name) for name in names], images
        size = images[0].shape[1:]
        for name, ((_, height, width), _) in zip(self.stream_names, images, strict=True):
            if (height, width) != size:
                raise InputError(
                    f"{self.path}: {self.stream_names[0]} has {size[1]}×{size[0]} pixels, but {name} has "
                    f"{width}×{height}; choose images of one size"
                )
        shape = (sum(entry.shape[0] for entry in images), *size)
        check_size(f"{self.path}: a frame", shape)
        check_frame_count(str(self.path), len(stamps_ns[0]))
        self._frames = paired(stamps_ns, arrivals_ns)
        self._report_unpaired(len(stamps_ns[0]))
        self._stamps_ns = np.where(stamps_ns[0], stamps_ns[0], arrivals_ns[0])[self._frames[:, 0]]
        self.entries[""] = ArrayInfo(
            (len(self._frames), *shape), np.result_type(*(entry.dtype for entry in images))
        )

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
        (_, *shape), dtype = self.entries[name]
        chosen = self._frames[index[:1]]
        frames = np.zeros((len(chosen), *shape), dtype)
        for frame, numbers in zip(frames, chosen.tolist(), strict=True):
            try:
                np.concatenate([self._checked_image(*which) for which in enumerate(numbers)], out=frame)
            except InputError as error:
                warnings.warn(f"{self.path}: {error}; such frames are left blank", DataWarning, stacklevel=2)
        return frames[slice(None), *index[1:]]

    def _checked_image(self, stream: int, number: int) -> np.ndarray:
        try:
            images = self._read_image(stream, number)
            if (images.shape, images.dtype) != self._images[stream]:
                raise InputError("it differs from the others in its size or type")
        except InputError as error:
            raise InputError(f"an image of {self.stream_names[stream]} cannot be read, as {error}") from error
        return images
