"""What a simulated camera looks at."""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model._checks import depth_interval, finite_array, real_array, require_shape
from tofrecon.model.camera import Camera

# Beyond any scene, even one that is measured in micrometres.
_NO_SURFACE = 1e8


@dataclass(frozen=True, eq=False)
class Scene:
    """An image of radial distances. Values that are not positive, or are renderers' codes for "no surface"
    such as 1e10 and infinity, are holes, and become NaN.

    Attributes:
        albedo: relative reflectance, an image of the same shape; uniform when absent.
        camera: the geometry at the scene's resolution.
        depth_range_m: the interval that the scene is known to lie in; `stretched` sets it.
    """

    distance_m: np.ndarray
    albedo: np.ndarray | None = None
    camera: Camera | None = None
    depth_range_m: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        distance = with_holes(real_array("the scene", self.distance_m))
        if distance.ndim != 2:
            raise InputError(f"the scene has shape {distance.shape}, but must be one image, (row, column)")
        if np.isnan(distance).all():
            raise InputError("the scene has only holes; it needs at least one positive, finite distance")
        object.__setattr__(self, "distance_m", distance)
        if self.albedo is not None:
            albedo = finite_array("albedo", self.albedo)
            require_shape("albedo", albedo, distance.shape)
            if albedo.min() < 0 or not albedo.any():
                raise InputError("albedo is negative or all 0; correct it, or leave it out")
            object.__setattr__(self, "albedo", albedo)
        if self.depth_range_m is not None:
            object.__setattr__(self, "depth_range_m", depth_interval(self.depth_range_m))

    @property
    def shape(self) -> tuple[int, int]:
        return self.distance_m.shape[0], self.distance_m.shape[1]

    @property
    def extent_m(self) -> tuple[float, float]:
        """The nearest and the farthest distance."""
        return float(np.nanmin(self.distance_m)), float(np.nanmax(self.distance_m))

    def stretched(self, near_m: float = 0.5, far_m: float = 6.0) -> "Scene":
        """The scene with its distances mapped linearly onto an interval, by default the paper's."""
        near_m, far_m = stretch_interval((near_m, far_m))
        nearest, farthest = self.extent_m
        if nearest == farthest:
            raise InputError(f"the whole scene lies at {nearest:g} m, so it cannot be stretched")
        share = (self.distance_m - nearest) / (farthest - nearest)
        distance = np.minimum(near_m + share * (far_m - near_m), far_m)
        return replace(self, distance_m=distance, depth_range_m=(near_m, far_m))

    def resized(self, shape: tuple[int, int]) -> "Scene":
        """The largest centred part with the proportions of `shape`, (H, W), at that resolution.

        Each pixel takes its nearest neighbour's values: interpolation would invent surfaces at depth edges.
        """
        if len(shape) != 2 or min(shape) < 1:
            raise InputError(
                f"a size of {tuple(shape)} is no image; give its rows and columns, both positive"
            )
        old, new = np.array(self.shape), np.array(shape)
        step = (old / new).min()
        first = (old - 1 - step * (new - 1)) / 2
        rows, columns = (np.floor(first[i] + step * np.arange(new[i]) + 0.5).astype(int) for i in (0, 1))
        to_new = np.array([[1, 0, -first[1]], [0, 1, -first[0]], [0, 0, step]]) / step
        return replace(
            self,
            distance_m=self.distance_m[np.ix_(rows, columns)],
            albedo=None if self.albedo is None else self.albedo[np.ix_(rows, columns)],
            camera=self.camera and Camera(to_new @ self.camera.matrix, self.camera.distortion),
        )


def with_holes(distance_m: np.ndarray) -> np.ndarray:
    """A copy in floats, with NaN for each value that is no distance."""
    distance = distance_m.astype(float)
    distance[~((distance > 0) & (distance < _NO_SURFACE))] = np.nan
    return distance


def stretch_interval(bounds: tuple[float, float]) -> tuple[float, float]:
    """A checked interval for a scene's distances."""
    near, far = depth_interval(bounds)
    if near == 0:
        raise InputError("a scene cannot start at 0 m; give a positive nearest distance")
    return near, far
