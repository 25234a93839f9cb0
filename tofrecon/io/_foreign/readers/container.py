"""What every kind of file looks like to the importer: named arrays, of which parts can be read."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign._advice import Entry

# Slices for the leading axes.
Index = tuple[slice, ...]


class Container(ABC):
    """An open file. Its constructor fills `entries` without reading more than it must."""

    kind: str
    # Whether the arrays are shown in MATLAB's axis order, the reverse of the stored one.
    is_reversed = False
    # How many leading axes only count things that follow each other, such as the pages of a TIFF file.
    counting_axes = 0

    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries: dict[str, Entry] = {}
        self.attributes: dict[str, Any] = {}

    @abstractmethod
    def read(self, name: str, index: Index = ()) -> np.ndarray:
        """Part of an array. The caller has checked its size."""

    def close(self) -> None:  # noqa: B027
        """Release the file, if it is held open."""


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Each decoder has its own exceptions for a damaged file; turn them all into input errors."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise InputError(
            f"{path} is truncated, damaged or not what its name says ({error}); copy or save it again"
        ) from error
