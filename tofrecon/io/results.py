"""Result files."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import h5py
import numpy as np

from tofrecon.errors import InputError
from tofrecon.io import _hdf5, _limits
from tofrecon.io._files import PathLike
from tofrecon.io._origin import read_frame_id
from tofrecon.model import Result
from tofrecon.model._checks import require_shape
from tofrecon.model._stamps import refined_stamps
from tofrecon.model.result import IMAGE_TYPES, STAMP_FIELDS

__all__ = ["read_result", "read_result_frames", "write_result", "write_result_frames"]

# Only a result whose depth is Z has the later version, which programs that would misread it refuse.
_RADIAL_VERSION, _VERSION = 1, 2
_OPTIONAL = ("uncertainty_m", *STAMP_FIELDS)
_FRAME_PARAMETERS = "frame_parameters"


def read_result(path: PathLike, frame: int | None = None) -> Result:
    """Read a result file, or only one frame of it, which then has that frame's own parameters too."""
    with _hdf5.open_format(path, "result", _VERSION) as file, _hdf5.naming_errors(path):
        return _read(file, frame)


def read_result_frames(path: PathLike) -> Iterator[Result]:
    """Read a result file one frame at a time."""
    with _hdf5.open_format(path, "result", _VERSION) as file, _hdf5.naming_errors(path):
        depth = _hdf5.find_dataset(file, "depth")
        for frame in range(len(depth) if depth.ndim == 3 else 1):
            yield _read(file, frame)


def write_result(result: Result, path: PathLike) -> None:
    """Write a result file; on failure, whatever was at `path` stays."""
    with _hdf5.create_format(path, "result", _RADIAL_VERSION) as file:
        _write_header(file, result, result.parameters)
        _hdf5.write_present(
            file, {name: getattr(result, name) for name in (*IMAGE_TYPES, "energy", *STAMP_FIELDS)}
        )


def write_result_frames(
    frames: Iterable[Result], path: PathLike, *, count: int, parameters: Mapping[str, Any] | None = None
) -> None:
    """Write `count` single frames as a sequence, holding one at a time. On failure, `path` stays as it was.

    The method and the camera are the first frame's. `parameters` hold for all frames, and each frame keeps
    those of its own that differ. Where only some frames have a timestamp, the others get NaN.
    """
    if count < 1:
        raise InputError(f"a sequence needs at least 1 frame, not {count}")
    with _hdf5.create_format(path, "result", _RADIAL_VERSION) as file:
        describe_sequence(file, _with_images_written(file, frames, count), count, parameters or {})


def create_blank_sequence(path: PathLike, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Create a file with room for images (T, H, W), and return the byte offset of each kind of image."""
    with _hdf5.create_format(path, "result", _RADIAL_VERSION) as file:
        datasets = _create_images(file, shape)
        for dataset in datasets.values():
            # HDF5 gives a dataset its place when it is first written to.
            dataset[-1, -1, -1] = 0
        return tuple(dataset.id.get_offset() for dataset in datasets.values())


def describe_sequence(
    file: h5py.File, frames: Iterable[Result], count: int, shared: Mapping[str, Any]
) -> None:
    """Write all of a sequence but its images."""
    remaining, times, exact = iter(frames), np.full(count, np.nan), np.zeros(count, np.int64)
    own_parameters = file.create_dataset(_FRAME_PARAMETERS, (count,), h5py.string_dtype())
    for index in range(count):
        frame = next(remaining, None)
        if frame is None:
            raise InputError(f"count is {count}, but there are only {index} frames")
        if not index:
            _write_header(file, frame, shared)
        own = {key: value for key, value in frame.parameters.items() if (key, value) not in shared.items()}
        own_parameters[index] = json.dumps(own)
        if frame.timestamps_s is not None:
            times[index] = frame.timestamps_s
        if frame.timestamps_ns is not None:
            exact[index] = frame.timestamps_ns
    if next(remaining, None) is not None:
        raise InputError(f"count is {count}, but there are more frames")
    if not np.isnan(times).all():
        file["timestamps_s"] = times
    if exact.any():
        file["timestamps_ns"] = refined_stamps(times, exact)


def _with_images_written(file: h5py.File, frames: Iterable[Result], count: int) -> Iterator[Result]:
    datasets: dict[str, h5py.Dataset] = {}
    for index, frame in enumerate(frames):
        if index < count:
            datasets = datasets or _create_images(file, (count, *frame.depth.shape[-2:]))
            require_shape(f"frame {index}", frame.depth, datasets["depth"].shape[1:])
            for name, dataset in datasets.items():
                dataset[index] = getattr(frame, name)
        yield frame


def _write_header(file: h5py.File, result: Result, parameters: Mapping[str, Any]) -> None:
    file.attrs.update(method=result.method, parameters=json.dumps(dict(parameters)))
    _hdf5.write_camera(file, result.camera)
    _hdf5.write_present(file.attrs, {"frame_id": result.frame_id})
    if result.depth_is_z:
        file.attrs.update(depth_is_z=True, version=_VERSION)


def _create_images(file: h5py.File, shape: tuple[int, ...]) -> dict[str, h5py.Dataset]:
    return {name: file.create_dataset(name, shape, dtype) for name, dtype in IMAGE_TYPES.items()}


def _read(file: h5py.File, frame: int | None) -> Result:
    depth = _hdf5.find_dataset(file, "depth")
    count = len(depth) if depth.ndim == 3 else 1
    if frame is not None and not -count <= frame < count:
        raise InputError(f"there is no frame {frame}; choose from 0 to {count - 1}")
    parameters = _json_object("attribute parameters", _hdf5.attribute(file, "parameters", "{}"))
    names = [name for name in (*IMAGE_TYPES, *STAMP_FIELDS) if name in file or name not in _OPTIONAL]
    arrays: dict[str, Any]
    if frame is None or depth.ndim != 3:
        arrays = {name: _hdf5.read_array(file, name, _limits.MAX_LOADED_VALUES) for name in names}
    else:
        arrays = {
            name: np.asarray(_per_frame(_hdf5.find_dataset(file, name), count)[frame]) for name in names
        }
        if isinstance(own := file.get(_FRAME_PARAMETERS), h5py.Dataset):
            text = _per_frame(own, count)[frame] if own.dtype == object else None
            parameters |= _json_object(_FRAME_PARAMETERS, text)
    return Result(
        method=str(_hdf5.attribute(file, "method", "unknown")),
        parameters=parameters,
        energy=_hdf5.read_optional(file, "energy"),
        camera=_hdf5.read_camera(file),
        frame_id=read_frame_id(file),
        depth_is_z=bool(_hdf5.number_attribute(file, "depth_is_z", False)),
        **arrays,
    )


def _per_frame(dataset: h5py.Dataset, count: int) -> h5py.Dataset:
    """The dataset, checked to have `count` frames of a size that is safe to read."""
    name = dataset.name.lstrip("/")
    if dataset.shape is None or dataset.shape[:1] != (count,):
        raise InputError(f"{name} has shape {dataset.shape}, but there are {count} frames")
    _limits.check_size(name, dataset.shape[1:])
    return dataset


def _json_object(name: str, text: Any) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a JSON object; write the result again") from error
