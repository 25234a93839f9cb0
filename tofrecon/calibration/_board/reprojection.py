"""The corners' reprojection errors, under Cauchy's loss, and their normal equations."""

from dataclasses import dataclass

import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.geometry import LENS, POSES, WARP, BoardGeometry, warp_basis
from tofrecon.calibration._equations import add_rows, no_evidence
from tofrecon.model.posterior import Evidence

# The median length of a standard normal vector in the plane.
_RAYLEIGH_MEDIAN = 1.177
# A floor on the corners' standard error, so that exact views do not outweigh the priors and the phases.
_LEAST_CORNER_ERROR_PX = 0.005
# The scale of Cauchy's loss: a residual of this many standard errors halves a corner's weight.
_CORNER_OUTLIER_SIGMAS = 4.0


@dataclass(frozen=True, eq=False)
class Corners:
    """The detected corners of all views, `pixels` (V, C, 2), and each view's standard error (V,)."""

    pixels: np.ndarray
    errors_px: np.ndarray

    def views(self, kept: np.ndarray) -> "Corners":
        return Corners(self.pixels[kept], self.errors_px[kept])

    def residuals_px(self, geometry: BoardGeometry) -> np.ndarray:
        """(V, C): the distance from each detected corner to its projection."""
        seen = lenses.project(geometry.lens, geometry.corners_m)[0]
        return np.linalg.norm(self.pixels - seen, axis=-1)

    def reweighted(self, geometry: BoardGeometry) -> "Corners":
        """Estimate each view's standard error anew. It has a floor, since few corners may fit by luck."""
        own = np.median(self.residuals_px(geometry), axis=1) / _RAYLEIGH_MEDIAN
        return Corners(self.pixels, np.maximum(own, max(0.7 * np.median(own), _LEAST_CORNER_ERROR_PX)))

    def costs(self, geometry: BoardGeometry) -> np.ndarray:
        """(V,): Cauchy's loss, which is χ² for small residuals."""
        sigmas = self.residuals_px(geometry) / self.errors_px[:, None]
        return _CORNER_OUTLIER_SIGMAS**2 * np.log1p((sigmas / _CORNER_OUTLIER_SIGMAS) ** 2).sum(axis=1)

    def equations(self, geometry: BoardGeometry) -> Evidence:
        seen, slopes = lenses.project(geometry.lens, geometry.corners_m)
        residuals = self.pixels - seen
        variances = self.errors_px[:, None] ** 2 + (residuals**2).sum(axis=-1) / _CORNER_OUTLIER_SIGMAS**2
        by_warp = slopes[..., 3:6] @ geometry.poses[:, None, :, :3] @ warp_basis(geometry.board)
        slopes = np.concatenate([slopes, by_warp], axis=-1)
        total = no_evidence(geometry.count)
        for view, rows in enumerate(slopes.reshape(len(slopes), -1, slopes.shape[-1])):
            unknowns = np.r_[POSES + 6 * view + np.arange(6), LENS, WARP]
            add_rows(total, unknowns, rows, 1 / variances[view].repeat(2), residuals[view].ravel())
        return total
