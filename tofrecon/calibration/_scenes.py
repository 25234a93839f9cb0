"""A calibration from ordinary captures, in which no distance is known."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tofrecon._compute.devices import use_device
from tofrecon.calibration._precision import Precision, measure_precision
from tofrecon.calibration._scene_pattern import FEWEST_VIEWS, fixed_pattern
from tofrecon.calibration._sweep import Sweep
from tofrecon.errors import InputError
from tofrecon.model import Calibration, Capture, ForwardModel
from tofrecon.model._filters import cell_sums
from tofrecon.model._phasors import unit_phasor
from tofrecon.model.distance_error import DistanceError
from tofrecon.model.effects import OffsetPolynomial, PhaseOffsets
from tofrecon.model.sensor import offset_images, without_wiggling
from tofrecon.reconstruction import reconstruct
from tofrecon.reconstruction._pipeline import Reused, checked_and_aligned, plain_job
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction._slices import in_one_go
from tofrecon.reconstruction._video import is_blank
from tofrecon.reconstruction.effects.report import surely_present
from tofrecon.reconstruction.motion.aligned_frame import AlignedFrame
from tofrecon.reconstruction.video.camera_estimate import CameraEstimate

# Each frame takes about a second to fit, and further ones add little.
_MOST_FRAMES = 12
# A frame is a new view if this share of its blocks, of this side in pixels, differ from those of every other
# view by this share of their phasor. Noise averages out in a block, and a passer-by covers fewer.
_NEW_SHARE, _CELL_PX, _CHANGED = 0.3, 8, 0.2
# The radius in pixels over which the depth at a known distance is averaged.
_WINDOW_PX = 2


def calibrate_from_scenes(
    capture: Capture,
    *,
    known_distance: tuple[int, int, float] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """Fit offsets, waveform, glare, cover glass and source to up to 12 frames, as self-calibration does.

    Three or more different views also show a strong fixed pattern. The calibration also serves captures
    of the same camera that use only one of the frequencies.

    Args:
        known_distance: a row and column of the first frame, and the radial distance there in metres. Without
            it, a shift common to all depths stays unknown, and is kept as small as it can be.
    """
    if len(capture.sensor.frequencies_hz) < 2:
        raise InputError(
            "one frequency cannot calibrate itself, so it needs a known distance: use views of a "
            "--checkerboard, give --wall-distances or --reference-distances, or record two frequencies"
        )
    if known_distance is not None:
        _check_known(known_distance, capture.shape)
    with use_device("cpu") as backend:
        views, settings, estimate = _undamaged_views(capture), Settings(), CameraEstimate()
        sensor, error = capture.sensor, None
        if sensor.phase_offset_rad.ndim == 1 and len(views) >= FEWEST_VIEWS:
            phasors = np.array([_phasors(view.capture) for view in views])
            if found := fixed_pattern(phasors, sensor, capture.search_range_m):
                sensor = replace(sensor, phase_offset_rad=offset_images(sensor) + found[0])
                error = DistanceError.constant(found[1])
                # Offsets for each pixel count as calibrated, so their smooth part must be asked for.
                settings = Settings(effects=(OffsetPolynomial(), PhaseOffsets()))
        for done, view in enumerate(views):
            frame = replace(view.capture, sensor=sensor)
            job = plain_job(backend, replace(view, capture=frame), settings, Reused())
            in_one_go(estimate.updated(job, frame, is_new_view=True))
            if progress:
                progress(done + 1, len(views))
    if estimate.camera is None or len(estimate.camera.sensor.frequencies_hz) < len(sensor.frequencies_hz):
        raise InputError(
            "no frame has a usable signal at every frequency that self-calibration can explain; check the "
            "frequencies, and record a nearer or brighter scene; a strong fixed pattern needs "
            f"{FEWEST_VIEWS} or more different views"
        )
    calibration = _calibration(surely_present(estimate.camera), replace(capture, sensor=sensor), error)
    if known_distance is not None:
        # The indirect light that is taken out depends on the distances, so the shift is measured twice.
        for _ in range(2):
            calibration = _shifted(calibration, capture.frame(0), *known_distance)
    return calibration


def precision_in_scenes(capture: Capture, calibration: Calibration) -> tuple[Precision, ...]:
    """Measure each frequency's noise in up to 12 frames, at the distances that they show."""
    frames = (calibration.apply(capture.frame(index)) for index in _chosen(capture))
    return measure_precision(
        Sweep.of_frame(frame, reconstruct(frame, method="filtered", upsample=1, device="cpu").depth)
        for frame in frames
    )


def _chosen(capture: Capture) -> list[int]:
    return np.unique(np.linspace(0, capture.frame_count - 1, _MOST_FRAMES).round().astype(int)).tolist()


def _undamaged_views(capture: Capture) -> list[AlignedFrame]:
    """The last undamaged frame of each different view, with its exposures aligned.

    Frames of one view share their errors, so further ones would only make the fit overconfident.
    """
    frames = [frame for frame in map(capture.frame, _chosen(capture)) if not is_blank(frame)]
    aligned = [checked_and_aligned(frame, Settings(), Reused()) for frame in frames]
    # What looks like damage in every frame is a flaw of the camera, such as a strong even harmonic.
    undamaged = [each for each in aligned if not each.is_damaged] or list(map(AlignedFrame, frames))
    views: list[tuple[AlignedFrame, np.ndarray]] = []
    for frame in reversed(undamaged):
        phasors = _phasors(frame.capture)
        cells = cell_sums(phasors.real, _CELL_PX) + 1j * cell_sums(phasors.imag, _CELL_PX)
        changes = (np.linalg.norm(cells - other, axis=0) for _, other in views)
        if all(np.mean(each > _CHANGED * np.linalg.norm(cells, axis=0)) >= _NEW_SHARE for each in changes):
            views.insert(0, (frame, cells))
    return [frame for frame, _ in views]


def _phasors(frame: Capture) -> np.ndarray:
    """(F, H, W): the phasors, corrected for the stated offsets and wiggling; 0 where unusable."""
    sensor = frame.sensor
    measured = np.nan_to_num(sensor.phasors(frame.usable_samples()))
    return without_wiggling(sensor, measured) * unit_phasor(-offset_images(sensor))


def describe(calibration: Calibration) -> str:
    """Summarize what was found for people to read, in a line for each effect."""
    sensor, glare, source = calibration.sensor, calibration.glare, calibration.source
    spectra = np.abs(np.fft.rfft([g.table(64) for g in sensor.waveforms]))
    harmonics = np.linalg.norm(spectra[:, 2:], axis=1) / spectra[:, 1]
    lines = {
        "offsets": ", ".join(f"{offset:.3f}" for offset in sensor.phase_offset_rad.mean(axis=(1, 2)))
        + " rad",
        "harmonics": ", ".join(f"{share:.1%}" for share in harmonics),
        "glare": glare and f"{glare.share:.1%}",
        "glass": calibration.cover_glass and "returns light to every pixel",
        "blur": f"{calibration.blur_px:.2f} pixels" if calibration.blur_px else "not stated",
        "source": source
        and source.white_amplitude
        and f"{source.white_amplitude:.4g} from a white wall at 1 m",
    }
    return "\n".join(f"  {name:10} {text or 'not seen'}" for name, text in lines.items())


def _check_known(known: tuple[int, int, float], shape: tuple[int, int]) -> None:
    row, column, distance_m = known
    if row not in range(shape[0]) or column not in range(shape[1]):
        raise InputError(
            f"row {row:g}, column {column:g} is no pixel of {shape[0]} rows and {shape[1]} columns"
        )
    if not 0 < distance_m < 1e3:
        raise InputError(f"the known distance is {distance_m:g}; give it in metres, such as 1.25")


def _calibration(found: ForwardModel, capture: Capture, error: DistanceError | None) -> Calibration:
    """The calibration with the effects that were found, on top of those that the capture states."""
    own, sensor = Calibration.of(found, camera=capture.camera, error=error), capture.sensor
    return replace(
        own,
        sensor=replace(own.sensor, phase_offset_rad=own.sensor.phase_offset_rad + offset_images(sensor)),
        glare=capture.glare or own.glare,
        source=capture.source or own.source,
        blur_px=own.blur_px or capture.blur_px / capture.upsample,
        cover_glass=capture.cover_glass or own.cover_glass,
    )


def _shifted(
    calibration: Calibration, frame: Capture, row: int, column: int, distance_m: float
) -> Calibration:
    """The calibration with the offsets that put this pixel at this distance."""
    depth = reconstruct(calibration.apply(replace(frame, depth_range_m=None)), upsample=1, device="cpu").depth
    window = depth[*(slice(max(int(at) - _WINDOW_PX, 0), int(at) + _WINDOW_PX + 1) for at in (row, column))]
    if np.isnan(window).mean() > 0.5:
        raise InputError(
            f"row {row:g}, column {column:g} has no depth; choose a pixel on a bright, flat surface"
        )
    sensor = calibration.sensor
    shift = (float(np.nanmedian(window)) - distance_m) * sensor.wavenumbers[:, None, None]
    return replace(calibration, sensor=replace(sensor, phase_offset_rad=sensor.phase_offset_rad + shift))
