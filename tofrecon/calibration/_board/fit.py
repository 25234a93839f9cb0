"""From the frames to the calibration: corners, poses, one fit of all that is smooth, and then each pixel."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.advice import check_variety, poses_to_add
from tofrecon.calibration._board.errors import (
    WALL_M,
    effects_posterior,
    error_budget,
    frequency_reports,
    pattern_errors,
    z_errors,
)
from tofrecon.calibration._board.from_corners import fit_corners
from tofrecon.calibration._board.from_phases import ROUNDS, JointFit, check_scale, coarse_search, fit_phases
from tofrecon.calibration._board.noise import view_noise
from tofrecon.calibration._board.phase_model import PhaseModel
from tofrecon.calibration._board.pixels import pixel_offsets
from tofrecon.calibration._board.plane import PlaneViews, lattice_stride
from tofrecon.calibration._board.selection import find_views
from tofrecon.calibration._board.source import fit_source
from tofrecon.calibration._board.views import dead_pixels, phasors_of, sensor_of
from tofrecon.calibration._board.wiggling import null_space_axes
from tofrecon.calibration._coverage import relative_gaps
from tofrecon.calibration._precision import measure_precision
from tofrecon.calibration._report import BoardFit, pixel_errors, with_pixels
from tofrecon.calibration._sweep import Sweep
from tofrecon.errors import DataWarning
from tofrecon.model import Calibration, Camera, Capture, Sensor
from tofrecon.model.checkerboard import Checkerboard
from tofrecon.model.effects import Grid, Harmonics

# More frames than these only cost time in the search for dead pixels.
_FRAMES_FOR_DEAD_PIXELS = 16
# A view needs this many lit pixels of the lattice on its pattern, to fit a plane and estimate its noise.
_FEWEST_PIXELS = 12
# An error in Z above this, at `WALL_M`, gives a warning. It is several times what good views leave.
_POOR_LENS_M = 0.005


def fit_board(
    capture: Capture,
    board: Checkerboard,
    camera: Camera | None,
    max_harmonics: int,
    progress: Callable[[int, int], None],
) -> BoardFit:
    """Do the work of `calibrate_from_board`, whose docstring lists the stages."""
    count, image, stated = capture.frame_count, capture.depth_image, sensor_of(capture)
    is_z = image is not None and image.is_z
    suspects = (
        "the depth's unit" if image else "the frequencies and their order, the order of the phase steps"
    )
    # Each later stage takes about as long as finding the board in half of the frames.
    stage, done = count // 2 + 1, 0
    total = count + stage * (len(ROUNDS) + 3)

    def advance(steps: int = stage) -> None:
        nonlocal done
        progress(done := done + steps, total)

    advance(0)
    dead = np.zeros(capture.shape, bool) if image else _dead(capture)
    selection, pictures, found = find_views(capture, board, dead, lambda: advance(1))
    geometry, corners, adjustment = fit_corners(pictures, found, board, camera, selection)
    check_variety(geometry)
    advance()

    phasors = np.array([phasors_of(capture.frame(frame)) * ~dead for frame in selection.frames])
    sign, offsets, moved = coarse_search(phasors, stated, geometry, is_z, suspects)
    sensor = Sensor(stated.frequencies_hz, sign * stated.phase_steps_rad, phase_offset_rad=offsets)
    phasors.imag *= sign
    variances = view_noise(
        capture, selection.frames, replace(capture.sensor, phase_steps_rad=sensor.phase_steps_rad)
    )[1]
    planes = PlaneViews.on_pattern(
        phasors, variances, _null_samples(capture, selection.frames, sensor), geometry
    )
    dark = np.sum(planes.seen & planes.lit(), axis=(1, 2)) < _FEWEST_PIXELS
    kept = selection.drop(dark, "the board is too dark, too small or too saturated to measure")
    selection.require_enough("change the exposure, or come nearer")
    kept[kept] = selection.drop(
        moved[kept], "the measured distances disagree with the pose; it may have moved"
    )
    selection.require_enough()
    planes, geometry, corners = planes.views(kept), geometry.views(kept), corners.views(kept)
    phasors = phasors[kept]
    advance()

    views = Sweep(capture, np.zeros(0), selection.frames)
    phase_model = PhaseModel.start(sensor, views, np.linalg.norm(geometry.centres_m, axis=1), max_harmonics)
    joint = fit_phases(planes, geometry, phase_model, corners, adjustment, advance)
    check_scale(joint, suspects)
    geometry, camera = joint.geometry, camera or lenses.camera_of(joint.geometry.lens)
    rays = camera.unfolded_rays(capture.shape)
    to_own = capture.sensor.wavenumbers / sensor.wavenumbers
    first = Sensor(
        capture.sensor.frequencies_hz,
        sign * capture.sensor.phase_steps_rad,
        joint.phase_model.waveforms,
        (joint.phase_model.offsets_rad() + planes.fine_rad) * to_own[:, None, None],
    )
    for view in () if image else phasors:
        view[:] = Harmonics().undo(view, Grid(first, capture.shape))
    noise, variances = view_noise(capture, selection.frames, first)
    offsets, own_errors = pixel_offsets(joint, phasors, variances, rays)
    distances = _distances(joint)
    seen_m = np.percentile(distances, (0.5, 99.5))
    budget = error_budget(joint, rays, np.sqrt(np.mean(own_errors**2, axis=(1, 2))), seen_m)
    to_m = np.where(dead, np.nan, 1 / sensor.wavenumbers[:, None, None])
    offset_errors_m = np.hypot(own_errors, pattern_errors(joint)) * to_m
    temperatures = views.temperatures_c()
    calibration = Calibration(
        replace(first, phase_offset_rad=offsets * to_own[:, None, None]),
        sign,
        dead,
        None if image else noise,
        drift_rad_per_c=joint.phase_model["drift"][:, 0] * to_own if phase_model.warming_c.any() else None,
        temperature_c=None if temperatures is None else float(temperatures.mean()),
        camera=camera,
        source=fit_source(np.abs(phasors[..., :: planes.stride, :: planes.stride]), joint.planes, geometry),
        error=replace(budget.total, pixel_errors_m=pixel_errors(offset_errors_m, sensor)),
        convention=capture.convention,
        posterior=None if image else effects_posterior(joint),
    )
    precision = measure_precision(_as_sweeps(views, calibration, joint, rays), own_errors * to_m)
    advance()

    has_gap = not image and bool((relative_gaps(sensor, distances) > 1).any())
    fit = BoardFit(
        calibration,
        with_pixels(frequency_reports(joint, sign, offset_errors_m), offset_errors_m, precision),
        skipped_frames=tuple(sorted(selection.dropped)),
        dropped=selection.dropped,
        advice=tuple(poses_to_add(geometry, joint.planes.seen, None if image else sensor, distances)),
        poses=geometry.poses * [1, 1, 1, geometry.scale],
        corners_px=corners.pixels,
        corner_error_px=float(np.sqrt(np.mean(corners.residuals_px(geometry) ** 2))),
        on_plane=joint.planes.seen_in_full(),
        square_m=geometry.scale * board.square_m,
        z_error_m=z_errors(joint, rays),
        errors=budget,
        is_depth_camera=image is not None,
    )
    _warn_if_poor(fit, has_gap, seen_m)
    _warn_if_overruled(capture.camera, rays)
    return fit


def _dead(capture: Capture) -> np.ndarray:
    spread = np.unique(np.linspace(0, capture.frame_count - 1, _FRAMES_FOR_DEAD_PIXELS).astype(int))
    return dead_pixels([phasors_of(capture.frame(frame)) for frame in spread])


def _null_samples(capture: Capture, frames: np.ndarray, sensor: Sensor) -> np.ndarray:
    """(V, F, N − 3, h, w): the lattice's samples along the `null_space_axes`; 0 for a depth camera."""
    stride, axes = lattice_stride(capture.shape), null_space_axes(sensor.phase_steps_rad)
    samples = capture.samples[frames, ..., ::stride, ::stride].astype(np.float32)
    if capture.depth_image is not None:
        return np.zeros((len(frames), 1, len(axes), *samples.shape[-2:]), np.float32)
    with np.errstate(invalid="ignore"):
        return np.einsum("sn,vfnhw->vfshw", axes.astype(np.float32), samples - samples[:, :, :1])


def _distances(fit: JointFit) -> np.ndarray:
    """The distances of all pixels on the plane, and of the boards' centres."""
    rays, seen = fit.planes.rays(fit.geometry), fit.planes.seen.reshape(len(fit.planes.seen), -1)
    distances = np.concatenate([fit.geometry.plane(view, rays[on])[0] for view, on in enumerate(seen)])
    return np.append(distances[np.isfinite(distances)], np.linalg.norm(fit.geometry.centres_m, axis=1))


def _as_sweeps(views: Sweep, calibration: Calibration, fit: JointFit, rays: np.ndarray) -> Iterator[Sweep]:
    """Each view, with the distances of the pixels that are on its plane."""
    for view, (index, seen) in enumerate(zip(views.frames, fit.planes.seen_in_full(), strict=True)):
        distances = np.full(seen.shape, np.nan)
        distances[seen] = fit.geometry.plane(view, rays[seen])[0]
        frame = replace(views.capture.frame(index), sensor=calibration.sensor, camera=calibration.camera)
        yield Sweep.of_frame(frame, distances)


def _warn_if_poor(fit: BoardFit, has_gap: bool, seen_m: np.ndarray) -> None:
    problems = []
    if (error := np.sqrt(np.mean(fit.z_error_m**2))) > _POOR_LENS_M:
        problems.append(f"the lens leaves Z uncertain by {1e3 * error:.0f} mm at {WALL_M:g} m")
    if has_gap:
        near, far = seen_m
        problems.append(f"distances from {near:.1f} to {far:.1f} m show only part of the waveform")
    if problems:
        remedy = "; ".join(fit.advice) or "nearer to the camera, or with more light"
        warnings.warn(f"{', and '.join(problems)}; add views {remedy}", DataWarning, stacklevel=4)


def _warn_if_overruled(stated: Camera | None, rays: np.ndarray) -> None:
    """Warn if the frames state a lens that is off, since a capture's lens overrules a calibration's."""
    if stated is not None:
        error = np.sqrt(np.nanmean((WALL_M * (stated.rays(rays.shape[:2])[..., 2] / rays[..., 2] - 1)) ** 2))
        if error > _POOR_LENS_M:
            warnings.warn(
                f"the lens that the frames state misses Z by {1e3 * error:.0f} mm RMS at {WALL_M:g} m, and "
                "captures that state it keep it; import them without it, or with this calibration as --lens",
                DataWarning,
                stacklevel=4,
            )
