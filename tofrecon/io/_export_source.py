"""The frames that an export reads, from memory or from a file, and the lens that it gives them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.io import _hdf5
from tofrecon.io._files import PathLike
from tofrecon.io.lenses import check_lens, read_lens
from tofrecon.io.results import read_result, read_result_frames
from tofrecon.model import Camera, Result
from tofrecon.model._checks import finite_array
from tofrecon.model._stamps import refined_stamps
from tofrecon.model.result import STAMP_FIELDS


class ExportFrames:
    """All frames of a result, or `only` one.

    Attributes:
        shape: that of the depth to export.
        first: the first of them.
    """

    def __init__(self, source: Result | PathLike, only: int | None) -> None:
        self._source, first = source, None
        if isinstance(source, Result):
            shape = source.depth.shape
        else:
            first = read_result(source, 0)
            with _hdf5.open_hdf5(source) as file:
                shape = file["depth"].shape
        count = shape[0] if len(shape) == 3 else 1
        if 0 in shape:
            raise InputError(f"the result has shape {shape} and holds no pixel; reconstruct it again")
        if only is not None and not -count <= only < count:
            raise InputError(f"there is no frame {only}; choose from 0 to {count - 1}")
        self._indices = range(count) if only is None else [only]
        self.shape: tuple[int, ...] = shape if only is None else shape[-2:]
        self.first = first if first and not only else next(iter(self))

    def __len__(self) -> int:
        return len(self._indices)

    def __iter__(self) -> Iterator[Result]:
        source = self._source
        if not isinstance(source, Result) and len(self) > 1:
            yield from read_result_frames(source)
            return
        for index in self._indices:
            yield source.frame(index) if isinstance(source, Result) else read_result(source, index)

    def timestamps(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The frames' timestamps in seconds and in nanoseconds, each None if not stated."""
        if isinstance(self._source, Result):
            seconds, exact = (getattr(self._source, name) for name in STAMP_FIELDS)
        else:
            with _hdf5.open_hdf5(self._source) as file, _hdf5.naming_errors(self._source):
                seconds, exact = (_hdf5.read_optional(file, name) for name in STAMP_FIELDS)
        if seconds is None:
            return None, None
        exact = refined_stamps(seconds, exact)
        return np.ravel(seconds)[self._indices], None if exact is None else exact.ravel()[self._indices]


def chosen_camera(
    result: Result, intrinsics: Camera | None, distortion: ArrayLike | None, lens: PathLike | None
) -> Camera | None:
    """The geometry at the result's resolution: what was given, and the stored values for the rest."""
    if lens is not None and (intrinsics is not None or distortion is not None):
        raise InputError("a lens file states the intrinsics and the distortion; give either it or them")
    camera, factor = result.camera, result.parameters.get("upsample", 1)
    if not isinstance(factor, int | float) or not factor >= 1:
        if lens is not None or intrinsics is not None:
            raise InputError(f"the result records an upsampling factor of {factor!r}; reconstruct it again")
        factor = 1
    sensor_shape = tuple(round(side / factor) for side in result.depth.shape)
    if lens is not None:
        return read_lens(lens, sensor_shape).scaled(factor)
    if intrinsics is not None:
        if intrinsics.distortion is None and camera is not None:
            intrinsics = replace(intrinsics, distortion=camera.distortion)
        camera = intrinsics.scaled(factor)
    if distortion is not None:
        camera = replace(required(camera), distortion=finite_array("distortion", distortion))
    check_lens(camera and camera.scaled(1 / factor), sensor_shape)
    return camera


def required(camera: Camera | None) -> Camera:
    if camera is None:
        raise InputError(
            "the result has no intrinsics, which point clouds, bags, lens distortion and converting between "
            "Z and radial distance need; give --lens FILE or --intrinsics FX FY CX CY, or export an image "
            "without --z and --radial"
        )
    return camera
