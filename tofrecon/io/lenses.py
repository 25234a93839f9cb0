"""A lens's geometry, from the files and messages in which OpenCV, ROS, Kalibr and tofrecon keep it."""

import re
import warnings
from array import array
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io._azure_lens import azure_lens
from tofrecon.io._files import PathLike, require_file
from tofrecon.io._hdf5 import stored_kind
from tofrecon.io._lens_text import base64_array, read_table
from tofrecon.io._text import printable
from tofrecon.io.calibrations import read_calibration
from tofrecon.model import Camera

__all__ = ["camera_from_info", "check_lens", "read_lens"]

# Keys are compared by their lower-case letters and digits. OpenCV leaves the names to each program.
_MATRIX_KEYS = ("cameramatrix", "intrinsicmatrix", "intrinsics", "intrinsic", "cameramat", "mtx", "k")
_DISTORTION_KEY = re.compile(r"d|dist(ortion)?(co?ef+(icient)?s?|matrix|params|parameters)?")
_PROJECTION_KEYS = ("p", "projectionmatrix")
# In a file of several cameras, what comes before and after these words tells the cameras apart.
_NAMED_MATRIX = re.compile(
    r"(.*?)(?:cameramat(?:rix)?|intrinsics?(?:matrix)?|mtx|^[km](?=\d|left|right))(.*)"
)
_TOF_NAME = re.compile("tof|depth|blaze|helios|^ir|ir$")
_SIZE_KEYS = ("imagesize", "resolution", "cameraresolution", "imageresolution")
_MODEL_KEYS = ("cameramodel", "distortionmodel", "fisheyemodel", "fisheye")
_PINHOLE_MODELS = ("", "none", "plumbbob", "rationalpolynomial", "radtan", "radialtangential", "brownconrady")
_OTHER_PROJECTIONS = ("omni", "ds", "eucm")
_FISHEYE_MODELS = ("equidistant", "equi", "fisheye", "kannalabrandt", "kannalabrandt4")

Fields = dict[str, Any]
Size = tuple[int, int]


def read_lens(path: PathLike, shape: tuple[int, ...] | None = None) -> Camera:
    """The camera in OpenCV's YAML, XML or JSON, ROS's or Kalibr's YAML, or a tofrecon calibration.

    It also reads an Azure Kinect's calibration.json, and OpenCV's gzipped and base64 forms.

    OpenCV's `camera_matrix` and `distortion_coefficients` may also be called `K` and `D`, `mtx` and `dist`,
    or `distCoeffs`, and `fisheye_model: 1` marks a fisheye. A fisheye becomes a rational model with eight
    coefficients. A CameraInfo's region of interest and binning are applied. A text file may have 4 MiB.

    Args:
        shape: (H, W) of the images that the lens is to serve. A file that states another size is refused, and
            the lens goes through `check_lens`. Of a file's several cameras, it picks the one that suits it.
    """
    path = require_file(path)
    camera, size = _from_calibration(path) if stored_kind(path) else _from_text(path, shape)
    if shape is not None:
        _require_size(str(path), size, shape)
        check_lens(camera, shape)
    return camera


def camera_from_info(
    info: Any, shape: tuple[int, ...] | None = None, *, rectified: bool = False
) -> Camera | None:
    """The camera that a CameraInfo of ROS 1 or 2 states for its images; None for an uncalibrated camera.

    Its binning and region of interest are applied. If it has only P, the images count as rectified.

    Args:
        info: the message, or its fields.
        shape: (H, W) of the images. A CameraInfo for another size is refused.
        rectified: the images are rectified, so that P describes them, and not K and D.
    """
    fields = _or_projection(plain_fields(info), rectified)
    if rectified or "d" not in fields:
        fields |= {"d": [], "distortionmodel": ""}
    if not _numbers("K", fields.get("k", []))[:1].any():
        return None
    camera, size = _camera(fields, shape)
    if shape is not None:
        _require_size("the CameraInfo", size, shape)
    return camera


def check_lens(camera: Camera | None, shape: tuple[int, ...]) -> None:
    """Give a `DataWarning` if the lens seems to be for another resolution than (H, W), or not in pixels."""
    if camera is not None and (problem := camera.misfit(shape)):
        warnings.warn(problem, DataWarning, stacklevel=1)


def _require_size(source: str, size: Size | None, shape: tuple[int, ...]) -> None:
    if size is not None and size != tuple(shape[-2:]):
        raise InputError(
            f"{source} is for images of {size[1]}×{size[0]} pixels, but the data have "
            f"{shape[-1]}×{shape[-2]}; give a lens that was calibrated with the same crop and binning"
        )


def _from_calibration(path: Path) -> tuple[Camera, Size]:
    calibration = read_calibration(path)
    if calibration.camera is None:
        raise InputError(f"the calibration {path} holds no lens; give OpenCV's or ROS's YAML file")
    return calibration.camera, calibration.shape


def _from_text(path: Path, shape: tuple[int, ...] | None) -> tuple[Camera, Size | None]:
    try:
        if "CalibrationInformation" in (table := read_table(path)):
            return azure_lens(table, shape), None
        return _camera(_only_camera(table, shape), shape)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _only_camera(table: Mapping[str, Any], shape: tuple[int, ...] | None) -> Fields:
    """The fields of the table's camera. Of several, the one that suits the images or is named ToF counts."""
    cameras = _cameras(table)
    if len(cameras) < 2:
        return next(iter(cameras.values()), plain_fields(table))
    fitting = [name for name, fields in cameras.items() if shape and _suits(fields, shape)] or list(cameras)
    if len(fitting) > 1:
        fitting = [name for name in fitting if _TOF_NAME.search(_plain(name))]
    if len(fitting) != 1:
        raise InputError(
            f"it has the cameras {printable(', '.join(cameras))[:200]}; copy it, and keep only the ToF camera"
        )
    return cameras[fitting[0]]


def _cameras(table: Mapping[str, Any]) -> dict[str, Fields]:
    """The fields of each camera in a lens file, by the camera's name.

    A camera has the whole table, a table of its own as in Kalibr, or keys with its name.
    """
    if _matrix_key(fields := _or_projection(plain_fields(table))):
        return {"": fields}
    cameras = {
        name: part
        for name, value in table.items()
        if _matrix_key(part := _or_projection(plain_fields(value)))
    }
    for match in filter(None, map(_NAMED_MATRIX.fullmatch, fields)):
        before, after = match.groups()
        own = {
            key.removeprefix(before).removesuffix(after): value
            for key, value in fields.items()
            if key.startswith(before) and key.endswith(after)
        }
        if any(map(_DISTORTION_KEY.fullmatch, own)):
            shared = {key: fields[key] for key in fields.keys() & _MODEL_KEYS}
            cameras[before + after] = shared | own | {"cameramatrix": fields[match[0]]}
    return cameras


def _suits(fields: Fields, shape: tuple[int, ...]) -> bool:
    """Whether the camera states the images' size, or else has a principal point that fits it."""
    if size := _size(fields):
        return size == tuple(shape[-2:])
    return Camera(_matrix(fields)).misfit(shape) is None


def _or_projection(fields: Fields, is_rectified: bool = False) -> Fields:
    """The fields with P in place of K and D, if the images are rectified or neither K nor D is stated."""
    key = _matrix_key(fields) or "k"
    projection = next((name for name in _PROJECTION_KEYS if name in fields), None)
    stated = (fields.get(name, []) for name in (key, *filter(_DISTORTION_KEY.fullmatch, fields)))
    if projection is None or (
        not is_rectified and any(_numbers("the lens", value).any() for value in stated)
    ):
        return fields
    if (values := _numbers("P", fields[projection])).size != 12 or not values[0]:
        return fields
    kept = {name: value for name, value in fields.items() if not _DISTORTION_KEY.fullmatch(name)}
    return kept | {key: values.reshape(3, 4)[:, :3], "d": [], "distortionmodel": ""}


def plain_fields(table: Any) -> Fields:
    """A mapping's or a message's values, by the lower-case letters and digits of their names."""
    # ROS's own message classes have slots.
    if not isinstance(table, Mapping):
        slots = {name: getattr(table, name, None) for name in getattr(table, "__slots__", ())}
        table = slots or getattr(table, "__dict__", {})
    return {_plain(key): value for key, value in table.items()}


def _plain(word: object) -> str:
    return re.sub("[^a-z0-9]", "", word.lower()) if isinstance(word, str) else ""


def _camera(fields: Fields, shape: tuple[int, ...] | None) -> tuple[Camera, Size | None]:
    is_fisheye = _is_fisheye(fields)
    pinhole, size = _read_out(Camera(_matrix(fields)), _size(fields), fields)
    distortion = _distortion(fields)
    if not is_fisheye:
        return Camera(pinhole.matrix, distortion if distortion.size else None), size
    # Without a size, the principal point marks the middle.
    extent = size or shape or tuple(2 * pinhole.matrix[1::-1, 2] + 1)
    return Camera.equidistant(pinhole.matrix, distortion, extent), size


def _is_fisheye(fields: Fields) -> bool:
    # Outside Kalibr, camera_model may be a product's name.
    projection = _plain(fields.get("cameramodel"))
    models = [projection] if projection in (*_OTHER_PROJECTIONS, *_FISHEYE_MODELS) else []
    models.append(_plain(fields.get("distortionmodel")))
    for model in models:
        if model not in (*_PINHOLE_MODELS, *_FISHEYE_MODELS):
            raise InputError(
                f"its lens model is {model[:40]}, which tofrecon lacks; calibrate with OpenCV's standard, "
                "rational or fisheye model, which ROS calls plumb_bob, rational_polynomial and equidistant"
            )
    is_flagged = any(_plain(fields.get(key)) in ("1", "true") for key in ("fisheyemodel", "fisheye"))
    return is_flagged or any(model in _FISHEYE_MODELS for model in models)


def _matrix_key(fields: Fields) -> str | None:
    return next((key for key in _MATRIX_KEYS if key in fields), None)


def _matrix(fields: Fields) -> np.ndarray:
    key = _matrix_key(fields)
    if key is None:
        raise InputError("it has no camera_matrix; give one camera's 3×3 matrix that name")
    values = _numbers("the camera matrix", fields[key])
    if values.size and not values.any():
        raise InputError("its camera matrix is all 0, so the camera is uncalibrated; calibrate it")
    if values.size == 4:
        return Camera.pinhole(*values).matrix
    if values.size != 9:
        raise InputError(f"the camera matrix has {values.size} values, but must have 3×3, or fx fy cx cy")
    return values.reshape(3, 3)


def _distortion(fields: Fields) -> np.ndarray:
    key = next(filter(_DISTORTION_KEY.fullmatch, fields), None)
    if key is None and _plain(fields.get("distortionmodel")) != "none":
        raise InputError(
            "it has no distortion_coefficients; give them that name, or write distortion_coefficients: []"
        )
    return _numbers("the distortion", fields[key] if key else [])


def _size(fields: Fields) -> Size | None:
    """The image size (H, W) at which the lens was calibrated, before any binning."""
    stated: Any = next((fields[key] for key in _SIZE_KEYS if key in fields), [])
    for table in plain_fields(stated), fields:
        for prefix in "", "image":
            if {f"{prefix}width", f"{prefix}height"} <= table.keys():
                stated = [table[f"{prefix}width"], table[f"{prefix}height"]]
    if isinstance(stated, str):
        stated = re.findall(r"\d+", stated) if re.fullmatch(r"\d+ ?[x×] ?\d+", stated) else []
    sides = _numbers("the image size", stated)
    return (int(sides[1]), int(sides[0])) if sides.size == 2 and sides.all() else None


def _read_out(full: Camera, size: Size | None, fields: Fields) -> tuple[Camera, Size | None]:
    """The camera and the size after a CameraInfo's region of interest, and then its binning. 0 means unset.

    A binned pixel lies at the middle of its block, where ROS's image_geometry puts it at the first pixel.
    """
    roi = plain_fields(fields.get("roi"))
    offset, sides, binning = (
        np.array([_count(key, table.get(key, 0)) for key in keys])
        for table, keys in (
            (roi, ("xoffset", "yoffset")),
            (roi, ("width", "height")),
            (fields, ("binningx", "binningy")),
        )
    )
    binning = np.maximum(binning, 1)
    matrix = full.matrix.copy()
    matrix[:2, 2] -= offset + (binning - 1) / 2
    matrix[:2] /= binning[:, None]
    width, height = np.where(sides > 0, sides, size[::-1] if size else 0) // binning
    return Camera(matrix), (int(height), int(width)) if width and height else None


def _count(name: str, value: Any) -> float:
    values = _numbers(name, value)
    if values.size != 1 or values[0] < 0 or values[0] % 1:
        raise InputError(f"{name} must be a whole number of pixels")
    return values[0]


def _numbers(name: str, value: Any) -> np.ndarray:
    """The numbers in a matrix with its `data`, an array, a list, or a list of rows."""
    if isinstance(value, Mapping):
        value = plain_fields(value).get("data")
    if (decoded := base64_array(value)) is not None:
        value = decoded
    rows = np.atleast_1d(value).tolist() if isinstance(value, np.ndarray | array) else value
    rows = rows if isinstance(rows, list | tuple) else [rows]
    words = [word for row in rows[:64] for word in (row[:64] if isinstance(row, list) else [row])]
    try:
        values = np.array([float(word) for word in words])
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be a list of finite numbers, each with a decimal point")
    return values
