"""What every kind of file looks like to the importer: named arrays, of which parts can be read."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.io._listing import ArrayInfo
from tofrecon.model import Camera

# Slices for the leading axes.
Index = tuple[slice, ...]

_COMPLEX_PARTS = (
    ("real", "imag"),
    ("real", "imaginary"),
    ("re", "im"),
    ("r", "i"),
    ("i", "q"),
    ("inphase", "quadrature"),
)


class Container(ABC):
    """An open file. Its constructor fills `entries` without reading more than it must."""

    kind: str
    # Whether the arrays are shown in MATLAB's axis order, the reverse of the stored one.
    is_reversed = False
    # How many leading axes only count things that follow each other, such as the pages of a TIFF file.
    counting_axes = 0
    # The topics or tracks that make up its array.
    stream_names: Sequence[str] = ()

    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries: dict[str, ArrayInfo] = {}
        self.attributes: dict[str, Any] = {}
        self._members: dict[str, tuple[str, tuple[str, ...]]] = {}

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        """Part of an array. The caller has checked its size."""
        stored_name, members = self._members.get(name, (name, ()))
        values = self._read_stored(stored_name, index)
        if len(members) == 2:
            return values[members[0]] + 1j * values[members[1]]
        return values[members[0]] if members else values

    @abstractmethod
    def _read_stored(self, name: str, index: Index) -> np.ndarray:
        """Part of an array, with its records whole."""

    def _split_records(self) -> None:
        """Show records of a real and an imaginary part as complex numbers, and others as name/member."""
        for name, (shape, dtype) in list(self.entries.items()):
            members = dtype.names or ()
            if not members or any(dtype[member].kind not in "iuf" for member in members):
                continue
            del self.entries[name]
            if pair := complex_pair(members):
                self.entries[name] = ArrayInfo(shape, np.result_type(dtype[0], dtype[1], np.complex64))
                self._members[name] = name, pair
            for member in () if pair else members:
                shown = f"{name}/{member}".lstrip("/")
                self.entries[shown], self._members[shown] = ArrayInfo(shape, dtype[member]), (name, (member,))

    def attributes_near(self, name: str) -> dict[str, Any]:
        """The attributes of the file, and of this array and its groups. The nearest win."""
        return self.attributes

    def all_names(self) -> list[str]:
        """The names of all arrays, and of the attributes of any group or array, as path/name."""
        return list(self.entries)

    def completed(self, profile: SensorProfile) -> SensorProfile | None:
        """The stated profile, completed by what the format says of its arrays; None if it says nothing."""
        return None

    def camera(self, shape: tuple[int, ...]) -> Camera | None:
        """The lens that the format keeps for its images of (H, W), if it does."""
        return None

    def remarks(self) -> list[tuple[str, str]]:
        """Labels and texts that tell a person how the format's arrays are understood."""
        return []

    def stamps_ns(self) -> np.ndarray | None:
        """The timestamp of each frame, if the format keeps any."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release the file, if it is held open."""


def complex_pair(names: tuple[str, ...]) -> tuple[str, str] | None:
    """The two names in the order real, imaginary; None unless they name the parts of a complex number."""
    plain = {name.lower().replace("_", ""): name for name in names}
    return next(((plain[a], plain[b]) for a, b in _COMPLEX_PARTS if plain.keys() == {a, b}), None)


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Turn any decoder's exception for a damaged file into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise InputError(
            f"{path} is truncated, damaged or not what its name says ({error}); copy or save it again"
        ) from error
