"""Depth images that belong to a capture: its ground truth, or another program's result."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._depth_units import stored_metres
from tofrecon.io._foreign.readers.container import Container, reporting_damage
from tofrecon.io._foreign.readers.sources import is_dump, open_container
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.io._limits import check_size
from tofrecon.io._text import printable
from tofrecon.model import Capture


@dataclass(frozen=True)
class DepthFormat:
    """How depth images are stored.

    Attributes:
        unit_m: metres per stored unit; by default 1 for floats and 0.001 for integers.
        is_z: they hold Z, not radial distance.
        dataset: the array's name, in a file with several of the capture's proportions.
        is_truth: they are a ground truth, in which a renderer's far plane is no surface. Otherwise they are
            a method's result, in which it is an error.
    """

    unit_m: float | None = None
    is_z: bool = False
    dataset: str | None = None
    is_truth: bool = True

    @property
    def _option(self) -> str:
        return "--ground-truth" if self.is_truth else "--with"

    def read(
        self, path: Path, shapes: Sequence[tuple[int, ...]], frame: int = 0, frame_count: int = 1
    ) -> np.ndarray:
        """A frame's depth in metres with NaN in holes, from a file with one image, or one for each frame.

        The image must have the proportions of one of the `shapes`.
        """
        if is_dump(path):
            raise InputError(
                f"{path} is no depth file; give npy, npz, MATLAB, HDF5, PNG, TIFF, PFM, hdr or CSV"
            )
        with closing(open_container(path, SensorProfile())) as file, reporting_damage(path):
            name = self._array(file, shapes)
            stored = file.entries[name].shape
            is_stack = len(_without_ones(stored)) == 3
            if is_stack and stored[0] != frame_count:
                raise InputError(f"{path} holds {stored[0]} images, but the capture has {frame_count}")
            check_size(str(path), stored[is_stack:])
            image = file.read(name, (slice(frame, frame + 1),) * is_stack).reshape(_without_ones(stored)[-2:])
        remedy = f"give {self._option}-unit in metres"
        return stored_metres(image, self.unit_m, path, remedy, has_backdrop=self.is_truth)

    def radial(self, depth_m: np.ndarray, capture: Capture) -> np.ndarray:
        """A depth from `read` as radial distance, by the capture's lens."""
        if not self.is_z:
            return depth_m
        if capture.camera is None:
            raise InputError(
                f"{self._option}-z needs the capture's lens; import it with --lens or --intrinsics"
            )
        return capture.camera.scaled(depth_m.shape[1] / capture.shape[1]).z_to_radial(depth_m)

    def _array(self, file: Container, shapes: Sequence[tuple[int, ...]]) -> str:
        names = [self.dataset] if self.dataset in file.entries else list(file.entries)
        fitting = [
            name
            for name in names
            if file.entries[name].dtype.kind in "iuf"
            and len(sides := _without_ones(file.entries[name].shape)) in (2, 3)
            and any(0 < sides[-2] * width == sides[-1] * height for height, width in shapes)
        ]
        if self.dataset is None and len(fitting) > 1:
            fitting = [name for name in fitting if name.lower().rpartition("/")[2] == "depth"]
        if len(fitting) == 1 and (self.dataset in (None, fitting[0]) or not fitting[0]):
            return fitting[0]
        found = ", ".join(f"{name} {entry.shape}".strip() for name, entry in list(file.entries.items())[:8])
        remedy = f"name the depth with {self._option}-dataset, or give" if any(file.entries) else "give"
        raise InputError(
            f"{file.path} holds {printable(found) or 'no array'}; "
            f"{remedy} an image of the capture's view, which has shape {shapes[-1]}"
        )


def _without_ones(shape: Sequence[int]) -> tuple[int, ...]:
    """The shape without axes of size 1, such as a neural network's batch and channel."""
    sides = tuple(side for side in shape if side != 1)
    return sides if len(sides) >= 2 else tuple(shape[-2:])
