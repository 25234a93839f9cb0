"""The lens and the poses that explain the corners, alone or together with the phases."""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.evidence import Corners, Phases
from tofrecon.calibration._board.geometry import LENS, PHASE_START, SCALE, STANDOFF, Geometry
from tofrecon.calibration._equations import Quadratic

# The fall in χ² for which a lens gets three more coefficients.
RATIONAL_GAIN = 25.0
_MOST_STEPS, _JOINT_STEPS = 60, 4
_RESTRAINTS = np.geomspace(1e-6, 1e4, 11)
_USUAL_SCALE_ERROR, _USUAL_STANDOFF_M = 0.05, 0.003


@dataclass(frozen=True, eq=False)
class Adjustment:
    """Gauss-Newton steps for an image of this `shape`. The flags say what they may change."""

    shape: tuple[int, int]
    fits_lens: bool
    fits_rational: bool = False
    fits_scale: bool = True
    may_fold: bool = False

    def to_corners(self, geometry: Geometry, corners: Corners) -> Geometry:
        """With Levenberg and Marquardt's damping, since the start may be far off."""
        if self.fits_lens and not self.may_fold:
            geometry = replace(geometry, lens=lenses.unfolded(geometry.lens, self.shape))
        cost, damping = self.cost(geometry, corners), 1e-4
        equations = corners.equations(geometry) + self._prior(geometry)
        for _ in range(_MOST_STEPS):
            trial = geometry.moved(self._inverse(equations, damping) @ equations.vector)
            gain = cost - self.cost(trial, corners)
            if abs(gain) < 0.01 and damping < 1e-4:
                break
            if gain > 0:
                geometry, cost, damping = trial, cost - gain, damping / 10
                equations = corners.equations(geometry) + self._prior(geometry)
            else:
                damping = max(10 * damping, 1e-8)
        return geometry

    def to_both(
        self, geometry: Geometry, corners: Corners, phases: Phases, weight: float = 1.0
    ) -> tuple[Geometry, np.ndarray]:
        """The geometry and its covariance. The phases count `weight` times what their noise warrants."""
        for _ in range(_JOINT_STEPS * (1 + 2 * self.fits_rational)):
            equations = self._joint(geometry, corners, phases, weight)
            covariance = self._inverse(equations)
            step = self._unfolded(geometry, equations, covariance @ equations.vector)
            geometry = geometry.moved(step)
            if step @ equations.vector < len(step) / 10:
                break
        return geometry, covariance

    def widened(self, geometry: Geometry, corners: Corners, phases: Phases) -> "Adjustment":
        """With the rational model, if one step of it would gain enough."""
        if self.fits_rational or not self.fits_lens:
            return self
        equations, wider = self._joint(geometry, corners, phases, 1.0), replace(self, fits_rational=True)
        gain = equations.vector @ (wider._inverse(equations) - self._inverse(equations)) @ equations.vector
        return wider if gain > RATIONAL_GAIN else self

    def cost(self, geometry: Geometry, corners: Corners) -> float:
        if geometry.lens[:2].min() <= 0 or (geometry.placed(geometry.board.corners_m)[..., 2] <= 0).any():
            return np.inf
        unusual = (
            lenses.expectations(geometry.lens, self.shape, self.may_fold)[0]
            if self.fits_lens
            else np.zeros(0)
        )
        return float(corners.costs(geometry).sum() + unusual @ unusual)

    def reposed(self, geometry: Geometry, corners: Corners) -> Geometry:
        """With each pose found afresh, if that is better: a distant board looks alike under two tilts."""
        poses = [lenses.pose_from(geometry.lens, geometry.board.corners_m, view) for view in corners.pixels]
        fresh = replace(geometry, poses=np.array(poses))
        better = corners.costs(fresh) < corners.costs(geometry)
        return replace(geometry, poses=np.where(better[:, None, None], fresh.poses, geometry.poses))

    def _joint(self, geometry: Geometry, corners: Corners, phases: Phases, weight: float) -> Quadratic:
        measured = phases.equations(geometry)
        equations = Quadratic(weight * measured.matrix, weight * measured.vector)
        equations += corners.equations(geometry) + self._prior(geometry)
        sizes = np.tile(phases.model.usual_sizes, len(geometry.phase_terms))
        terms = np.arange(PHASE_START, geometry.shared_count)
        equations.matrix[terms, terms] += sizes**-2
        equations.vector[terms] -= geometry.phase_terms.ravel() / sizes**2
        return equations

    def _unfolded(self, geometry: Geometry, equations: Quadratic, step: np.ndarray) -> np.ndarray:
        """The step, with the lens held back as far as keeps a ray for each pixel. The rest still moves."""
        for restraint in _RESTRAINTS if self.fits_lens else ():
            if lenses.is_one_to_one(geometry.lens + step[LENS], self.shape):
                break
            matrix = equations.matrix.copy()
            matrix[LENS, LENS] += restraint * np.diag(np.diag(matrix)[LENS])
            step = self._inverse(Quadratic(matrix, equations.vector)) @ equations.vector
        return step

    def _prior(self, geometry: Geometry) -> Quadratic:
        matrix, vector = np.zeros((geometry.count,) * 2), np.zeros(geometry.count)
        residuals, rows = lenses.expectations(geometry.lens, self.shape, self.may_fold)
        matrix[LENS, LENS], vector[LENS] = rows.T @ rows, residuals @ rows
        for index, value, usual in (
            (SCALE, geometry.scale - 1, _USUAL_SCALE_ERROR),
            (STANDOFF, geometry.standoff_m, _USUAL_STANDOFF_M),
        ):
            matrix[index, index], vector[index] = usual**-2, -value / usual**2
        return Quadratic(matrix, vector)

    def _inverse(self, equations: Quadratic, damping: float = 0.0) -> np.ndarray:
        """Over the free unknowns, and 0 for the others."""
        free = np.diag(equations.matrix) > 0
        free[LENS] &= self.fits_lens
        free[lenses.RATIONAL] &= self.fits_rational
        free[lenses.PRISM_AND_TILT] = False
        free[SCALE] &= self.fits_scale
        block, inverse = np.ix_(free, free), np.zeros_like(equations.matrix)
        sizes = np.sqrt(np.diag(equations.matrix)[free])
        units = np.outer(sizes, sizes)
        inverse[block] = (
            np.linalg.inv(equations.matrix[block] / units + (damping + 1e-13) * np.eye(len(sizes))) / units
        )
        return inverse
