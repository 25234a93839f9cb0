"""The errors that a board's calibration leaves, from the fit's covariance."""

import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.from_phases import JointFit
from tofrecon.calibration._board.geometry import LENS, SCALE
from tofrecon.calibration._board.phase import nodes
from tofrecon.calibration._harmonics import posterior_of
from tofrecon.calibration._report import ErrorBudget, FrequencyFit
from tofrecon.calibration._weights import directions, ratio
from tofrecon.model._phasors import turns
from tofrecon.model.distance_error import DistanceError
from tofrecon.model.posterior import Posterior

WALL_M = 2.0
_DISTANCES_M = np.linspace(0, 10, 201)
_PROBES = 6, 8


def error_budget(
    fit: JointFit, rays: np.ndarray, own_errors_rad: np.ndarray, seen_m: np.ndarray
) -> ErrorBudget:
    """Of a radial distance from all frequencies, as the RMS over the image. `seen_m` is the plane's range."""
    geometry, ranging = fit.geometry, fit.ranging
    rows, columns = ((np.indices(_PROBES).reshape(2, -1).T + 0.5) / _PROBES * ranging.shape).astype(int).T
    mix, offsets, rays = ranging.to_channels[0], ranging.offsets_rad()[:, rows, columns], rays[rows, columns]
    shape = len(_DISTANCES_M), len(rows)
    by_lens = np.multiply.outer(_DISTANCES_M, _cosine_slopes(geometry.lens, rays)) * ranging.is_z
    slopes = [
        by_lens,
        np.broadcast_to(pattern := ranging.pattern_basis(rows, columns), (shape[0], *pattern.shape)),
    ]
    for share, wavenumber, offset, response in zip(
        mix, ranging.sensor.wavenumbers, offsets, ranging.responses, strict=True
    ):
        node = nodes(np.add.outer(wavenumber * _DISTANCES_M, offset))
        slopes += [
            np.full((*shape, 1), share),
            share * (response.log_slopes.imag / response.slope[:, None])[node],
        ]
    ranged = np.append(ranging.places("trend", "knots")[0], ranging.places("offset", "harmonics"))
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

    # What stray light adds to all views alike has become part of the offset. It is hardly less than what
    # it adds to one part of the board and not to another, or to one view and not to the next.
    stray = np.linalg.norm([ranging.size_m(part) for part in ("bend", "shift", "wander")])
    # Beyond the distances that were seen, the error's random walk goes on.
    unseen_m = np.abs(_DISTANCES_M - np.clip(_DISTANCES_M, *seen_m))
    stray = np.hypot(stray, np.pi * ranging.size_m("wander") * np.sqrt(unseen_m / (2 * np.ptp(seen_m))))
    total = np.sqrt(spread(np.ones(len(unknowns))) ** 2 + stray**2 + (mix @ own_errors_rad) ** 2)
    waveform = spread(np.isin(unknowns, geometry.count + ranging.places("harmonics")))
    return ErrorBudget(
        *(
            DistanceError(_DISTANCES_M, part)
            for part in (total, explained_by(0), explained_by(SCALE), waveform)
        )
    )


def effects_posterior(fit: JointFit) -> Posterior:
    """The fit's evidence on the global offsets and the harmonics, with all other unknowns integrated out."""
    ranging = fit.ranging
    places = fit.geometry.count + ranging.places("offset", "harmonics").ravel()
    counts = [len(g.harmonics) for g in ranging.waveforms]
    return posterior_of(ranging.sensor, fit.covariance[np.ix_(places, places)], counts)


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
    ranging, counts = fit.ranging, fit.planes.seen.sum(axis=0)
    basis = ranging.pattern_basis(*(fit.planes.stride * np.indices(counts.shape).reshape(2, -1)))
    basis -= np.average(basis, axis=0, weights=counts.ravel())
    places = fit.geometry.count + ranging.places("trend", "knots")
    by_channel = fit.covariance[places[..., None, None], places]
    covariances = np.einsum("fc,cidj,fd->fij", ranging.to_phases, by_channel, ranging.to_phases)
    variances = np.maximum(np.sum(basis @ covariances * basis, axis=-1), 0)
    return _at_pixels(fit, np.sqrt(variances).reshape(-1, *counts.shape))


def _at_pixels(fit: JointFit, on_lattice: np.ndarray) -> np.ndarray:
    (height, width), stride = fit.ranging.shape, fit.planes.stride
    return on_lattice.repeat(stride, -2).repeat(stride, -1)[..., :height, :width]


def frequency_reports(fit: JointFit, sign: int, offset_errors_m: np.ndarray) -> tuple[FrequencyFit, ...]:
    """With a point for each view. `sign` is that of the true steps against the stated ones."""
    planes, geometry, ranging = fit.planes, fit.geometry, fit.ranging
    wavenumbers, rays = ranging.sensor.wavenumbers, planes.rays(geometry)
    distances, before = [], []
    for view, phasors in enumerate(planes.phasors.reshape(*planes.phasors.shape[:2], -1)):
        distance, x, y = geometry.plane(view, rays)
        on = geometry.board.beyond(x, y) < 0
        travel = np.outer(wavenumbers, distance[on] * (rays[on, 2] if ranging.is_z else 1))
        measured = phasors[:, on] if sign > 0 else phasors[:, on].conj()
        distances.append(np.linalg.norm(geometry.centres_m[view]))
        before.append(np.angle(directions(measured * turns(-travel)).sum(axis=1)))
    left = np.diag(fit.covariance)[geometry.count :].reshape(ranging.values.shape) / ranging.variances
    # A view's shift without its prior is what the other views miss its distance by.
    after = ranging.to_phases @ ratio(ranging["shift"], 1 - left[:, ranging.parts["shift"]])
    is_open = (left[:, ranging.parts["harmonics"]] > 0.1).reshape(len(left), -1, 2).any(axis=2)
    after += ranging.to_phases @ ranging["wander"] @ ranging.wander_basis.T
    order = np.argsort(distances)
    return tuple(
        FrequencyFit(
            1 + is_open.shape[1],
            tuple(int(n) + 2 for n in np.flatnonzero(is_open[index, : len(ranging.sensor.phase_steps_rad)])),
            np.array(distances)[order],
            np.array(before)[order, index] / wavenumber,
            after[index, order] / wavenumber,
            float(np.sqrt(np.nanmean(offset_errors_m[index] ** 2))),
        )
        for index, wavenumber in enumerate(wavenumbers)
    )


def _cosine_slopes(lens: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """(P, SIZE): the relative change of Z over the radial distance."""
    return lenses.ray_slopes(lens, rays)[:, 2] / rays[:, 2:]
