"""Scenes to simulate: Middlebury folders and plain depth files."""

import warnings
from pathlib import Path

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.io import _middlebury
from tofrecon.io._files import PathLike
from tofrecon.io._scene_images import SUFFIXES, read_map
from tofrecon.model.camera import Camera
from tofrecon.model.scene import Scene, with_holes

__all__ = ["read_scene"]

# A median distance outside these limits means a wrong unit far more often than such a scene.
_PLAUSIBLE_M = (0.05, 100.0)
# The largest values of 16-bit integers, of half floats, and of wider integers.
_CODES = (2**15 - 1, 2**16 - 1, 65504, 2**24 - 1, 2**31 - 1, 2**32 - 1)
# No ToF camera sees this far, and renderers put their far clipping plane here or beyond.
_OUT_OF_REACH_M = 50.0


def read_scene(
    source: PathLike,
    *,
    stretch_m: tuple[float, float] | None = None,
    unit_m: float | None = None,
    camera: Camera | None = None,
    z: bool = False,
) -> Scene:
    """Read "motorcycle", a Middlebury folder, or a depth file: npy, PNG, TIFF or PFM.

    Args:
        stretch_m: map the scene onto this interval. A scene without a scale of its own needs it.
        unit_m: of a depth file: metres per stored unit; by default 1 for floats and 0.001 for integers.
        camera: of a depth file: its geometry.
        z: the depth file holds Z, not radial distance. This needs `camera`.
    """
    path = _location(source)
    built_in = str(source).lower() == "motorcycle" and not path.exists()
    if not built_in and not path.exists():
        raise InputError(f"{path} does not exist; give a Middlebury folder, a depth file or 'motorcycle'")
    if not built_in and not path.is_dir():
        scene = _read_depth_file(path, unit_m, camera, z, needs_scale=stretch_m is None)
    elif unit_m is not None or camera is not None or z:
        raise InputError("a Middlebury scene brings its own unit and camera; state them for depth files only")
    else:
        scene = _middlebury.read_motorcycle() if built_in else _middlebury.read_folder(path, stretch_m)
    return scene if stretch_m is None else scene.stretched(*stretch_m)


def scene_files(source: PathLike) -> list[Path]:
    """The files that `read_scene` may read, so that no output replaces one."""
    path = _location(source)
    files = path.iterdir() if path.is_dir() else [path]
    return [file for file in files if file == path or file.suffix.lower() in (*SUFFIXES, ".txt")]


def stored_metres(
    stored: np.ndarray, unit_m: float | None, path: Path, remedy: str | None, *, has_backdrop: bool = True
) -> np.ndarray:
    """A depth file's image in metres, with NaN for each way of saying "no surface".

    With a `remedy` for the message, values that are implausible in the default unit are refused.
    """
    if unit_m is not None and not 0 < unit_m < np.inf:
        raise InputError(f"the unit must be a positive number of metres, not {unit_m}")
    unit = unit_m or (1.0 if stored.dtype.kind == "f" else 1e-3)
    distance = with_holes(np.where(_is_code(stored), np.nan, stored.astype(float) * unit))
    distance = _without_backdrop(distance, path) if has_backdrop else distance
    if unit_m is None and remedy and np.isfinite(distance).any():
        median = np.nanmedian(distance)
        if stored.dtype.itemsize == 1 or not _PLAUSIBLE_M[0] <= median <= _PLAUSIBLE_M[1]:
            raise InputError(
                f"{path} holds {stored.dtype} values around {median / unit:g}, which are hardly "
                f"{'metres' if unit == 1 else 'millimetres'}; {remedy}"
            )
    return distance


def _location(source: PathLike) -> Path:
    """A Middlebury disparity map stands for its folder."""
    path = Path(source)
    return path.parent if path.name.lower() in _middlebury.PICTURES and path.is_file() else path


def _read_depth_file(
    path: Path, unit_m: float | None, camera: Camera | None, z: bool, *, needs_scale: bool
) -> Scene:
    if z and camera is None:
        raise InputError("Z becomes radial distance only with a camera; give --intrinsics FX FY CX CY")
    remedy = "give --unit in metres, or --stretch NEAR FAR" if needs_scale else None
    distance = stored_metres(read_map(path), unit_m, path, remedy)
    return Scene(camera.z_to_radial(distance) if z and camera else distance, camera=camera)


def _is_code(stored: np.ndarray) -> np.ndarray:
    """Where the largest value stands for "no surface", as it does if it is the end of a number type."""
    values = stored.astype(float)
    top = values[np.isfinite(values)].max(initial=0)
    return (values == top) & (top in _CODES)


def _without_backdrop(distance: np.ndarray, path: Path) -> np.ndarray:
    """A renderer's far plane: out of reach, and either far behind all else or at one and the same value."""
    is_far, is_near = distance >= _OUT_OF_REACH_M, distance < _OUT_OF_REACH_M
    if not is_far.any() or not is_near.any():
        return distance
    nearest, farthest = distance[is_far].min(), distance[is_far].max()
    if nearest < 4 * distance[is_near].max():
        is_far = distance == farthest
        rest = distance[distance < farthest]
        if is_far.mean() < 0.01 or np.median(rest) > min(farthest / 10, _OUT_OF_REACH_M / 2):
            return distance
    warnings.warn(
        f"{path}: {is_far.mean():.1%} of the pixels lie at {distance[is_far].min():g} m or more, far behind "
        "the rest, and are taken to show no surface",
        DataWarning,
        stacklevel=5,
    )
    return np.where(is_far, np.nan, distance)
