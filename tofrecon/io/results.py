"""Result files."""

import json
from typing import Any

import h5py

from tofrecon.errors import InputError
from tofrecon.io import _hdf5
from tofrecon.io._files import PathLike
from tofrecon.model import Result
from tofrecon.model.result import IMAGE_TYPES

_VERSION = 1


def read_result(path: PathLike, frame: int | None = None) -> Result:
    """Read a result file, or only one frame of it."""
    with _hdf5.open_format(path, "result", _VERSION) as file, _hdf5.naming_errors(path):
        times = _hdf5.read_optional(file, "timestamps_s")
        depth = _hdf5.find_dataset(file, "depth")
        count = len(depth) if depth.ndim == 3 else 1
        if frame is not None and not -count <= frame < count:
            raise InputError(f"there is no frame {frame}; choose from 0 to {count - 1}")
        if frame is None or depth.ndim != 3:
            images = {name: _hdf5.read_array(file, name, _hdf5.MAX_LOADED_VALUES) for name in IMAGE_TYPES}
        else:
            datasets = {name: _hdf5.find_dataset(file, name) for name in IMAGE_TYPES}
            for name, dataset in datasets.items():
                _hdf5.check_size(name, dataset.shape[1:])
            images = {name: dataset[frame] for name, dataset in datasets.items()}
            times = None if times is None else times[frame]
        return Result(
            method=str(_hdf5.attribute(file, "method", "unknown")),
            parameters=_read_parameters(file),
            energy=_hdf5.read_optional(file, "energy"),
            camera=_hdf5.read_camera(file),
            timestamps_s=times,
            **images,
        )


def write_result(result: Result, path: PathLike) -> None:
    """Write a result file; on failure, whatever was at `path` stays."""
    with _hdf5.create_format(path, "result", _VERSION) as file:
        file.attrs.update(method=result.method, parameters=json.dumps(dict(result.parameters)))
        _hdf5.write_present(
            file, {name: getattr(result, name) for name in (*IMAGE_TYPES, "energy", "timestamps_s")}
        )
        _hdf5.write_camera(file, result.camera)


def _read_parameters(file: h5py.File) -> dict[str, Any]:
    try:
        return dict(json.loads(_hdf5.attribute(file, "parameters", "{}")))
    except (TypeError, ValueError) as error:
        raise InputError("attribute parameters is not a JSON object; write the result again") from error
