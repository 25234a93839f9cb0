"""Results as depth images, previews, point clouds and ROS bags for other tools."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import DataWarning, InputError
from tofrecon.io import _export_formats as formats
from tofrecon.io._export_filter import Flags, PixelFilter, status_flags
from tofrecon.io._export_source import ExportFrames, chosen_camera
from tofrecon.io._export_times import bag_times, frame_times
from tofrecon.io._export_view import ExportView
from tofrecon.io._files import PathLike, atomic_output, check_output
from tofrecon.io._pfm import write_pfm
from tofrecon.model import Camera, Result
from tofrecon.model._checks import depth_interval

__all__ = ["Export", "export"]

_STACKED = (".tiff", ".tif", ".npy")
_CLOUDS = (".ply", ".pcd")
_BAGS = (".mcap", ".bag")
_SUFFIXES = (".png", *_STACKED, ".pfm", *_CLOUDS, *_BAGS, ".gif")
_DESCRIPTIONS = {"z": "Z depth", "radial": "radial distance"}


@dataclass(frozen=True, eq=False)
class Export:
    """What `export` wrote.

    Attributes:
        paths: the files.
        kind: "z", "radial", or "points" for a point cloud.
        camera: the geometry at the exported resolution, if known.
        valid_share: the share of the pixels that have a depth or a point in the files.
        cropped_share: the share of the result's pixels that rectifying has moved out of the images.
    """

    paths: tuple[Path, ...]
    kind: str
    camera: Camera | None
    valid_share: float
    cropped_share: float = 0.0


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
    rectify: bool = False,
    frame_id: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Export:
    """Write a result, or a result file, in the format that the suffix of `path` names.

    `.png` is 16-bit millimetres with 0 for invalid; `.tiff`, `.pfm` and `.npy` are float32 metres with NaN;
    `.ply` and `.pcd` are point clouds, `.mcap` and `.bag` bags of ROS 2 and ROS 1, and `.gif` an animated
    preview. A recording becomes one `.tiff`, `.npy`, `.gif` or bag, or else one numbered file a frame.

    In a `.png`, a depth beyond 65.535 m becomes 0, with a warning. PNG and TIFF files say in their
    description whether they hold Z. A result upsampled by s has the focal length s · f and the principal
    point s · c + (s − 1) / 2.

    Args:
        kind: what an image holds. By default Z where the intrinsics are known, and otherwise as stored.
        camera: the geometry at sensor resolution, in place of the stored one.
        distortion: OpenCV's coefficients, in place of the stored lens distortion.
        lens: a file for `read_lens`, in place of both.
        min_confidence: pixels below it become invalid.
        max_uncertainty_m: so do those whose `uncertainty_m` is above it,
        drop: and those with any of these flags: a `Status`, or names such as ["mixed-edge", "poor-fit"].
        frame: only this frame of a recording.
        preview: write the `.png` as a coloured picture with a scale.
        preview_range_m: the ends of that scale; by default they follow the depths.
        fps: the frames a second of a `.gif` or a bag. By default it follows the timestamps, or else takes 30.
        rectify: resample onto a pinhole without distortion, as is always done for a bag's images.
        frame_id: the name of a bag's coordinate frame, in place of the stored one.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    preview = preview or suffix == ".gif"
    _check_options(suffix, kind, preview, preview_range_m, fps, frame_id)
    pixels = PixelFilter(min_confidence, max_uncertainty_m, status_flags(drop))
    frames = ExportFrames(result, frame)
    count = len(frames)
    numbered = len(frames.shape) == 3 and suffix not in (*_STACKED, *_BAGS, ".gif")
    paths = [path.with_stem(f"{path.stem}_{index:06}") for index in range(count)] if numbered else [path]
    for output in paths:
        check_output(output, [None if isinstance(result, Result) else result, lens])
    camera = chosen_camera(frames.first, camera, distortion, lens)
    pixels.check(frames)
    chosen = "points" if suffix in _CLOUDS + _BAGS else kind
    view = ExportView(frames.first, camera, chosen, pixels, rectify)
    camera, cropped_share = view.camera, view.cropped_share
    valid_counts: list[int] = []

    def stream() -> Iterator[tuple[Result, np.ndarray]]:
        for index, image in enumerate(map(view.frame, frames)):
            depth = view.depth(image)
            depth = formats.without_overflow(depth) if suffix == ".png" and not preview else depth
            valid_counts.append(int(np.isfinite(depth).sum()))
            yield image, depth
            if progress:
                progress(index + 1, count)

    if preview and preview_range_m is None:
        from tofrecon.io._pictures import depth_limits

        preview_range_m = depth_limits(view.depth(view.frame(image)) for image in frames)
    if suffix in _STACKED:
        _write_stack(path, (depth for _, depth in stream()), frames.shape, view.kind)
    elif suffix in _BAGS:
        from tofrecon.io._export_bag import write_bag

        times_ns = bag_times(*frames.timestamps(), count, fps)
        images = write_bag(path, (image for image, _ in stream()), view, times_ns, frame_id)
        camera, cropped_share = images.camera, cropped_share or images.cropped_share
    elif suffix == ".gif" and preview_range_m is not None:
        from tofrecon.io._animation import write_gif

        times = frame_times(frames.timestamps()[0], count, fps)
        with atomic_output(path) as temporary:
            depths = (depth for _, depth in stream())
            write_gif(temporary, depths, times, f"{_DESCRIPTIONS[view.kind]} (m)", preview_range_m)
    else:
        for output, (image, depth) in zip(paths, stream(), strict=True):
            _write_frame(output, image, depth, view.kind, view.rays, preview_range_m)
    if not any(valid_counts):
        warnings.warn(f"no exported pixel is valid; {pixels.remedy}", DataWarning, stacklevel=2)
    valid_share = float(sum(valid_counts) / np.prod(frames.shape))
    return Export(tuple(paths), "z" if suffix in _BAGS else view.kind, camera, valid_share, cropped_share)


def _check_options(
    suffix: str,
    kind: str | None,
    preview: bool,
    range_m: Sequence[float] | None,
    fps: float | None,
    frame_id: str | None,
) -> None:
    if suffix not in _SUFFIXES:
        found = f"the format {suffix!r} is unknown" if suffix else "the output has no suffix"
        raise InputError(f"{found}; end its name in one of {', '.join(_SUFFIXES)}")
    if kind is not None and kind not in _DESCRIPTIONS:
        raise InputError(f"the kind of depth {kind!r} is unknown; choose 'z' or 'radial'")
    if preview and suffix not in (".png", ".gif"):
        raise InputError(f"a preview cannot be a {suffix} file; end its name in .png or .gif")
    if kind == "radial" and suffix in _BAGS:
        raise InputError("ROS's depth images hold Z, not radial distance; leave --radial out")
    if frame_id is not None and suffix not in _BAGS:
        raise InputError("only a bag names its frame; end its name in .mcap or .bag, or leave --frame-id out")
    if frame_id is not None and not frame_id.isprintable():
        raise InputError(f"the frame's name {frame_id!r} is no plain text; give one such as tof_optical")
    if fps is not None and suffix not in (".gif", *_BAGS):
        raise InputError(
            "a frame rate applies to an animation or a bag only; end its name in .gif or leave --fps out"
        )
    if fps is not None and not 1e-3 <= fps < math.inf:
        raise InputError(f"the frame rate is {fps:g}; give frames a second, such as 10")
    if range_m is not None:
        if not preview:
            raise InputError("a preview range applies to a preview only; add --preview or leave it out")
        depth_interval(range_m)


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
        if rays is not None and path.suffix.lower() == ".pcd":
            formats.write_pcd(temporary, formats.organized_cloud(image, rays))
        elif rays is not None and kind == "points":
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
