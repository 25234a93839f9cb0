"""A sequence's result file while its frames arrive.

HDF5 lays the file out once. The images are then written to their places without it, so that neither a kill
nor a full disk can harm those that are there, and none has to be copied at the end.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tofrecon.io.results import create_blank_sequence, describe_sequence
from tofrecon.model import Result
from tofrecon.model.result import IMAGE_TYPES


@dataclass(frozen=True)
class StagedResult:
    """A file of images of this `shape`, (T, H, W).

    Attributes:
        offsets: where each of the `IMAGE_TYPES` begins.
        size: that of the blank file.
        metadata: all its bytes outside the images. They undo an attempt to `finish` that was cut short.
    """

    path: Path
    shape: tuple[int, ...]
    offsets: tuple[int, ...]
    size: int
    metadata: bytes

    @classmethod
    def create(cls, path: Path, shape: tuple[int, ...]) -> "StagedResult":
        blank = cls(path, shape, create_blank_sequence(path, shape), path.stat().st_size, b"")
        with path.open("rb") as file:
            parts = [file.read(stop - file.seek(start)) for start, stop in blank._gaps()]
        return cls(path, shape, blank.offsets, blank.size, b"".join(parts))

    def write(self, position: int, images: Iterable[np.ndarray]) -> None:
        """Write a frame's contiguous images, in the order of `IMAGE_TYPES`, through to the disk."""
        with self.path.open("r+b") as file:
            for offset, image in zip(self.offsets, images, strict=True):
                file.seek(offset + position * image.nbytes)
                file.write(image.data)
            file.flush()
            os.fsync(file.fileno())

    def read(self, position: int) -> list[np.ndarray]:
        """A frame's images, with zeros for what a damaged file lacks."""
        images = [np.zeros(self.shape[1:], dtype) for dtype in IMAGE_TYPES.values()]
        with self.path.open("rb") as file:
            for offset, image in zip(self.offsets, images, strict=True):
                file.seek(offset + position * image.nbytes)
                file.readinto(image.data)
        return images

    def finish(self, frames: Iterable[Result], parameters: Mapping[str, Any]) -> None:
        """Add all that the frames hold beside their images."""
        with self.path.open("r+b") as raw:
            done = 0
            for start, stop in self._gaps():
                raw.seek(start)
                done += raw.write(self.metadata[done : done + stop - start])
            raw.truncate(self.size)
            with h5py.File(raw, "r+") as file:
                describe_sequence(file, frames, self.shape[0], parameters)
            raw.flush()
            os.fsync(raw.fileno())

    def _gaps(self) -> Iterator[tuple[int, int]]:
        sizes = (int(np.prod(self.shape)) * np.dtype(dtype).itemsize for dtype in IMAGE_TYPES.values())
        start = 0
        for offset, size in [*sorted(zip(self.offsets, sizes, strict=True)), (self.size, 0)]:
            yield start, offset
            start = offset + size
