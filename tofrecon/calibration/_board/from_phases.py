"""The lens and the poses, refined by the measured distances.

Corners say little about the focal length, and nothing about the image beyond them. A plane's distances do: an
offset is the same in every view, while the error of a wrong ray grows with distance and tilt.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.adjustment import Adjustment
from tofrecon.calibration._board.evidence import Corners, Phases
from tofrecon.calibration._board.geometry import SCALE, Geometry
from tofrecon.calibration._board.plane import Planes
from tofrecon.calibration._board.selection import Selection
from tofrecon.calibration._curve import directions
from tofrecon.errors import DataWarning, InputError
from tofrecon.model import Sensor

GROWTH_ROUNDS = 3
_SCALES = np.geomspace(1 / 3, 3, 221)
_PIXELS_A_VIEW, _FEWEST_PIXELS = 200, 100
# Of the phase errors, whose directions agree this well at least; the waveform and the offsets cost a little.
_LEAST_COHERENCE, _CLEARLY_BETTER = 0.6, 0.05
_MOST_SCALE_ERROR, _LEAST_SCALE_ERROR, _SCALE_SIGMAS = 0.12, 0.003, 3.0
# What the corners' χ² may rise by, for each unknown, before the phases are taken to be biased.
_MOST_STRAIN = 3.0
_WEIGHTS = 1.0, 0.1, 0.01, 0.001
_VIEW_STRAIN_TIMES, _VIEW_STRAIN_PX, _VIEW_STRAIN_RAD = 4.0, 0.25, 0.05


def step_sign(phasors: np.ndarray, sensor: Sensor, geometry: Geometry) -> int:
    """The sign under which the phases follow the poses. Refuses phases that do so only at another scale."""
    rays, rng = lenses.camera_of(geometry.lens).rays(phasors.shape).reshape(-1, 3), np.random.default_rng(0)
    measured, distances = [], []
    for view, images in enumerate(phasors.reshape(*phasors.shape[:2], -1)):
        distance, beyond = geometry.plane(view, rays)
        pixels = rng.permutation(np.flatnonzero(beyond < 0))[: 2 * _PIXELS_A_VIEW]
        pixels = pixels[np.argsort(-np.abs(images[:, pixels]).sum(axis=0))[: len(pixels) // 2]]
        measured.append(directions(images[:, pixels]))
        distances.append(distance[pixels])
    units, travel = np.hstack(measured), np.multiply.outer(sensor.wavenumbers, np.hstack(distances))
    scales = np.outer((1, -1), _SCALES).ravel()
    coherence = np.array([np.abs(np.mean(units * np.exp(-1j * scale * travel), axis=1)) for scale in scales])
    overall, stated = coherence.mean(axis=1), np.abs(np.log(np.abs(scales))) < _MOST_SCALE_ERROR
    best, best_stated = np.argmax(overall), np.argmax(overall * stated)
    if coherence[best].min() > _LEAST_COHERENCE and overall[best] > overall[best_stated] + _CLEARLY_BETTER:
        raise _wrong_scale(geometry, abs(scales[best]))
    if coherence[best_stated].min() < _LEAST_COHERENCE:
        frequency = sensor.frequencies_hz[np.argmin(coherence[best_stated])]
        raise InputError(
            f"at {frequency / 1e6:g} MHz the phase does not follow the board's distance; check the squares' "
            "size, the frequencies and their order, the encoding, and the order of the phase steps"
        )
    return int(np.sign(scales[best_stated]))


def fit_phases(
    planes: Planes,
    geometry: Geometry,
    corners: Corners,
    adjustment: Adjustment,
    selection: Selection,
    advance: Callable[[], None],
) -> tuple[Planes, Geometry, Corners, np.ndarray]:
    """The plane and the geometry in turns, from the pattern outwards. The last result is the covariance."""
    alone = geometry = replace(
        geometry, phase_terms=np.zeros((len(planes.offsets), len(planes.model.usual_sizes)))
    )
    phases = planes.sample(geometry)
    geometry = adjustment.to_both(geometry, corners, phases)[0]
    strained = _strained(alone, geometry, corners, phases)
    kept = selection.drop(strained, "the measured distances disagree with the pose; it may have moved")
    selection.require_enough()
    planes, corners = planes.views(kept), corners.views(kept)
    geometry, alone = geometry.views(kept), alone.views(kept)

    for _ in range(GROWTH_ROUNDS):
        planes = planes.renewed(geometry, growing=True)
        phases = planes.sample(geometry)
        geometry = adjustment.to_both(geometry, corners, phases)[0]
        adjustment = adjustment.widened(geometry, corners, phases)
        advance()
    planes = planes.renewed(geometry, growing=False).without_dark()
    kept = selection.drop(planes.seen.sum(axis=(1, 2)) < _FEWEST_PIXELS, "the board is too dark to measure")
    selection.require_enough("lengthen the exposure, or come nearer")
    planes, corners = planes.views(kept), corners.views(kept)
    geometry, alone = geometry.views(kept), alone.views(kept)
    phases = planes.sample(geometry)
    geometry, covariance = adjustment.to_both(geometry, corners, phases)
    if abs(np.log(geometry.scale)) > _MOST_SCALE_ERROR:
        raise _wrong_scale(geometry, geometry.scale)
    if abs(geometry.scale - 1) < max(_SCALE_SIGMAS * np.sqrt(covariance[SCALE, SCALE]), _LEAST_SCALE_ERROR):
        geometry, adjustment = replace(geometry, scale=1.0), replace(adjustment, fits_scale=False)
    else:
        warnings.warn(
            f"{_measured_size(geometry, geometry.scale)}, and that size is used; check the print with a "
            "ruler, the frequencies, and that no other surface near the board reflects light onto it",
            DataWarning,
            stacklevel=4,
        )
    allowed = corners.costs(alone).sum() + _MOST_STRAIN * geometry.count
    for weight in _WEIGHTS:
        geometry, covariance = adjustment.to_both(geometry, corners, phases, weight)
        if corners.costs(geometry).sum() < allowed:
            break
    return planes, geometry, corners, covariance


def _strained(alone: Geometry, joint: Geometry, corners: Corners, phases: Phases) -> np.ndarray:
    """(V,): where corners and phases contradict each other, so that one of them gave way in the joint fit."""
    before, after = (np.median(corners.misses_px(geometry), axis=1) for geometry in (alone, joint))
    misses = phases.view_misses(joint)
    return (
        after > np.maximum(_VIEW_STRAIN_TIMES * np.maximum(before, np.median(after)), _VIEW_STRAIN_PX)
    ) | (misses > max(_VIEW_STRAIN_TIMES * np.median(misses), _VIEW_STRAIN_RAD))


def _measured_size(geometry: Geometry, scale: float) -> str:
    side_mm = 1e3 * geometry.board.square_m
    return f"by the measured distances a square has {scale * side_mm:.1f} mm, not {side_mm:g} mm"


def _wrong_scale(geometry: Geometry, scale: float) -> InputError:
    return InputError(
        f"{_measured_size(geometry, scale)}; check its size, the frequencies, the order of the "
        "phase steps, and that some views are tilted by about 30°"
    )
