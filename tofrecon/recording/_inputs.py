"""Reading several capture files as one sequence of frames."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, Self

from tofrecon.errors import InputError
from tofrecon.io._hdf5 import stored_kind
from tofrecon.io.captures import Recording
from tofrecon.model import Capture
from tofrecon.recording._fingerprint import fingerprint

Opener = Callable[[Sequence[Path]], Recording]


class Inputs:
    """The frames of all files, numbered through. Use it in a `with` block.

    Capture files are opened one at a time, each with its own header. Among those of one frame each, a file
    that does not open is one frame that cannot be read. A vendor's files are opened together, because a
    frame may be spread over several.

    Args:
        alike: whether the files must agree in all that averaging their samples needs.
    """

    def __init__(self, paths: Sequence[Path], opener: Opener, *, alike: bool) -> None:
        self._parts = [[path] for path in paths] if any(map(_is_capture, paths)) else [list(paths)]
        self._opener = opener
        self._open: dict[int, Recording] = {}
        try:
            self._starts = [0, *accumulate(self._survey(alike))]
        except BaseException:
            self._close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def __len__(self) -> int:
        return self._starts[-1]

    def frame(self, index: int) -> Capture:
        number = bisect_right(self._starts, index) - 1
        return self._part(number).frame(index - self._starts[number])

    def require_files(self, index: int) -> None:
        """Raise if this frame's files have gone, as with their disk: that is no fault of the frame."""
        for path in self._parts[bisect_right(self._starts, index) - 1]:
            if not path.is_file():
                raise InputError(f"{path} has disappeared during the run; bring it back")

    def _part(self, number: int) -> Recording:
        if number not in self._open:
            self._close()
            self._open[number] = self._opener(self._parts[number])
        return self._open[number]

    def _close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()

    def _survey(self, alike: bool) -> list[int]:
        """Each part's number of frames. Sets `header` and `is_sequence`."""
        counts = [1] * len(self._parts)
        first_traits: dict[str, str] = {}
        first_path, failure = None, None
        for number in range(len(self._parts)):
            try:
                part = self._part(number)
            except (InputError, OSError) as error:
                failure = failure or error
                continue
            counts[number], traits = part.frame_count, _traits(part.header(), alike)
            if first_path is None:
                first_path, first_traits = part.path, traits
                self.header = part.header()
                self.is_sequence = part.is_sequence or len(self._parts) > 1
            elif differing := [name for name in traits if traits[name] != first_traits[name]]:
                raise InputError(
                    f"{part.path} and {first_path} differ in {differing[0]}; reconstruct them separately"
                )
        # An unknown number of lost frames would shift all that follow.
        if failure and (first_path is None or max(counts) > 1):
            raise failure
        return counts


def _is_capture(path: Path) -> bool:
    try:
        return stored_kind(path) == "capture"
    except (InputError, OSError):
        return False


def _traits(header: Capture, alike: bool) -> dict[str, str]:
    """What all files of one recording must share, by the name that a user knows it by."""
    traits: dict[str, Any] = {
        "image size": header.shape,
        "frequencies": header.sensor.frequencies_hz,
        "intrinsics": header.camera,
        "upsampling factor": int(header.upsample),
    }
    if alike:
        traits |= {"phase steps, waveform or offsets": header.sensor, "amplitude": header.amplitude}
    return {name: fingerprint(value) for name, value in traits.items()}
