"""Results as depth images, previews and point clouds for other tools."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import DataWarning, InputError
from tofrecon.io import _export_formats as formats, _hdf5
from tofrecon.io._export_filter import Flags, PixelFilter, status_flags
from tofrecon.io._files import PathLike, atomic_output, check_output
from tofrecon.io._pfm import write_pfm
from tofrecon.io.lenses import check_lens, read_lens
from tofrecon.io.results import read_result
from tofrecon.model import Camera, Result
from tofrecon.model._checks import depth_interval, finite_array

__all__ = ["Export", "export"]

_STACKED = (".tiff", ".tif", ".npy")
_SUFFIXES = (".png", *_STACKED, ".pfm", ".ply", ".gif")
_DESCRIPTIONS = {"z": "Z depth", "radial": "radial distance"}


@dataclass(frozen=True, eq=False)
class Export:
    """What `export` wrote.

    Attributes:
        paths: the files.
        kind: "z", "radial", or "points" for a point cloud.
        camera: the geometry at the exported resolution, if known.
        valid_share: the share of the pixels that have a depth or a point in the files.
    """

    paths: tuple[Path, ...]
    kind: str
    camera: Camera | None
    valid_share: float


def export(
    result: Result | PathLike,
    path: PathLike,
    *,
    kind: Literal["z", "radial"] | None = None,
    camera: Camera | None = None,
    distortion: ArrayLike | None = None,
    lens: PathLike | None = None,
    min_confidence: float = 0.0,
    max_uncertainty_m: float | None = None,
    drop: Flags = (),
    frame: int | None = None,
    preview: bool = False,
    preview_range_m: tuple[float, float] | None = None,
    fps: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Export:
    """Write a result, or a result file, in the format that the suffix of `path` names.

    `.png` is 16-bit millimetres with 0 for invalid; `.tiff`, `.pfm` and `.npy` are float32 metres with NaN;
    `.ply` is a point cloud, and `.gif` an animated preview. A recording becomes one `.tiff`, `.npy` or
    `.gif`, or else one numbered file a frame.

    Args:
        kind: what an image holds. By default Z where the intrinsics are known, and otherwise radial.
        camera: the geometry at sensor resolution, in place of the stored one.
        distortion: OpenCV's coefficients, in place of the stored lens distortion.
        lens: a file for `read_lens`, in place of both.
        min_confidence: pixels below it become invalid.
        max_uncertainty_m: so do those whose `uncertainty_m` is above it,
        drop: and those with any of these flags: a `Status`, or names such as ["mixed-edge", "poor-fit"].
        frame: only this frame of a recording.
        preview: write the `.png` as a coloured picture with a scale.
        preview_range_m: the ends of that scale; by default they follow the depths.
        fps: the frames a second of a `.gif`. By default it follows the timestamps, or else takes 30.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    preview = preview or suffix == ".gif"
    _check_options(suffix, kind, preview, preview_range_m, fps)
    pixels = PixelFilter(min_confidence, max_uncertainty_m, status_flags(drop))
    shape, read = _frames(result, frame)
    count = shape[0] if len(shape) == 3 else 1
    numbered = len(shape) == 3 and suffix not in (*_STACKED, ".gif")
    paths = [path.with_stem(f"{path.stem}_{index:06}") for index in range(count)] if numbered else [path]
    for output in paths:
        check_output(output, [None if isinstance(result, Result) else result, lens])
    if lens is not None and (camera is not None or distortion is not None):
        raise InputError("a lens file states the intrinsics and the distortion; give either it or them")
    pixels.check(map(read, range(count)))
    camera = _camera(read(0), camera, distortion) if lens is None else _lens(read(0), lens)
    chosen = "points" if suffix == ".ply" else kind or ("radial" if camera is None else "z")
    rays = None if chosen == "radial" else _rays(_required(camera), shape)
    valid_counts: list[int] = []

    def depth_of(image: Result) -> np.ndarray:
        kept = pixels.kept(image)
        if rays is not None:
            kept &= np.isfinite(rays[..., 2])
        depth = np.where(kept, image.depth, np.nan)
        if rays is not None and chosen == "z":
            depth = (depth * rays[..., 2]).astype(np.float32)
        return formats.without_overflow(depth) if suffix == ".png" and not preview else depth

    def stream() -> Iterator[tuple[Result, np.ndarray]]:
        for index in range(count):
            image = read(index)
            depth = depth_of(image)
            valid_counts.append(int(np.isfinite(depth).sum()))
            yield image, depth
            if progress:
                progress(index + 1, count)

    if preview and preview_range_m is None:
        from tofrecon.io._pictures import depth_limits

        preview_range_m = depth_limits(depth_of(read(index)) for index in range(count))
    if suffix in _STACKED:
        _write_stack(path, (depth for _, depth in stream()), shape, chosen)
    elif suffix == ".gif" and preview_range_m is not None:
        from tofrecon.io._animation import frame_times, write_gif

        times = frame_times(_timestamps(result) if count > 1 else None, count, fps)
        with atomic_output(path) as temporary:
            depths = (depth for _, depth in stream())
            write_gif(temporary, depths, times, f"{_DESCRIPTIONS[chosen]} (m)", preview_range_m)
    else:
        for output, (image, depth) in zip(paths, stream(), strict=True):
            _write_frame(output, image, depth, chosen, rays, preview_range_m)
    if not any(valid_counts):
        warnings.warn(f"no exported pixel is valid; {pixels.remedy}", DataWarning, stacklevel=2)
    return Export(tuple(paths), chosen, camera, float(sum(valid_counts) / np.prod(shape)))


def _check_options(
    suffix: str, kind: str | None, preview: bool, range_m: Sequence[float] | None, fps: float | None
) -> None:
    if suffix not in _SUFFIXES:
        found = f"the format {suffix!r} is unknown" if suffix else "the output has no suffix"
        raise InputError(f"{found}; end its name in one of {', '.join(_SUFFIXES)}")
    if kind is not None and kind not in _DESCRIPTIONS:
        raise InputError(f"the kind of depth {kind!r} is unknown; choose 'z' or 'radial'")
    if preview and suffix not in (".png", ".gif"):
        raise InputError(f"a preview cannot be a {suffix} file; end its name in .png or .gif")
    if fps is not None and suffix != ".gif":
        raise InputError("a frame rate applies to an animation only; end its name in .gif or leave --fps out")
    if fps is not None and not 1e-3 <= fps < math.inf:
        raise InputError(f"the frame rate is {fps:g}; give frames a second, such as 10")
    if range_m is not None:
        if not preview:
            raise InputError("a preview range applies to a preview only; add --preview or leave it out")
        depth_interval(range_m)


def _frames(source: Result | PathLike, only: int | None) -> tuple[tuple[int, ...], Callable[[int], Result]]:
    """The shape of the depth to export, and a reader of one of its frames."""
    if isinstance(source, Result):
        shape, read = source.depth.shape, source.frame
    else:
        read_result(source, 0)
        with _hdf5.open_hdf5(source) as file:
            shape, read = file["depth"].shape, lambda index: read_result(source, index)
    count = shape[0] if len(shape) == 3 else 1
    if 0 in shape:
        raise InputError(f"the result has shape {shape} and holds no pixel; reconstruct it again")
    if only is None:
        return shape, read
    if not -count <= only < count:
        raise InputError(f"there is no frame {only}; choose from 0 to {count - 1}")
    return shape[-2:], lambda _: read(only)


def _timestamps(source: Result | PathLike) -> np.ndarray | None:
    if isinstance(source, Result):
        return source.timestamps_s
    with _hdf5.open_hdf5(source) as file, _hdf5.naming_errors(source):
        return _hdf5.read_optional(file, "timestamps_s")


def _camera(result: Result, intrinsics: Camera | None, distortion: ArrayLike | None) -> Camera | None:
    """The geometry at the result's resolution: what was given, and the stored values for the rest."""
    camera = result.camera
    if intrinsics is not None:
        factor = _upsampling(result)
        check_lens(intrinsics, tuple(round(side / factor) for side in result.depth.shape))
        stored = None if camera is None else camera.distortion
        given = intrinsics.distortion
        camera = Camera(intrinsics.matrix, stored if given is None else given).scaled(factor)
    if distortion is not None:
        camera = Camera(_required(camera).matrix, finite_array("distortion", distortion))
    return camera


def _lens(result: Result, path: PathLike) -> Camera:
    factor = _upsampling(result)
    return read_lens(path, tuple(round(side / factor) for side in result.depth.shape)).scaled(factor)


def _upsampling(result: Result) -> float:
    factor = result.parameters.get("upsample", 1)
    if not isinstance(factor, int | float) or not factor >= 1:
        raise InputError(f"the result records an upsampling factor of {factor!r}; reconstruct it again")
    return factor


def _rays(camera: Camera, shape: tuple[int, ...]) -> np.ndarray:
    rays = camera.rays(shape)
    if count := np.isnan(rays[..., 2]).sum():
        warnings.warn(
            f"the lens distortion folds back before {count:,} of the {rays[..., 2].size:,} pixels, which are "
            "exported as invalid; to keep them, calibrate the lens with views that reach the corners",
            DataWarning,
            stacklevel=3,
        )
    return rays


def _required(camera: Camera | None) -> Camera:
    if camera is None:
        raise InputError(
            "the result has no intrinsics, which Z depth, point clouds and lens distortion need; "
            "give --lens FILE or --intrinsics FX FY CX CY, or export an image of radial distances"
        )
    return camera


def _write_stack(path: Path, depths: Iterator[np.ndarray], shape: tuple[int, ...], kind: str) -> None:
    with atomic_output(path) as temporary:
        if path.suffix.lower() == ".npy":
            formats.write_npy(temporary, depths, shape)
        else:
            formats.write_tiff(temporary, depths, shape, _DESCRIPTIONS[kind])


def _write_frame(
    path: Path,
    image: Result,
    depth: np.ndarray,
    kind: str,
    rays: np.ndarray | None,
    preview_range_m: tuple[float, float] | None,
) -> None:
    with atomic_output(path) as temporary:
        if rays is not None and kind == "points":
            valid = np.isfinite(depth)
            points = depth[valid, None] * rays[valid]
            values = image.amplitude[valid], image.confidence[valid], image.uncertainty_m[valid]
            formats.write_ply(temporary, points, *values)
        elif preview_range_m is not None:
            from tofrecon.io._pictures import write_preview

            write_preview(temporary, depth, f"{_DESCRIPTIONS[kind]} (m)", preview_range_m)
        elif path.suffix.lower() == ".png":
            formats.write_png(temporary, depth, _DESCRIPTIONS[kind])
        else:
            write_pfm(temporary, depth)
