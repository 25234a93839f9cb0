"""Scenes to simulate: Middlebury folders and plain depth files."""

from pathlib import Path

from tofrecon.errors import InputError
from tofrecon.io import _middlebury
from tofrecon.io._depth_units import stored_metres
from tofrecon.io._files import PathLike
from tofrecon.io._scene_images import SUFFIXES, read_map
from tofrecon.model.camera import Camera
from tofrecon.model.scene import Scene

__all__ = ["read_scene"]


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


def _location(source: PathLike) -> Path:
    """The path to read: the folder of a Middlebury disparity map, and else the source itself."""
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
