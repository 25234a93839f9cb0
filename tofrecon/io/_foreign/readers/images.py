"""PNG and PFM images, and TIFF stacks."""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import tifffile
from PIL import PngImagePlugin

from tofrecon.errors import InputError
from tofrecon.io._foreign.readers.container import Container, Index
from tofrecon.io._limits import MAX_LOADED_VALUES, check_size
from tofrecon.io._listing import ArrayInfo
from tofrecon.io._pfm import read_pfm
from tofrecon.io._tiff import read_page

_GREY_TYPES = {"L": np.uint8, "I;16": np.uint16, "I": np.uint16}


class PngFile(Container):
    kind = "PNG image"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with PngImagePlugin.PngImageFile(path) as image:
            # Pillow would cut 16-bit colour channels to 8 bits without a word.
            if image.mode not in _GREY_TYPES:
                raise InputError(
                    f"{path} is a picture of mode {image.mode}; raw samples must be 8-bit or 16-bit grey"
                )
            self.entries[""] = ArrayInfo((image.height, image.width), np.dtype(_GREY_TYPES[image.mode]))
            self.attributes = {str(name): text for name, text in image.info.items() if isinstance(text, str)}

    def _read_stored(self, name: str, index: Index) -> np.ndarray:
        with PngImagePlugin.PngImageFile(self.path) as image:
            return np.asarray(image)[index]


class PfmFile(Container):
    kind = "PFM image"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._values = read_pfm(path)
        self.entries[""] = ArrayInfo(self._values.shape, self._values.dtype)

    def _read_stored(self, name: str, index: Index) -> np.ndarray:
        return self._values[index]


class TiffFile(Container):
    """The pages, in the shape that the file records for them, or else along one axis."""

    kind = "TIFF file"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._whole: np.ndarray | None = None
        with ExitStack() as on_failure:
            with _raising_logged_errors():
                self._file = on_failure.enter_context(tifffile.TiffFile(path))
                self._read_structure()
            on_failure.pop_all()

    def _read_stored(self, name: str, index: Index) -> np.ndarray:
        shape = self.entries[name].shape
        if self._page_axes is None:
            if self._whole is None:
                check_size(str(self.path), shape, MAX_LOADED_VALUES)
                with _raising_logged_errors():
                    self._whole = self._file.asarray().reshape(shape)
            return self._whole[index]
        split = self._page_axes
        check_size(f"{self.path}: a page", shape[split:])
        numbers = np.asarray(np.arange(math.prod(shape[:split])).reshape(shape[:split])[index[:split]])
        pages = [self._page(int(number)).reshape(shape[split:])[index[split:]] for number in numbers.flat]
        return np.reshape(pages, numbers.shape + pages[0].shape)

    def close(self) -> None:
        self._file.close()

    def _read_structure(self) -> None:
        series, count = self._file.series, len(self._file.pages)
        shape, dtype = tuple(series[0].shape), series[0].dtype
        if any((other.shape, other.dtype) != (shape, dtype) for other in series):
            raise InputError(f"the pages of {self.path} differ in size or type; save only the raw frames")
        shape = shape if len(series) == 1 else (len(series), *shape)
        self.entries[""] = ArrayInfo(shape, np.dtype(dtype))
        # ImageJ's large files declare only their first page.
        is_paged = count * series[0].keyframe.size == math.prod(shape)
        splits = [axes for axes in range(len(shape)) if is_paged and math.prod(shape[:axes]) == count]
        self._page_axes = splits[0] if splits else None
        self.counting_axes = int(self._page_axes == 1)
        for metadata in self._file.imagej_metadata or {}, *(self._file.shaped_metadata or ())[:1]:
            self.attributes |= {name: value for name, value in metadata.items() if name != "shape"}

    def _page(self, number: int) -> np.ndarray:
        with _raising_logged_errors():
            return read_page(self._file.pages[number])


@contextmanager
def _raising_logged_errors() -> Iterator[None]:
    """Raise the errors that tifffile logs within the block.

    Of a truncated file, tifffile returns the pages that are left and only logs the loss.
    """
    problems = []

    def hold_back(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            problems.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(hold_back)
    try:
        yield
    finally:
        logger.removeFilter(hold_back)
    if problems:
        raise ValueError(problems[0])
