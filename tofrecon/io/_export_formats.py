"""Writers of the formats that other tools read. Depth comes in metres, NaN where invalid."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tofrecon.errors import DataWarning
from tofrecon.model import Result

_PNG_LIMIT_MM = 2**16 - 1
_CLASSIC_TIFF_BYTES = 2**32 - 2**26
_VERTEX = np.dtype(
    [(name, "<f4") for name in ("x", "y", "z", "amplitude", "confidence")]
    + [(name, "u1") for name in ("red", "green", "blue")]
    + [("uncertainty_m", "<f4")]
)
# PCL and RViz know the amplitude as `intensity`.
_CLOUD_FIELDS = ("x", "y", "z", "intensity", "confidence", "uncertainty_m")
_ROWS = 32


def without_overflow(depth_m: np.ndarray) -> np.ndarray:
    """The depth, with NaN where the millimetres do not fit 16 bits."""
    too_far = np.rint(1000 * depth_m.astype(float)) > _PNG_LIMIT_MM
    if too_far.any():
        message = "depths beyond 65.535 m do not fit a 16-bit PNG and are written as invalid; use .tiff"
        warnings.warn(message, DataWarning, stacklevel=2)
    return np.where(too_far, np.nan, depth_m)


def write_png(path: Path, depth_m: np.ndarray, description: str) -> None:
    from PIL import Image, PngImagePlugin

    # 0 means invalid, so a valid depth is at least 1 mm.
    millimetres = np.nan_to_num(np.maximum(np.rint(1000 * depth_m.astype(float)), 1)).astype(np.uint16)
    text = PngImagePlugin.PngInfo()
    text.add_text("Description", f"{description} in millimetres, 0 where invalid")
    Image.fromarray(millimetres).save(path, pnginfo=text)


def write_tiff(path: Path, frames: Iterator[np.ndarray], shape: tuple[int, ...], description: str) -> None:
    """Write a float TIFF with one page for each frame."""
    import tifffile

    with tifffile.TiffWriter(path, bigtiff=4 * np.prod(shape, dtype=float) > _CLASSIC_TIFF_BYTES) as file:
        for frame in frames:
            text = f"{description} in metres, NaN where invalid"
            file.write(frame, photometric="minisblack", description=text, metadata=None)


def write_npy(path: Path, frames: Iterator[np.ndarray], shape: tuple[int, ...]) -> None:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for frame in frames:
            file.write(frame.astype("<f4").tobytes())


def write_ply(
    path: Path, points_m: np.ndarray, amplitude: np.ndarray, confidence: np.ndarray, uncertainty_m: np.ndarray
) -> None:
    """Write points (count, 3), with the amplitude also as a grey colour: most viewers show nothing else."""
    vertices = np.empty(len(points_m), _VERTEX)
    vertices["x"], vertices["y"], vertices["z"] = points_m.T
    vertices["amplitude"], vertices["confidence"] = amplitude, confidence
    vertices["red"] = vertices["green"] = vertices["blue"] = _grey(amplitude)
    vertices["uncertainty_m"] = uncertainty_m
    header = [
        "ply",
        "format binary_little_endian 1.0",
        "comment metres in the camera frame: x right, y down, z forward",
        f"element vertex {len(vertices)}",
        *(f"property {'uchar' if _VERTEX[name] == 'u1' else 'float'} {name}" for name in _VERTEX.names or ()),
        "end_header\n",
    ]
    path.write_bytes("\n".join(header).encode("ascii") + vertices.tobytes())


def organized_cloud(frame: Result, rays: np.ndarray) -> np.ndarray:
    """A record of float32 values for each pixel. A pixel without depth has NaN for point and uncertainty."""
    values = np.empty((*frame.depth.shape, len(_CLOUD_FIELDS)), "<f4")
    # A few rows at a time stay in the processor's cache while their fields are interleaved.
    for start in range(0, len(values), _ROWS):
        rows = slice(start, start + _ROWS)
        x, y, z = (frame.depth[rows] * rays[rows, :, axis] for axis in range(3))
        fields = x, y, z, frame.amplitude[rows], frame.confidence[rows], frame.uncertainty_m[rows] + 0 * z
        np.stack(fields, axis=-1, out=values[rows])
    return values.view([(name, "<f4") for name in _CLOUD_FIELDS])[..., 0]


def write_pcd(path: Path, cloud: np.ndarray) -> None:
    """Write an `organized_cloud` in the Point Cloud Library's binary format."""
    count = len(_CLOUD_FIELDS)
    header = [
        "# metres in the camera frame: x right, y down, z forward",
        "VERSION 0.7",
        f"FIELDS {' '.join(_CLOUD_FIELDS)}",
        f"SIZE{' 4' * count}",
        f"TYPE{' F' * count}",
        f"COUNT{' 1' * count}",
        f"WIDTH {cloud.shape[1]}",
        f"HEIGHT {cloud.shape[0]}",
        "VIEWPOINT 0 0 0 1 0 0 0",
        f"POINTS {cloud.size}",
        "DATA binary\n",
    ]
    path.write_bytes("\n".join(header).encode("ascii") + cloud.tobytes())


def _grey(amplitude: np.ndarray) -> np.ndarray:
    """The amplitude as grey levels from 0 to 255.

    The square root keeps far surfaces visible, and the percentile ignores glints.
    """
    level = np.sqrt(np.maximum(np.nan_to_num(amplitude, posinf=0), 0))
    white = np.percentile(level, 99) if level.size else 0
    return np.rint(255 * np.minimum(level / (white or 1), 1))
