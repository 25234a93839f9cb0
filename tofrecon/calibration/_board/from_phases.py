"""One fit of the lens, the poses, the waveforms and the smooth offsets, to the corners and the samples.

Corners say little about the focal length, and nothing about the image beyond them. A plane's distances do: an
offset is the same in every view, while the error of a wrong ray grows with distance and tilt.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.adjustment import Adjustment
from tofrecon.calibration._board.cells import Cells
from tofrecon.calibration._board.evidence import Corners
from tofrecon.calibration._board.geometry import SCALE, Geometry
from tofrecon.calibration._board.plane import Planes
from tofrecon.calibration._board.ranging import Ranging
from tofrecon.calibration._weights import directions
from tofrecon.errors import DataWarning, InputError
from tofrecon.model import Sensor
from tofrecon.model._phasors import turns
from tofrecon.model.posterior import Evidence

# The Gauss-Newton steps on the pattern alone, after each growth of the plane, and on the final plane.
ROUNDS = 4, 2, 2, 2, 7
# The fall in χ² at which they stop. It is small, since the learnt sizes settle more slowly than the rest.
_SETTLED = 0.2
_SCALES = np.geomspace(1 / 3, 3, 221)
_PIXELS_A_VIEW = 100
# Of the phase errors, whose directions agree this well at least; the waveform and the offsets cost a little.
_LEAST_COHERENCE, _CLEARLY_BETTER = 0.6, 0.05
_MOST_SCALE_ERROR, _LEAST_SCALE_ERROR, _SCALE_SIGMAS = 0.12, 0.003, 3.0
# A view has moved if its phase misses by this many times the usual, and by more than a waveform would.
_MOVED_TIMES, _MOVED_RAD = 5.0, 0.3


@dataclass(frozen=True, eq=False)
class JointFit:
    """The estimates, and the `covariance` of the geometry's unknowns followed by the ranging's."""

    planes: Planes
    geometry: Geometry
    ranging: Ranging
    covariance: np.ndarray


def first_look(
    phasors: np.ndarray, sensor: Sensor, geometry: Geometry, is_z: bool, suspects: str
) -> tuple[int, np.ndarray, np.ndarray]:
    """The steps' sign, the (F,) offsets, and the (V,) views whose distances contradict their pose.

    It refuses phases that do not follow the poses, or only at another scale, and names the `suspects`.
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
    sums = np.array([np.sum(units * turns(-scale * travel), axis=2) for scale in scales])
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
    misses = np.abs(np.angle(by_view * by_view.sum(axis=1, keepdims=True).conj())).max(axis=0)
    offsets = sign * np.angle(np.sum(units * turns(-sign * travel), axis=(1, 2)))
    return sign, offsets, misses > max(_MOVED_TIMES * np.median(misses), _MOVED_RAD)


def fit_phases(
    planes: Planes,
    geometry: Geometry,
    ranging: Ranging,
    corners: Corners,
    adjustment: Adjustment,
    advance: Callable[[], None],
) -> JointFit:
    """The plane and the unknowns in turns, from the pattern outwards."""
    roughness, used = None, None
    for round_, steps in enumerate(ROUNDS):
        if round_:
            planes = planes.renewed(geometry, ranging, growing=round_ < len(ROUNDS) - 1)
        cells = Cells(planes, roughness)
        for _ in range(steps):
            data = cells.equations(geometry, ranging, used)
            equations = data + _beside(adjustment.equations(geometry, corners), ranging)
            step, covariance = adjustment.solve(geometry, equations)
            used = float(np.vdot(covariance, data.curvature))
            ranging = ranging.moved(step[geometry.count :], np.diag(covariance)[geometry.count :])
            geometry = geometry.moved(step)
            if step @ equations.pull < _SETTLED:
                break
        roughness = cells.roughness_m
        if 0 < round_ < len(ROUNDS) - 1:
            adjustment = adjustment.widened(equations)
        advance()
    return JointFit(planes, geometry, ranging, covariance)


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


def _beside(geometry: Evidence, ranging: Ranging) -> Evidence:
    """The geometry's equations, followed by the ranging's prior."""
    count, precisions = len(geometry.pull), 1 / ranging.variances.ravel()
    matrix = np.diag(np.pad(precisions, (count, 0)))
    matrix[:count, :count] = geometry.curvature
    return Evidence(matrix, np.append(geometry.pull, -precisions * ranging.values.ravel()))


def _spread_over(geometry: Geometry) -> np.ndarray:
    """Points (P, 3) between the board's corners."""
    return np.random.default_rng(0).random((2 * _PIXELS_A_VIEW, 3)) * geometry.board.corners_m[-1]


def _measured_size(geometry: Geometry, scale: float) -> str:
    side_mm = 1e3 * geometry.board.square_m
    return f"by the measured distances a square has {scale * side_mm:.1f} mm, not {side_mm:g} mm"


def _wrong_scale(geometry: Geometry, scale: float, suspects: str) -> InputError:
    return InputError(
        f"{_measured_size(geometry, scale)}; check its size, {suspects}, and that some views are tilted"
    )
