"""Pinhole geometry: radial distance, Z depth and 3-D points."""

import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import DataWarning, InputError
from tofrecon.model._checks import finite_array, require_shape
from tofrecon.model._distortion import WIDEST_FISHEYE_RAD, distorted, rational_of_equidistant, undistorted

# No pinhole has a focal length below this share of the image's longer side: it would see more than 157°.
_LEAST_FOCAL_SHARE = 0.1
# The principal point's distance from the image's middle, as a share of each side. Real lenses stay within
# the first, and only a severe crop passes the second.
_USUAL_DECENTRING, _MOST_DECENTRING = 0.1, 0.4
# The rays of larger images are not cached, since they would hold on to hundreds of megabytes.
_MOST_CACHED_PIXELS = 2**21

# Across the image's longer side.
ASSUMED_VIEW_DEGREES = 65.0


@dataclass(frozen=True, eq=False)
class Camera:
    """A 3×3 pinhole `matrix` and an optional lens `distortion`, both in OpenCV's conventions.

    Pixel centres have integer coordinates. The distortion is
    k1, k2, p1, p2[, k3[, k4, k5, k6[, s1, s2, s3, s4[, τx, τy]]]].
    """

    matrix: np.ndarray
    distortion: np.ndarray | None = None

    def __post_init__(self) -> None:
        matrix = finite_array("intrinsics", self.matrix)
        require_shape("intrinsics", matrix, (3, 3))
        if min(matrix[0, 0], matrix[1, 1]) <= 0 or matrix[1, 0] or not np.allclose(matrix[2], (0, 0, 1)):
            raise InputError("intrinsics must be [[fx, 0, cx], [0, fy, cy], [0, 0, 1]] with fx, fy > 0")
        object.__setattr__(self, "matrix", matrix)
        if self.distortion is not None:
            distortion = finite_array("distortion", self.distortion).ravel()
            if len(distortion) not in (4, 5, 8, 12, 14):
                raise InputError(
                    f"the distortion has {len(distortion)} values; give OpenCV's 4, 5, 8, 12 or 14: "
                    "k1 k2 p1 p2 [k3 [k4 k5 k6 [s1 s2 s3 s4 [tx ty]]]]"
                )
            object.__setattr__(self, "distortion", distortion)

    @classmethod
    def assumed(cls, shape: tuple[int, int]) -> "Camera":
        """A usual lens, for an image that states none."""
        focal = max(shape) / 2 / float(np.tan(np.radians(ASSUMED_VIEW_DEGREES / 2)))
        return cls.pinhole(focal, focal, (shape[1] - 1) / 2, (shape[0] - 1) / 2)

    @classmethod
    def pinhole(cls, fx: float, fy: float, cx: float, cy: float) -> "Camera":
        """The camera with these focal lengths and this principal point, in pixels."""
        return cls(np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]))

    @classmethod
    def equidistant(cls, matrix: ArrayLike, coefficients: ArrayLike, shape: tuple[int, ...]) -> "Camera":
        """A fisheye with k1 to k4, as in `cv2.fisheye`, ROS and Kalibr, for images of this shape.

        It is converted to OpenCV's rational model, which all of tofrecon and its files use. A `DataWarning`
        says if the image reaches more than 85° off the axis, where that model cannot follow.
        """
        pinhole, values = cls(np.asarray(matrix)), finite_array("distortion", coefficients).ravel()
        if values[4:].any():
            raise InputError(f"an equidistant lens has 4 coefficients, k1 to k4, but this has {len(values)}")
        corners = np.meshgrid([-0.5, shape[-1] - 0.5], [-0.5, shape[-2] - 0.5])
        reach = np.hypot(*pinhole._normalized(*corners)).max()
        rational, widest = rational_of_equidistant(values[:4], reach)
        if widest >= WIDEST_FISHEYE_RAD:
            message = "the fisheye sees more than 85° off its axis, where its rays are wrong; crop the images"
            warnings.warn(message, DataWarning, stacklevel=2)
        return cls(pinhole.matrix, rational)

    def misfit(self, shape: tuple[int, ...]) -> str | None:
        """Why this seems not to be the lens of images of this shape, with the remedy; None if it may be."""
        (fx, _, cx), (_, fy, cy), _ = self.matrix
        height, width = shape[-2:]
        remedy = f"give the intrinsics in pixels of the {width}×{height} sensor"
        if min(fx, fy) < _LEAST_FOCAL_SHARE * max(width, height):
            unit = "the image's size" if max(abs(cx), abs(cy)) <= 1 else "millimetres or another resolution"
            return f"the focal length of {min(fx, fy):g} seems to be in units of {unit}; {remedy}"
        x, y = (cx + 0.5) / width - 0.5, (cy + 0.5) / height - 0.5
        # Another resolution moves the principal point along the diagonal, as few crops do.
        is_scaled = min(abs(x), abs(y)) > _USUAL_DECENTRING > abs(x - y)
        if is_scaled or max(abs(x), abs(y)) > _MOST_DECENTRING:
            return (
                f"the principal point is far off centre, as if the lens were for about {2 * cx + 1:.0f}×"
                f"{2 * cy + 1:.0f} pixels; unless the images are cropped, {remedy}"
            )
        return None

    def scaled(self, factor: float) -> "Camera":
        """The same camera for an image with `factor` times the pixels along each side."""
        shift = (factor - 1) / 2
        return Camera(
            np.array([[factor, 0, shift], [0, factor, shift], [0, 0, 1]]) @ self.matrix, self.distortion
        )

    def rays(self, shape: tuple[int, ...]) -> np.ndarray:
        """Unit viewing directions (H, W, 3) of an image of this shape: x right, y down, z forward.

        A fitted distortion may turn back short of the image's corners. The pixels beyond have NaN.
        """
        return self._rays(shape).copy()

    def unfolded_rays(self, shape: tuple[int, ...]) -> np.ndarray:
        """`rays`, with those of the lens without its distortion where its model folds."""
        rays = self.rays(shape)
        return (
            np.where(np.isnan(rays), Camera(self.matrix).rays(shape), rays) if np.isnan(rays).any() else rays
        )

    def radial_to_z(self, distance: np.ndarray) -> np.ndarray:
        """Depth along the optical axis, from distance along each pixel's ray."""
        return distance * self._rays(distance.shape)[..., 2]

    def z_to_radial(self, z: np.ndarray) -> np.ndarray:
        """Distance along each pixel's ray, from depth along the optical axis."""
        return z / self._rays(z.shape)[..., 2]

    def points(self, distance: np.ndarray) -> np.ndarray:
        """The 3-D points (..., H, W, 3) of an image of radial distances."""
        return distance[..., None] * self._rays(distance.shape)

    def pixels(self, points: np.ndarray) -> np.ndarray:
        """The column and row (..., 2) at which points (..., 3) are seen; NaN behind the lens or its fold."""
        z = np.where(points[..., 2] > 0, points[..., 2], np.nan)
        x, y = points[..., 0] / z, points[..., 1] / z
        if self.distortion is not None:
            x, y = distorted(x, y, self.distortion)
        return np.stack([x, y], axis=-1) @ self.matrix[:2, :2].T + self.matrix[:2, 2]

    def _rays(self, shape: tuple[int, ...]) -> np.ndarray:
        """The rays without a copy. They are cached by value, as each frame of a file has its own camera."""
        distortion = None if self.distortion is None else tuple(self.distortion)
        trace = _traced if shape[-2] * shape[-1] <= _MOST_CACHED_PIXELS else _traced.__wrapped__
        return trace(tuple(self.matrix.flat), distortion, tuple(shape[-2:]))

    def _normalized(self, column: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (fx, skew, cx), (_, fy, cy), _ = self.matrix
        y = (row - cy) / fy
        return (column - cx - skew * y) / fx, y


@lru_cache(maxsize=4)
def _traced(
    matrix: tuple[float, ...], distortion: tuple[float, ...] | None, shape: tuple[int, ...]
) -> np.ndarray:
    row, column = np.indices(shape)
    x, y = Camera(np.reshape(matrix, (3, 3)))._normalized(column, row)
    if distortion is not None and any(distortion):
        x, y = undistorted(x, y, np.array(distortion))
    return np.stack([x, y, np.ones_like(x)], axis=-1) / np.sqrt(1 + x**2 + y**2)[..., None]
