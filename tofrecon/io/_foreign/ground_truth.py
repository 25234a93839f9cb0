"""The true depth that an import adds to a capture."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._files import PathLike
from tofrecon.io._foreign._recording import ForeignRecording
from tofrecon.io._foreign.depth_maps import DepthFormat
from tofrecon.io._foreign.layout.window import Window
from tofrecon.io._foreign.readers.sources import find_files
from tofrecon.io._recording import Recording
from tofrecon.model import Capture


@dataclass(frozen=True)
class GroundTruth:
    """Files of true depth, at the images' resolution or a whole multiple, to be cut and flipped with them.

    Attributes:
        files: one with an image for all frames or for each, or a file for each frame.
        unit_m: metres per stored unit; by default 1 for floats and 0.001 for integers.
        is_z: they hold Z, not radial distance. This needs the capture's lens.
        dataset: the array's name, where a file has several that fit and none is called "depth".
    """

    files: PathLike | Sequence[PathLike]
    _: KW_ONLY
    unit_m: float | None = None
    is_z: bool = False
    dataset: str | None = None

    @cached_property
    def paths(self) -> list[Path]:
        return find_files(self.files)


def truth_adder(
    truth: GroundTruth | None, recording: Recording, first: Capture
) -> Callable[[Capture, int], Capture]:
    """A function of a frame and its index that adds the frame's ground truth. `first` has the final lens."""
    if truth is None:
        return lambda frame, index: frame
    count, paths = recording.frame_count, truth.paths
    if len(paths) not in (1, count):
        raise InputError(
            f"there are {len(paths)} files of ground truth; give 1, or one for each of {count} frames"
        )
    stored, whole = (
        DepthFormat(truth.unit_m, truth.is_z, truth.dataset),
        Window(first.shape, *map(range, first.shape)),
    )
    window = recording._window if isinstance(recording, ForeignRecording) else whole

    def add(frame: Capture, index: int) -> Capture:
        path, place = (paths[0], (index, count)) if len(paths) == 1 else (paths[index], (0, 1))
        depth = _kept(stored.read(path, [window.stored_shape, first.shape], *place), window, path)
        radial = stored.radial(depth, first).astype(np.float32)
        if not index:
            _check(depth, first, path)
        return replace(frame, ground_truth_m=radial)

    return add


def _kept(depth: np.ndarray, window: Window, path: Path) -> np.ndarray:
    """The truth, cut and flipped like the images. It may have the stored images' size, or be cut already."""
    cut = [range(len(kept))[:: 1 if kept.step > 0 else -1] for kept in (window.rows, window.columns)]
    for shape, kept in (window.stored_shape, [window.rows, window.columns]), (window.shape, cut):
        factor = depth.shape[0] // shape[0]
        if depth.shape == (factor * shape[0], factor * shape[1]):
            within = [np.arange(factor)[:: 1 if each.step > 0 else -1] for each in kept]
            places = (
                np.add.outer(factor * np.array(each), inner) for each, inner in zip(kept, within, strict=True)
            )
            return depth[np.ix_(*(each.ravel() for each in places))]
    raise InputError(
        f"{path} has shape {depth.shape}; a ground truth needs {window.shape} or a whole multiple"
    )


def _check(depth: np.ndarray, frame: Capture, path: Path) -> None:
    if np.isnan(depth).all():
        warnings.warn(f"{path} has no positive distance for the first frame", DataWarning, stacklevel=4)
    if frame.depth_is_z:
        message = (
            "the ground truth is radial, but without a lens the results are Z; give --lens or a calibration"
        )
        warnings.warn(message, DataWarning, stacklevel=4)
