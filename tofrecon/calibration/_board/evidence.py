"""What the corners say about the geometry, as normal equations."""

from dataclasses import dataclass

import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.geometry import LENS, POSES, WARP, Geometry, warp_basis
from tofrecon.calibration._equations import add_rows, no_evidence
from tofrecon.model.posterior import Evidence

# The median length of a standard normal vector in the plane.
_MEDIAN_MISS = 1.177
_LEAST_CORNER_ERROR_PX = 0.005
_CORNER_OUTLIER_SIGMAS = 4.0


@dataclass(frozen=True, eq=False)
class Corners:
    """`pixels` (V, C, 2) and each view's standard error (V,)."""

    pixels: np.ndarray
    errors_px: np.ndarray

    def views(self, kept: np.ndarray) -> "Corners":
        return Corners(self.pixels[kept], self.errors_px[kept])

    def misses_px(self, geometry: Geometry) -> np.ndarray:
        """(V, C)."""
        seen = lenses.project(geometry.lens, geometry.corners_m)[0]
        return np.linalg.norm(self.pixels - seen, axis=-1)

    def reweighted(self, geometry: Geometry) -> "Corners":
        """With the errors that this fit shows. A view with few corners may fit well by luck."""
        own = np.median(self.misses_px(geometry), axis=1) / _MEDIAN_MISS
        return Corners(self.pixels, np.maximum(own, max(0.7 * np.median(own), _LEAST_CORNER_ERROR_PX)))

    def costs(self, geometry: Geometry) -> np.ndarray:
        """(V,): Cauchy's loss, which is χ² for small misses."""
        sigmas = self.misses_px(geometry) / self.errors_px[:, None]
        return _CORNER_OUTLIER_SIGMAS**2 * np.log1p((sigmas / _CORNER_OUTLIER_SIGMAS) ** 2).sum(axis=1)

    def equations(self, geometry: Geometry) -> Evidence:
        seen, slopes = lenses.project(geometry.lens, geometry.corners_m)
        misses = self.pixels - seen
        variances = self.errors_px[:, None] ** 2 + (misses**2).sum(axis=-1) / _CORNER_OUTLIER_SIGMAS**2
        by_warp = slopes[..., 3:6] @ geometry.poses[:, None, :, :3] @ warp_basis(geometry.board)
        slopes = np.concatenate([slopes, by_warp], axis=-1)
        total = no_evidence(geometry.count)
        for view, rows in enumerate(slopes.reshape(len(slopes), -1, slopes.shape[-1])):
            unknowns = np.r_[POSES + 6 * view + np.arange(6), LENS, WARP]
            add_rows(total, unknowns, rows, 1 / variances[view].repeat(2), misses[view].ravel())
        return total
