"""Portable grey maps. Pillow would stretch values whose maximum is 4095 to 16 bits."""

import re
from pathlib import Path

import numpy as np

from tofrecon.io._foreign.readers.container import Container, Index
from tofrecon.io._limits import MAX_LOADED_VALUES, check_size
from tofrecon.io._listing import ArrayInfo

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_HEADER = re.compile(rb"\s*P([25])" + 3 * (_GAP + rb"(\d{1,9})") + rb"\s")


class PgmFile(Container):
    """One image, or several binary ones that follow each other."""

    kind = "PGM image"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        check_size(str(path), (path.stat().st_size,), MAX_LOADED_VALUES)
        content, start = path.read_bytes(), 0
        images: list[np.ndarray] = []
        while not images or content[start : start + 64].strip():
            image, start = _next_image(path, content, start)
            images.append(image)
        self._values = np.stack(images) if len(images) > 1 else images[0]
        self.counting_axes = int(len(images) > 1)
        self.entries[""] = ArrayInfo(self._values.shape, self._values.dtype)

    def _read_stored(self, name: str, index: Index) -> np.ndarray:
        return self._values[index]


def _next_image(path: Path, content: bytes, start: int) -> tuple[np.ndarray, int]:
    """The image that begins at `start`, and where it ends."""
    header = _HEADER.match(content, start)
    if header is None:
        raise ValueError("a PGM image starts with P5 or P2, its size and its largest value")
    form, width, height, largest = map(int, header.groups())
    check_size(str(path), (height, width))
    dtype = np.dtype(">u2" if largest > 255 else "u1")
    if form == 2:
        words = re.sub(rb"#[^\r\n]*", b"", content[header.end() :]).split()
        return np.array(list(map(int, words)), dtype).reshape(height, width), len(content)
    size = height * width * dtype.itemsize
    # Programs on Windows may end the header with two characters.
    first = header.end() + (header[0][-1:] == b"\r" and len(content) - header.end() == size + 1)
    return np.frombuffer(content, dtype, height * width, first).reshape(height, width), first + size
