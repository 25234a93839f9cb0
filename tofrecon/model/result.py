"""What a reconstruction returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntFlag
from functools import lru_cache
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model._checks import real_array, require_shape
from tofrecon.model._stamps import refined_stamps
from tofrecon.model.camera import Camera
from tofrecon.model.forward import ForwardModel

# The images of a result, and their types.
IMAGE_TYPES = {
    "depth": np.float32,
    "amplitude": np.float32,
    "confidence": np.float32,
    "status": np.uint8,
    "uncertainty_m": np.float32,
}
STAMP_FIELDS = ("timestamps_s", "timestamps_ns")
UNCERTAINTY_PARTS = ("noise", "multipath", "stray_light", "motion", "poor_fit", "calibration", "edges")


class Status(IntFlag):
    """Why a pixel is invalid or doubtful. A pixel is invalid exactly where its depth is NaN."""

    SATURATED = 1
    """At least one of its samples was saturated, and was ignored."""
    LOW_SIGNAL = 2
    """Its own signal is lost in the noise."""
    AMBIGUOUS_WRAP = 4
    """Another wrap within the depth range explains its region about as well."""
    MIXED_EDGE = 8
    """Its sensor pixel straddles a depth edge."""
    MISSING = 16
    """At least one of its samples was NaN."""
    POOR_FIT = 32
    """The model misses its samples by far more than the noise: multipath, motion or a wrong set-up."""
    BAD_FRAME = 64
    """Its whole frame could not be read or reconstructed."""
    OUT_OF_RANGE = 128
    """Its surface lies outside the depth range that was searched."""


@dataclass(frozen=True, eq=False)
class Result:
    """Images of shape (sH, sW), or (T, sH, sW) for a sequence.

    Attributes:
        depth: radial metres, unless `depth_is_z`; NaN where invalid.
        amplitude: in the samples' unit, averaged over the frequencies.
        confidence: from 0 to 1.
        status: `Status` flags.
        method, parameters: what reproduces it; the parameters are as resolved, and JSON can hold them.
        energy: of an iterative method on one frame: at the start and after each outer iteration.
        camera: the geometry at this result's resolution.
        timestamps_s: one value a frame.
        uncertainty_m: one standard deviation of the depth's error, bias included; NaN where not known.
        frame_id: the name of the camera's coordinate frame in ROS.
        timestamps_ns: `timestamps_s` to the nanosecond, as int64. Where the two disagree, the seconds count.
        depth_is_z: the depth is Z, because it came from a depth camera's Z images without a lens.
        model: of one frame, with the effects that were stated or found. A result file does not hold it.
        uncertainty_parts: if `reconstruct` had one frame, a function that gives each part of `uncertainty_m`
            by name. They add in quadrature. A result file does not hold it either.
    """

    depth: np.ndarray
    amplitude: np.ndarray
    confidence: np.ndarray
    status: np.ndarray
    method: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    energy: np.ndarray | None = None
    camera: Camera | None = None
    timestamps_s: np.ndarray | None = None
    uncertainty_m: np.ndarray = field(default_factory=lambda: np.empty(0))
    frame_id: str | None = None
    timestamps_ns: np.ndarray | None = None
    depth_is_z: bool = False
    model: ForwardModel | None = field(default=None, repr=False)
    uncertainty_parts: Callable[[], dict[str, np.ndarray]] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not np.size(self.uncertainty_m):
            object.__setattr__(self, "uncertainty_m", np.full(np.shape(self.depth), np.nan, np.float32))
        for name, dtype in IMAGE_TYPES.items():
            object.__setattr__(self, name, real_array(name, getattr(self, name)).astype(dtype, copy=False))
            require_shape(name, getattr(self, name), self.depth.shape)
        if self.depth.ndim not in (2, 3):
            raise InputError(f"depth has shape {self.depth.shape}, but must be ([frame,] row, column)")
        object.__setattr__(self, "timestamps_ns", refined_stamps(self.timestamps_s, self.timestamps_ns))

    @property
    def frame_count(self) -> int:
        return len(self.depth) if self.depth.ndim == 3 else 1

    def z(self) -> np.ndarray:
        """The depth along the optical axis, in metres. It needs the `camera`, unless the depth is Z."""
        return self.depth if self.depth_is_z else self.depth * _rays(self._lens(), self.depth.shape[-2:])[2]

    def points(self) -> np.ndarray:
        """([T,] H, W, 3) in metres: right, down and ahead of the camera. NaN where there is no depth."""
        rays, points = (
            _rays(self._lens(), self.depth.shape[-2:]),
            np.empty((*self.depth.shape, 3), np.float32),
        )
        distance = self.depth / rays[2] if self.depth_is_z else self.depth
        for axis, ray in enumerate(rays):
            np.multiply(distance, ray, out=points[..., axis])
        return points

    def _lens(self) -> Camera:
        if self.camera is None:
            raise InputError(
                "the result has no lens; give its capture a camera, or apply a calibration that has one"
            )
        return self.camera

    def frame(self, index: int) -> "Result":
        """One frame, as a result of its own."""
        index = range(self.frame_count)[index]
        if self.depth.ndim == 2:
            return self
        arrays = {name: getattr(self, name) for name in (*IMAGE_TYPES, *STAMP_FIELDS)}
        return replace(self, **{name: array[index] for name, array in arrays.items() if array is not None})


@lru_cache(2)
def _rays(camera: Camera, shape: tuple[int, ...]) -> np.ndarray:
    """(3, H, W) in float32, which a live stream multiplies several times faster than the camera's own."""
    return np.moveaxis(camera.rays(shape), -1, 0).astype(np.float32, order="C")
