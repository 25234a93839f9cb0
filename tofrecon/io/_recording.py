"""What captures and a vendor's files have in common."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Self

from tofrecon.model import Capture, Sensor


class Recording(ABC):
    """Open raw data whose frames are read one at a time. Use it in a `with` block."""

    path: Path
    sensor: Sensor

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def close(self) -> None:
        """Release the files."""

    @property
    @abstractmethod
    def is_sequence(self) -> bool:
        """Whether the samples have a frame axis, be it of length 1."""

    @property
    @abstractmethod
    def frame_count(self) -> int:
        """The number of frames."""

    @abstractmethod
    def header(self) -> Capture:
        """A frame with all that the frames share, and zeros for samples; it reads none from disk."""

    @abstractmethod
    def frame(self, index: int) -> Capture:
        """One frame, as a capture of its own."""

    @abstractmethod
    def read(self) -> Capture:
        """The whole capture."""
