"""The errors that a board's calibration leaves, from the fit's covariance."""

import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.from_phases import JointFit
from tofrecon.calibration._board.geometry import LENS, SCALE
from tofrecon.calibration._board.wiggling import nodes
from tofrecon.calibration._harmonics import posterior_of
from tofrecon.calibration._report import ErrorBudget, FrequencyFit
from tofrecon.calibration._weights import directions, ratio
from tofrecon.model._phasors import unit_phasor
from tofrecon.model.distance_error import DistanceError
from tofrecon.model.posterior import Posterior

# The distance of the wall at which the lens's error is stated.
WALL_M = 2.0
# The distances at which the error is tabulated, and the rows and columns of pixels that it is averaged over.
_DISTANCES_M, _PROBES = np.linspace(0, 10, 201), (6, 8)


def error_budget(
    fit: JointFit, rays: np.ndarray, own_errors_rad: np.ndarray, seen_m: np.ndarray
) -> ErrorBudget:
    """Propagate the covariance to a radial distance from all frequencies, as the RMS over the image.

    Args:
        own_errors_rad: (F,), the RMS standard error of the pixels' own offsets.
        seen_m: the nearest and the farthest distance of the plane.
    """
    geometry, phase_model = fit.geometry, fit.phase_model
    rows, columns = ((np.indices(_PROBES).reshape(2, -1).T + 0.5) / _PROBES * phase_model.shape).astype(int).T
    mix, offsets, rays = (
        phase_model.to_channels[0],
        phase_model.offsets_rad()[:, rows, columns],
        rays[rows, columns],
    )
    shape = len(_DISTANCES_M), len(rows)
    by_lens = np.multiply.outer(_DISTANCES_M, _cosine_slopes(geometry.lens, rays)) * phase_model.is_z
    slopes = [
        by_lens,
        np.broadcast_to(pattern := phase_model.pattern_basis(rows, columns), (shape[0], *pattern.shape)),
    ]
    for share, wavenumber, offset, wiggling in zip(
        mix, phase_model.sensor.wavenumbers, offsets, phase_model.wiggling, strict=True
    ):
        node = nodes(np.add.outer(wavenumber * _DISTANCES_M, offset))
        slopes += [
            np.full((*shape, 1), share),
            share * (wiggling.log_slopes.imag / wiggling.slope[:, None])[node],
        ]
    ranged = np.append(phase_model.places("trend", "knots")[0], phase_model.places("offset", "harmonics"))
    unknowns, by_unknown = np.r_[LENS, geometry.count + ranged], np.concatenate(slopes, axis=-1)
    covariance = fit.covariance[np.ix_(unknowns, unknowns)]

    def spread(chosen: np.ndarray) -> np.ndarray:
        rows = by_unknown * chosen
        return np.sqrt(np.maximum(np.sum(rows @ covariance * rows, axis=-1).mean(axis=1), 0))

    def explained_by(unknown: int) -> np.ndarray:
        moves = ratio(
            by_unknown @ fit.covariance[unknowns, unknown], np.sqrt(fit.covariance[unknown, unknown])
        )
        return np.sqrt(np.mean(moves**2, axis=1))

    # The stray light that all views share has become part of the offset, where no residual shows it. It is
    # taken to be as large as the stray light that varies across the board and between the views.
    stray = np.linalg.norm([phase_model.size_m(part) for part in ("bend", "shift", "walk")])
    # Beyond the distances that were seen, the error's random walk goes on.
    unseen_m = np.abs(_DISTANCES_M - np.clip(_DISTANCES_M, *seen_m))
    stray = np.hypot(stray, np.pi * phase_model.size_m("walk") * np.sqrt(unseen_m / (2 * np.ptp(seen_m))))
    total = np.sqrt(spread(np.ones(len(unknowns))) ** 2 + stray**2 + (mix @ own_errors_rad) ** 2)
    waveform = spread(np.isin(unknowns, geometry.count + phase_model.places("harmonics")))
    return ErrorBudget(
        *(
            DistanceError(_DISTANCES_M, part)
            for part in (total, explained_by(0), explained_by(SCALE), waveform)
        )
    )


def effects_posterior(fit: JointFit) -> Posterior:
    """The fit's evidence on the global offsets and the harmonics, with all other unknowns integrated out."""
    phase_model = fit.phase_model
    places = fit.geometry.count + phase_model.places("offset", "harmonics").ravel()
    counts = [len(g.harmonics) for g in phase_model.waveforms]
    return posterior_of(phase_model.sensor, fit.covariance[np.ix_(places, places)], counts)


def z_errors(fit: JointFit, rays: np.ndarray) -> np.ndarray:
    """(H, W): the standard error that the lens leaves between the radial distance and the Z of a wall."""
    covariance, stride = fit.covariance[LENS, LENS], fit.planes.stride
    coarse = rays[::stride, ::stride]
    slopes = _cosine_slopes(fit.geometry.lens, coarse.reshape(-1, 3))
    errors = WALL_M * np.sqrt(np.maximum(np.sum(slopes @ covariance * slopes, axis=-1), 0))
    return _at_pixels(fit, errors.reshape(coarse.shape[:2]))


def pattern_errors(fit: JointFit) -> np.ndarray:
    """(F, H, W): the standard error of the offsets' smooth pattern, in radians.

    It is taken against the mean over the views of the plane, whose own error belongs to the global offset.
    """
    phase_model, counts = fit.phase_model, fit.planes.seen.sum(axis=0)
    basis = phase_model.pattern_basis(*(fit.planes.stride * np.indices(counts.shape).reshape(2, -1)))
    basis -= np.average(basis, axis=0, weights=counts.ravel())
    places = fit.geometry.count + phase_model.places("trend", "knots")
    by_channel = fit.covariance[places[..., None, None], places]
    covariances = np.einsum("fc,cidj,fd->fij", phase_model.to_phases, by_channel, phase_model.to_phases)
    variances = np.maximum(np.sum(basis @ covariances * basis, axis=-1), 0)
    return _at_pixels(fit, np.sqrt(variances).reshape(-1, *counts.shape))


def _at_pixels(fit: JointFit, on_lattice: np.ndarray) -> np.ndarray:
    """Enlarge images from the lattice of `PlaneViews` to all pixels."""
    (height, width), stride = fit.phase_model.shape, fit.planes.stride
    return on_lattice.repeat(stride, -2).repeat(stride, -1)[..., :height, :width]


def frequency_reports(fit: JointFit, sign: int, offset_errors_m: np.ndarray) -> tuple[FrequencyFit, ...]:
    """Each frequency's report, with a point for each view. `sign` is −1 if the steps were reversed."""
    planes, geometry, phase_model = fit.planes, fit.geometry, fit.phase_model
    wavenumbers, rays = phase_model.sensor.wavenumbers, planes.rays(geometry)
    distances, before = [], []
    for view, phasors in enumerate(planes.phasors.reshape(*planes.phasors.shape[:2], -1)):
        distance, x, y = geometry.plane(view, rays)
        on = geometry.board.beyond(x, y) < 0
        travel = np.outer(wavenumbers, distance[on] * (rays[on, 2] if phase_model.is_z else 1))
        measured = phasors[:, on] if sign > 0 else phasors[:, on].conj()
        distances.append(np.linalg.norm(geometry.centres_m[view]))
        before.append(np.angle(directions(measured * unit_phasor(-travel)).sum(axis=1)))
    left = np.diag(fit.covariance)[geometry.count :].reshape(phase_model.values.shape) / phase_model.variances
    # A view's shift without its prior is what the other views miss its distance by.
    after = phase_model.to_phases @ ratio(phase_model["shift"], 1 - left[:, phase_model.parts["shift"]])
    is_open = (left[:, phase_model.parts["harmonics"]] > 0.1).reshape(len(left), -1, 2).any(axis=2)
    after += phase_model.to_phases @ phase_model["walk"] @ phase_model.walk_basis.T
    order = np.argsort(distances)
    return tuple(
        FrequencyFit(
            1 + is_open.shape[1],
            tuple(
                int(n) + 2 for n in np.flatnonzero(is_open[index, : len(phase_model.sensor.phase_steps_rad)])
            ),
            np.array(distances)[order],
            np.array(before)[order, index] / wavenumber,
            after[index, order] / wavenumber,
            float(np.sqrt(np.nanmean(offset_errors_m[index] ** 2))),
        )
        for index, wavenumber in enumerate(wavenumbers)
    )


def _cosine_slopes(lens: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """(P, SIZE): the derivatives of log(Z / radial distance) by the lens."""
    return lenses.ray_slopes(lens, rays)[:, 2] / rays[:, 2:]
