"""One fit of the lens, the poses, the waveforms and the smooth offsets, to the corners and the samples.

Corners say little about the focal length, and nothing about the image beyond them. A plane's distances do: an
offset is the same in every view, while the error of a wrong ray grows with distance and tilt.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.adjustment import BundleAdjustment
from tofrecon.calibration._board.cells import PlaneCells
from tofrecon.calibration._board.geometry import SCALE, BoardGeometry
from tofrecon.calibration._board.phase_model import PhaseModel
from tofrecon.calibration._board.plane import PlaneViews
from tofrecon.calibration._board.reprojection import Corners
from tofrecon.calibration._weights import directions
from tofrecon.errors import DataWarning, InputError
from tofrecon.model import Sensor
from tofrecon.model._phasors import unit_phasor
from tofrecon.model.posterior import Evidence

# The Gauss-Newton steps on the pattern alone, after each growth of the plane, and on the final plane.
ROUNDS = 4, 2, 2, 2, 7
# The fall in χ² at which the steps stop. It is small, since the priors' variances converge slowly.
_CONVERGED_CHI2 = 0.2
# The factors on the square's size that the coarse search tries, 1% apart.
_SCALES = np.geomspace(1 / 3, 3, 221)
# The pixels of each pattern that the coarse search looks at.
_PIXELS_A_VIEW = 100
# The coherence is the length of the mean of exp(i × phase error). The first value leaves room for wiggling
# and a fixed pattern. Another scale than the stated one must be better by the second.
_LEAST_COHERENCE, _CLEARLY_BETTER = 0.6, 0.05
# Above the first relative error of the square's size, the fit is refused, since no printer scales so far. It
# warns above the second, which is a ruler's, if that is also this many standard errors.
_MOST_SCALE_ERROR, _LEAST_SCALE_ERROR, _SCALE_SIGMAS = 0.12, 0.003, 3.0
# A board has moved if its phase error is this many times the median, and more than wiggling explains.
_MOVED_TIMES, _MOVED_RAD = 5.0, 0.3


@dataclass(frozen=True, eq=False)
class JointFit:
    """The estimates, and the `covariance` of the geometry's unknowns followed by the phase model's."""

    planes: PlaneViews
    geometry: BoardGeometry
    phase_model: PhaseModel
    covariance: np.ndarray


def coarse_search(
    phasors: np.ndarray, sensor: Sensor, geometry: BoardGeometry, is_z: bool, suspects: str
) -> tuple[int, np.ndarray, np.ndarray]:
    """Find the steps' sign, the (F,) offsets, and the (V,) views whose distances contradict their pose.

    Phases that do not follow the poses, or only with another size of square, raise an `InputError` that names
    the `suspects`.
    """
    measured, distances = [], []
    for view, corners in enumerate(geometry.placed(_spread_over(geometry))):
        pixels = np.rint(lenses.project(geometry.lens, corners)[0]).astype(int)
        columns, rows = np.clip(pixels, 0, np.subtract(phasors.shape[:1:-1], 1)).T
        values = phasors[view][:, rows, columns]
        brightest = np.argsort(-np.abs(values).sum(axis=0))[:_PIXELS_A_VIEW]
        measured.append(directions(values[:, brightest]))
        distances.append((corners[:, 2] if is_z else np.linalg.norm(corners, axis=1))[brightest])
    units, travel = np.stack(measured, axis=1), np.multiply.outer(sensor.wavenumbers, distances)
    scales = np.outer((1, -1), _SCALES).ravel()
    sums = np.array([np.sum(units * unit_phasor(-scale * travel), axis=2) for scale in scales])
    coherence = np.abs(sums.sum(axis=2)) / np.maximum(np.count_nonzero(units, axis=(1, 2)), 1)
    overall, stated = coherence.mean(axis=1), np.abs(np.log(np.abs(scales))) < _MOST_SCALE_ERROR
    best, best_stated = np.argmax(overall), np.argmax(overall * stated)
    if coherence[best].min() > _LEAST_COHERENCE and overall[best] > overall[best_stated] + _CLEARLY_BETTER:
        raise _wrong_scale(geometry, abs(scales[best]), suspects)
    if coherence[best_stated].min() < _LEAST_COHERENCE:
        raise InputError(
            f"the measured phase does not follow the board's distance; check its size, {suspects}"
        )
    sign, by_view = int(np.sign(scales[best_stated])), sums[best_stated]
    residuals = np.abs(np.angle(by_view * by_view.sum(axis=1, keepdims=True).conj())).max(axis=0)
    offsets = sign * np.angle(np.sum(units * unit_phasor(-sign * travel), axis=(1, 2)))
    return sign, offsets, residuals > max(_MOVED_TIMES * np.median(residuals), _MOVED_RAD)


def fit_phases(
    planes: PlaneViews,
    geometry: BoardGeometry,
    phase_model: PhaseModel,
    corners: Corners,
    adjustment: BundleAdjustment,
    advance: Callable[[], None],
) -> JointFit:
    """Alternate between fitting the unknowns and growing the plane outwards from the pattern."""
    model_error, used = None, None
    for round_, steps in enumerate(ROUNDS):
        if round_:
            planes = planes.segmented(geometry, phase_model, growing=round_ < len(ROUNDS) - 1)
        cells = PlaneCells(planes, model_error)
        for _ in range(steps):
            data = cells.equations(geometry, phase_model, used)
            equations = data + _with_prior(adjustment.equations(geometry, corners), phase_model)
            step, covariance = adjustment.solve(geometry, equations)
            used = float(np.vdot(covariance, data.curvature))
            phase_model = phase_model.moved(step[geometry.count :], np.diag(covariance)[geometry.count :])
            geometry = geometry.moved(step)
            if step @ equations.pull < _CONVERGED_CHI2:
                break
        model_error = cells.model_error_m
        if 0 < round_ < len(ROUNDS) - 1:
            adjustment = adjustment.with_rational_model(equations)
        advance()
    return JointFit(planes, geometry, phase_model, covariance)


def check_scale(fit: JointFit, suspects: str) -> None:
    """Refuse or point out squares of another size than stated."""
    geometry = fit.geometry
    if abs(np.log(geometry.scale)) > _MOST_SCALE_ERROR:
        raise _wrong_scale(geometry, geometry.scale, suspects)
    if abs(geometry.scale - 1) > max(
        _SCALE_SIGMAS * np.sqrt(fit.covariance[SCALE, SCALE]), _LEAST_SCALE_ERROR
    ):
        warnings.warn(
            f"{_measured_size(geometry, geometry.scale)}, and that size is used; check the print with a "
            f"ruler, {suspects}, and that no other surface near the board reflects light onto it",
            DataWarning,
            stacklevel=4,
        )


def _with_prior(geometry: Evidence, phase_model: PhaseModel) -> Evidence:
    """Extend the geometry's normal equations by the phase model's unknowns, with their prior."""
    count, precisions = len(geometry.pull), 1 / phase_model.variances.ravel()
    matrix = np.diag(np.pad(precisions, (count, 0)))
    matrix[:count, :count] = geometry.curvature
    return Evidence(matrix, np.append(geometry.pull, -precisions * phase_model.values.ravel()))


def _spread_over(geometry: BoardGeometry) -> np.ndarray:
    """Points (P, 3) between the board's corners."""
    return np.random.default_rng(0).random((2 * _PIXELS_A_VIEW, 3)) * geometry.board.corners_m[-1]


def _measured_size(geometry: BoardGeometry, scale: float) -> str:
    side_mm = 1e3 * geometry.board.square_m
    return f"by the measured distances a square has {scale * side_mm:.1f} mm, not {side_mm:g} mm"


def _wrong_scale(geometry: BoardGeometry, scale: float, suspects: str) -> InputError:
    return InputError(
        f"{_measured_size(geometry, scale)}; check its size, {suspects}, and that some views are tilted"
    )
