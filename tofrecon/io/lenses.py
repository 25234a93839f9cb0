"""A lens's geometry, from the files in which OpenCV, ROS and tofrecon keep it."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._files import PathLike, require_file
from tofrecon.io._hdf5 import stored_kind
from tofrecon.io._text import read_text, without_invisibles
from tofrecon.io.calibrations import read_calibration
from tofrecon.model import Camera

__all__ = ["read_lens"]

_MAX_BYTES = 2**22
# Keys are compared by their lower-case letters and digits. OpenCV leaves the names to each program.
_MATRIX_KEYS = ("cameramatrix", "intrinsicmatrix", "intrinsics", "intrinsic", "cameramat", "mtx", "k")
_DISTORTION_KEY = re.compile(r"d|dist(ortion)?(co?ef+(icient)?s?|matrix|params|parameters)?")
_PINHOLE_MODELS = ("", "none", "plumbbob", "rationalpolynomial", "radtan", "brownconrady")

Size = tuple[int, int]


def read_lens(path: PathLike, shape: tuple[int, ...] | None = None) -> Camera:
    """The camera in OpenCV's FileStorage YAML, ROS's camera_info YAML or a tofrecon calibration.

    Args:
        shape: (H, W) of the images that the lens is to serve. A file that states another size is refused.
    """
    path = require_file(path)
    camera, size = _from_calibration(path) if stored_kind(path) else _from_yaml(path)
    if shape is not None and size is not None and size != tuple(shape[-2:]):
        raise InputError(
            f"{path} is for images of {size[1]}×{size[0]} pixels, but the data have {shape[-1]}×{shape[-2]}; "
            "give a lens that was calibrated with the same crop and binning"
        )
    return camera


def _from_calibration(path: Path) -> tuple[Camera, Size]:
    calibration = read_calibration(path)
    if calibration.camera is None:
        raise InputError(f"the calibration {path} holds no lens; give OpenCV's or ROS's YAML file")
    return calibration.camera, calibration.shape


def _from_yaml(path: Path) -> tuple[Camera, Size | None]:
    try:
        fields = _fields(path)
        _require_pinhole(fields)
        return Camera(_matrix(fields), _distortion(fields)), _size(fields)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _fields(path: Path) -> dict[str, Any]:
    """The first document's keys. All values are left as text, which also passes over OpenCV's own tags."""
    import yaml

    if path.stat().st_size > _MAX_BYTES:
        raise InputError("it is too large for a lens; give OpenCV's or ROS's YAML file, or a calibration")
    # OpenCV's first line, %YAML:1.0, is no valid directive.
    text = re.sub(r"(?im)^\s*%YAML.*", "", without_invisibles(read_text(path))).expandtabs()
    try:
        table = next(filter(None, yaml.load_all(text, yaml.BaseLoader)), None)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise InputError(f"it is not valid YAML{where}; give the file as OpenCV or ROS wrote it") from error
    if not isinstance(table, dict):
        raise InputError("it holds no keys and values; give OpenCV's or ROS's YAML file, or a calibration")
    return {_plain(key): value for key, value in table.items()}


def _plain(word: object) -> str:
    return re.sub("[^a-z0-9]", "", word.lower()) if isinstance(word, str) else ""


def _require_pinhole(fields: dict[str, Any]) -> None:
    is_fisheye = any(_plain(fields.get(key)) in ("1", "true") for key in ("fisheyemodel", "fisheye"))
    model = "fisheye" if is_fisheye else _plain(fields.get("distortionmodel"))
    if model not in _PINHOLE_MODELS:
        raise InputError(
            f"its lens model is {model}, which tofrecon lacks; calibrate with OpenCV's standard or rational "
            "model, which ROS calls plumb_bob and rational_polynomial"
        )


def _matrix(fields: dict[str, Any]) -> np.ndarray:
    key = next((key for key in _MATRIX_KEYS if key in fields), None)
    if key is None:
        raise InputError("it has no camera_matrix; give one camera's 3×3 matrix that name")
    values = _numbers("the camera matrix", fields[key])
    if values.size != 9:
        raise InputError(f"the camera matrix has {values.size} values, but must have 3×3")
    return values.reshape(3, 3)


def _distortion(fields: dict[str, Any]) -> np.ndarray | None:
    key = next(filter(_DISTORTION_KEY.fullmatch, fields), None)
    if key is None:
        raise InputError(
            "it has no distortion_coefficients; give them that name, or write distortion_coefficients: []"
        )
    values = _numbers("the distortion", fields[key])
    return values if values.size else None


def _size(fields: dict[str, Any]) -> Size | None:
    for prefix in "image", "":
        if {f"{prefix}width", f"{prefix}height"} <= fields.keys():
            fields = {"imagesize": [fields[f"{prefix}width"], fields[f"{prefix}height"]]}
    sides = _numbers("the image size", fields.get("imagesize", []))
    return (int(sides[1]), int(sides[0])) if sides.size == 2 and sides.all() else None


def _numbers(name: str, value: Any) -> np.ndarray:
    """From a matrix with its `data`, a list, or a list of rows."""
    if isinstance(value, dict):
        value = {_plain(key): part for key, part in value.items()}.get("data")
    rows = value if isinstance(value, list) else [value]
    words = [word for row in rows[:64] for word in (row[:64] if isinstance(row, list) else [row])]
    try:
        values = np.array([float(word) for word in words])
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be a list of finite numbers, each with a decimal point")
    return values
