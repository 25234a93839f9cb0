"""From the frames to the calibration: corners, poses, true distances, and then the fit of a sweep."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tofrecon.calibration import _fit as sweeps
from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.advice import check_variety, poses_to_add
from tofrecon.calibration._board.from_corners import fit_corners
from tofrecon.calibration._board.from_phases import GROWTH_ROUNDS, fit_phases, step_sign
from tofrecon.calibration._board.geometry import LENS, Geometry
from tofrecon.calibration._board.offsets import completed_offsets
from tofrecon.calibration._board.phase import PhaseModel
from tofrecon.calibration._board.plane import Planes
from tofrecon.calibration._board.selection import find_views, picture, some_frames
from tofrecon.calibration._board.source import MARGIN, fit_source
from tofrecon.calibration._board.views import dead_pixels, phasors_of
from tofrecon.calibration._coverage import relative_gaps
from tofrecon.calibration._report import BoardFit
from tofrecon.calibration._sweep import Sweep
from tofrecon.errors import DataWarning
from tofrecon.model import Camera, Capture, NoiseModel, Sensor
from tofrecon.model.checkerboard import Checkerboard

_FRAMES_FOR_DEAD_PIXELS = 24
_OBSERVATIONS = 120_000
_SNR_FOR_LONG_SERIES = 8.0
_WALL_M, _POOR_LENS_M = 2.0, 0.005


def fit_board(
    capture: Capture,
    board: Checkerboard,
    camera: Camera | None,
    max_harmonics: int,
    progress: Callable[[int, int], None],
) -> BoardFit:
    stated, count = capture.sensor, capture.frame_count
    later_steps = GROWTH_ROUNDS + 2 * len(stated.frequencies_hz) + 1
    # Finding the board takes about as long as all the rest.
    total, done = 2 * count * later_steps, iter(range(1, later_steps + 1))

    def advance() -> None:
        progress(count * (later_steps + next(done)), total)

    spread = np.unique(np.linspace(0, count - 1, _FRAMES_FOR_DEAD_PIXELS).astype(int))
    dead = dead_pixels(phasors_of(some_frames(capture, spread)))
    selection, found = find_views(capture, board, dead, lambda frames: progress(frames * later_steps, total))
    pictures = [picture(capture, frame, dead) for frame in selection.frames]
    geometry, corners, adjustment = fit_corners(pictures, found, board, camera, selection)
    check_variety(geometry)

    views = selection.of(capture)
    sign = step_sign(phasors_of(views), stated, geometry)
    sensor = Sensor(stated.frequencies_hz, sign * stated.phase_steps_rad)
    model = PhaseModel(sensor, Sweep(views, np.zeros(0), np.arange(views.frame_count)).warmth())
    planes = Planes.on_pattern(model, phasors_of(replace(views, sensor=sensor)) * ~dead, geometry)
    planes, geometry, corners, covariance = fit_phases(
        planes, geometry, corners, adjustment, selection, advance
    )

    camera = camera or lenses.camera_of(geometry.lens)
    rays = camera.rays(capture.shape)
    sweep = _as_sweep(replace(selection.of(capture), camera=camera), geometry, planes.seen, rays)
    pixels = _pixel_pairs(planes.seen)
    distances = sweep.distances_m(pixels)
    distances = distances[np.isfinite(distances)]
    # Cross-validation sees neither what a long series does across a gap, nor that it fits deep noise.
    has_gap = relative_gaps(sensor, distances) > 1
    is_dim = np.median(planes.snr().swapaxes(0, 1)[:, planes.seen], axis=1) < _SNR_FOR_LONG_SERIES
    most = np.where(has_gap | is_dim, min(max_harmonics, len(sensor.phase_steps_rad) + 1), max_harmonics)
    fits = sweeps.fit_waveforms(sweep, pixels, sensor, most, advance)
    noise, offsets, variances = sweeps.fit_pixels(sweep, fits, sensor, advance)
    scatter = _phasor_variances(sweep.capture, noise, planes)
    offsets, offset_errors = completed_offsets(offsets, variances, planes.straightened(geometry), scatter)
    calibration = sweeps.assemble(sweep, fits, replace(sensor, phase_offset_rad=offsets), sign, dead, noise)
    source = fit_source(sweep, calibration.sensor, geometry, rays)
    advance()

    fit = BoardFit(
        replace(calibration, source=source),
        sweeps.report(sweep, pixels, fits, noise, offset_errors),
        skipped_frames=tuple(sorted(selection.dropped)),
        dropped=selection.dropped,
        advice=tuple(poses_to_add(geometry, planes.seen, sensor, distances)),
        poses=geometry.poses * [1, 1, 1, geometry.scale],
        corners_px=corners.pixels,
        corner_error_px=float(np.sqrt(np.mean(corners.misses_px(geometry) ** 2))),
        on_plane=planes.seen,
        square_m=geometry.scale * board.square_m,
        z_error_m=_z_error(geometry.lens, covariance[LENS, LENS], rays),
    )
    _warn_if_poor(fit, bool(has_gap.any()), distances)
    _warn_if_overruled(capture.camera, rays)
    return fit


def _as_sweep(views: Capture, geometry: Geometry, seen: np.ndarray, rays: np.ndarray) -> Sweep:
    distances, shading = np.zeros((2, *seen.shape))
    for view, normal in enumerate(geometry.normals):
        distance, beyond = geometry.plane(view, rays)
        distances[view] = np.where(seen[view], distance, np.nan)
        shading[view] = np.where(seen[view] & (beyond > MARGIN), rays @ normal / distance**2, 0)
    return Sweep(
        views, distances.reshape(len(seen), -1), np.arange(len(seen)), shading.reshape(len(seen), -1)
    )


def _phasor_variances(views: Capture, noise: NoiseModel | None, planes: Planes) -> np.ndarray:
    """Of a component, which has 2 / N of a sample's."""
    if noise is None:
        return planes.noise[..., None, None] ** 2
    levels = np.nan_to_num(views.samples.mean(axis=2, dtype=np.float32), posinf=0, neginf=0)
    return 2 / views.samples.shape[2] * noise.variance(levels)


def _pixel_pairs(seen: np.ndarray) -> np.ndarray:
    """Neighbours, as `choose_pixels` gives them: equally many from each view, where other views were too."""
    flat, rng = seen.reshape(len(seen), -1), np.random.default_rng(0)
    both = flat[:, :-1:2] & flat[:, 1::2]
    shared = np.minimum(both.sum(axis=0), 3)
    wanted = _OBSERVATIONS // (2 * len(seen) ** 2) + 1
    chosen = [rng.permutation(np.flatnonzero(row & (shared == shared[row].max())))[:wanted] for row in both]
    return (2 * np.unique(np.concatenate(chosen))[:, None] + [0, 1]).ravel()


def _z_error(lens: np.ndarray, covariance: np.ndarray, rays: np.ndarray) -> np.ndarray:
    if not covariance.any():
        return np.zeros(rays.shape[:2])
    slopes = np.array([lenses.ray_slopes(lens, row)[:, 2] for row in rays])
    return _WALL_M / rays[..., 2] * np.sqrt(np.maximum(np.sum(slopes @ covariance * slopes, axis=-1), 0))


def _warn_if_poor(fit: BoardFit, has_gap: bool, distances_m: np.ndarray) -> None:
    problems = []
    if np.isnan(fit.z_error_m).any():
        problems.append("the lens has no rays for the image's corners")
    elif (error := np.sqrt(np.mean(fit.z_error_m**2))) > _POOR_LENS_M:
        problems.append(f"the lens leaves Z uncertain by {1e3 * error:.0f} mm at {_WALL_M:g} m")
    if has_gap:
        near, far = np.percentile(distances_m, (0.5, 99.5))
        problems.append(f"distances from {near:.1f} to {far:.1f} m show only part of the waveform")
    if problems:
        remedy = "; ".join(fit.advice) or "nearer to the camera, or with more light"
        warnings.warn(f"{', and '.join(problems)}; add views {remedy}", DataWarning, stacklevel=4)


def _warn_if_overruled(stated: Camera | None, rays: np.ndarray) -> None:
    """A capture's own lens goes before a calibration's."""
    if stated is not None:
        error = np.sqrt(np.nanmean((_WALL_M * (stated.rays(rays.shape[:2])[..., 2] / rays[..., 2] - 1)) ** 2))
        if error > _POOR_LENS_M:
            warnings.warn(
                f"the lens that the frames state misses Z by {1e3 * error:.0f} mm RMS at {_WALL_M:g} m, and "
                "captures that state it keep it; import them without it, or with this calibration as --lens",
                DataWarning,
                stacklevel=4,
            )
