"""Pinhole geometry: radial distance, Z depth and 3-D points."""

from dataclasses import dataclass

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model._checks import finite_array, require_shape
from tofrecon.model._distortion import undistorted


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
    def pinhole(cls, fx: float, fy: float, cx: float, cy: float) -> "Camera":
        """The camera with these focal lengths and this principal point, in pixels."""
        return cls(np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]))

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
        (fx, skew, cx), (_, fy, cy), _ = self.matrix
        row, column = np.indices(shape[-2:])
        y = (row - cy) / fy
        x = (column - cx - skew * y) / fx
        if self.distortion is not None:
            x, y = undistorted(x, y, self.distortion)
        return np.stack([x, y, np.ones_like(x)], axis=-1) / np.sqrt(1 + x**2 + y**2)[..., None]

    def unfolded_rays(self, shape: tuple[int, ...]) -> np.ndarray:
        """`rays`, with those of the lens without its distortion where its model folds."""
        rays = self.rays(shape)
        return (
            np.where(np.isnan(rays), Camera(self.matrix).rays(shape), rays) if np.isnan(rays).any() else rays
        )

    def radial_to_z(self, distance: np.ndarray) -> np.ndarray:
        """Depth along the optical axis, from distance along each pixel's ray."""
        return distance * self.rays(distance.shape)[..., 2]

    def z_to_radial(self, z: np.ndarray) -> np.ndarray:
        """Distance along each pixel's ray, from depth along the optical axis."""
        return z / self.rays(z.shape)[..., 2]

    def points(self, distance: np.ndarray) -> np.ndarray:
        """The 3-D points (..., H, W, 3) of an image of radial distances."""
        return distance[..., None] * self.rays(distance.shape)
