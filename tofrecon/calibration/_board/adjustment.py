"""Bundle adjustment: the steps and priors of the lens and the board's poses.

The fit to the corners is Zhang's ("A Flexible New Technique for Camera Calibration", 2000), with priors and a
robust loss. `from_phases.py` adds the phases' normal equations to those of this module.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.geometry import LENS, SCALE, STANDOFF, WARP, BoardGeometry
from tofrecon.calibration._board.reprojection import Corners
from tofrecon.calibration._weights import student_deviation
from tofrecon.model.posterior import Evidence

# The fall in χ² for which a lens gets k4 to k6. Chance gives as much twice in 100,000 fits.
RATIONAL_GAIN = 25.0
# A change in χ² below this moves nothing by more than half its standard error.
_CONVERGED_CHI2 = 0.2
# Bounds on all steps, and on successive ones that gain nothing.
_MOST_STEPS, _MOST_IDLE_STEPS = 60, 8
# The damping factors that are tried in turn, until a step of the lens leaves each pixel one ray.
_LENS_DAMPINGS = np.geomspace(1e-6, 1e4, 11)
# A ruler gives a board's size to a millimetre in 300, though a misprint may be far larger.
_USUAL_SCALE_ERROR = 0.003
# A print on card lies about this far before its wall.
_USUAL_STANDOFF_M = 0.003
# Standard deviations of a print's stretch and shear, and of the paper's three sags over its half diagonal.
_USUAL_WARP = np.array([0.002, 0.001, 0.005, 0.005, 0.005])


@dataclass(frozen=True, eq=False)
class BundleAdjustment:
    """The settings of the adjustment, for an image of this `shape`.

    Attributes:
        fits_lens: whether the lens is unknown.
        fits_rational: whether it also has k4 to k6.
        may_fold: whether the distortion may fold back inside the image, as on the way from a poor start.
    """

    shape: tuple[int, int]
    fits_lens: bool
    fits_rational: bool = False
    may_fold: bool = False

    def to_corners(self, geometry: BoardGeometry, corners: Corners) -> BoardGeometry:
        """Fit the corners alone by Levenberg-Marquardt (Marquardt, 1963), since the start may be far off.

        SciPy's `least_squares` is about as accurate, but slows a calibration by up to a third. It also needs
        more code than this loop: a second, dense form of the Jacobian, beside the normal equations that the
        fit to the phases needs, and global coordinates for the rotations.
        """
        if self.fits_lens and not self.may_fold:
            geometry = replace(geometry, lens=lenses.unfolded(geometry.lens, self.shape))
        cost, damping, idle = self.cost(geometry, corners), 1e-4, 0
        equations = self.equations(geometry, corners)
        for _ in range(_MOST_STEPS):
            trial = geometry.moved(self._inverse(equations, damping) @ equations.pull)
            gain = cost - self.cost(trial, corners)
            idle = 0 if gain > _CONVERGED_CHI2 else idle + 1
            if (abs(gain) < _CONVERGED_CHI2 and damping < 1e-4) or idle > _MOST_IDLE_STEPS:
                break
            if gain > 0:
                geometry, cost, damping = trial, cost - gain, damping / 10
                equations = self.equations(geometry, corners)
            else:
                damping = max(10 * damping, 1e-8)
        return geometry

    def equations(self, geometry: BoardGeometry, corners: Corners) -> Evidence:
        """The normal equations of the corners and the priors."""
        return corners.equations(geometry) + self._prior(geometry)

    def solve(self, geometry: BoardGeometry, equations: Evidence) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton step and its covariance. Further unknowns may follow the geometry's."""
        covariance = self._inverse(equations)
        return self._unfolded(geometry, equations, covariance), covariance

    def with_rational_model(self, equations: Evidence) -> "BundleAdjustment":
        """Free k4 to k6 if a Gauss-Newton step with them would lower χ² enough (a score test)."""
        if self.fits_rational or not self.fits_lens:
            return self
        wider = replace(self, fits_rational=True)
        gain = equations.pull @ (wider._inverse(equations) - self._inverse(equations)) @ equations.pull
        return wider if gain > RATIONAL_GAIN else self

    def cost(self, geometry: BoardGeometry, corners: Corners) -> float:
        """The robust χ² of the corners and the priors; infinite for a board behind the camera."""
        if geometry.lens[:2].min() <= 0 or (geometry.corners_m[..., 2] <= 0).any():
            return np.inf
        prior = (
            lenses.prior_residuals(geometry.lens, self.shape, self.may_fold)[0]
            if self.fits_lens
            else np.zeros(0)
        )
        return float(
            corners.costs(geometry).sum() + prior @ prior + np.sum((geometry.warp / _USUAL_WARP) ** 2)
        )

    def with_best_poses(self, geometry: BoardGeometry, corners: Corners) -> BoardGeometry:
        """Solve each pose afresh and keep the better one, since a distant board looks alike at two tilts."""
        poses = [lenses.pose_from(geometry.lens, geometry.board.corners_m, view) for view in corners.pixels]
        fresh = replace(geometry, poses=np.array(poses))
        better = corners.costs(fresh) < corners.costs(geometry)
        return replace(geometry, poses=np.where(better[:, None, None], fresh.poses, geometry.poses))

    def _unfolded(self, geometry: BoardGeometry, equations: Evidence, covariance: np.ndarray) -> np.ndarray:
        """The step, with the lens's part damped until each pixel keeps one ray. The rest still moves."""
        step = free = covariance @ equations.pull
        for damping in _LENS_DAMPINGS if self.fits_lens else ():
            if lenses.is_one_to_one(geometry.lens + step[LENS], self.shape):
                break
            slack = np.diag(1 / (damping * np.maximum(np.diag(equations.curvature)[LENS], 1e-12)))
            step = free - covariance[:, LENS] @ np.linalg.solve(covariance[LENS, LENS] + slack, free[LENS])
        return step

    def _prior(self, geometry: BoardGeometry) -> Evidence:
        matrix, vector = np.zeros((geometry.count,) * 2), np.zeros(geometry.count)
        residuals, rows = lenses.prior_residuals(geometry.lens, self.shape, self.may_fold)
        matrix[LENS, LENS], vector[LENS] = rows.T @ rows, residuals @ rows
        for index, value, usual in (
            (SCALE, geometry.scale - 1, student_deviation(_USUAL_SCALE_ERROR, geometry.scale - 1)),
            (STANDOFF, geometry.standoff_m, _USUAL_STANDOFF_M),
            (np.r_[WARP], geometry.warp, _USUAL_WARP),
        ):
            matrix[index, index], vector[index] = usual**-2, -value / usual**2
        return Evidence(matrix, vector)

    def _inverse(self, equations: Evidence, damping: float = 0.0) -> np.ndarray:
        """The inverse of the damped normal matrix over the free unknowns, with zeros for the fixed ones."""
        free = np.diag(equations.curvature) > 0
        free[LENS] &= self.fits_lens
        free[lenses.RATIONAL] &= self.fits_rational
        free[lenses.PRISM_AND_TILT] = False
        block, inverse = np.ix_(free, free), np.zeros_like(equations.curvature)
        sizes = np.sqrt(np.diag(equations.curvature)[free])
        units = np.outer(sizes, sizes)
        scaled = equations.curvature[block] / units + (damping + 1e-13) * np.eye(len(sizes))
        factor, failed = lapack.dpotrf(scaled)
        # Cholesky's way is three times as fast, but rounding can spoil a matrix that is barely definite.
        upper = np.triu(np.linalg.inv(scaled)) if failed else lapack.dpotri(factor)[0]
        inverse[block] = (upper + np.triu(upper, 1).T) / units
        return inverse
