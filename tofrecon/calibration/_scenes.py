"""A calibration from ordinary captures, in which no distance is known."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tofrecon._compute import backend_for
from tofrecon.errors import InputError
from tofrecon.model import Calibration, Capture, FourierSeries
from tofrecon.model.waveform import first_harmonics
from tofrecon.reconstruction import reconstruct
from tofrecon.reconstruction._pipeline import camera_effects, is_lit
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.effects.camera import CameraEffects
from tofrecon.reconstruction.effects.lessons import combined, log_weight
from tofrecon.reconstruction.signal.analysis import analyse

_MOST_FRAMES = 12
_WINDOW = 2


def calibrate_from_scenes(
    capture: Capture,
    *,
    known_distance: tuple[int, int, float] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """What self-calibration finds in up to 12 frames: offsets, waveform, glare, blur and source.

    It also serves captures of the same camera that use only one of the frequencies.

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
    chosen = np.unique(np.linspace(0, capture.frame_count - 1, _MOST_FRAMES).round().astype(int))
    found = []
    for done, index in enumerate(chosen):
        if is_lit(analyse(frame := capture.frame(int(index)))):
            found.append(camera_effects(backend_for("cpu"), frame, Settings()))
        if progress:
            progress(done + 1, len(chosen))
    found = [each for each in found if len(each.frequencies_hz) == len(capture.sensor.frequencies_hz)]
    if not found:
        raise InputError("no frame has a usable signal at every frequency; record a nearer or brighter scene")
    calibration = _calibration(combined(found, [*map(log_weight, found)], capture.sensor).demanded(), capture)
    if known_distance is not None:
        # The indirect light that is taken out depends on the distances, so the shift is measured twice.
        for _ in range(2):
            calibration = _shifted(calibration, capture.frame(0), *known_distance)
    return calibration


def describe(calibration: Calibration) -> str:
    """A line for each effect."""
    sensor, glare, source = calibration.sensor, calibration.glare, calibration.source
    spectra = np.abs(np.fft.rfft([g.table(64) for g in sensor.waveforms]))
    harmonics = np.linalg.norm(spectra[:, 2:], axis=1) / spectra[:, 1]
    lines = {
        "offsets": ", ".join(f"{offset:.3f}" for offset in sensor.phase_offset_rad.mean(axis=(1, 2)))
        + " rad",
        "harmonics": ", ".join(f"{share:.1%}" for share in harmonics),
        "glare": glare and f"{glare.share:.1%}",
        "blur": calibration.blur_px and f"{calibration.blur_px:.2f} pixels",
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


def _calibration(camera: CameraEffects, capture: Capture) -> Calibration:
    """What the capture states stays."""
    sensor, (height, width) = capture.sensor, capture.shape
    offsets = camera.offsets(capture.shape) if camera.offsets_rad else sensor.phase_offset_rad
    offsets = np.broadcast_to(offsets.reshape(len(offsets), -1), (len(offsets), height * width))
    waveforms = camera.waveforms and tuple(FourierSeries(tuple(first_harmonics(g))) for g in camera.waveforms)
    return Calibration(
        replace(
            sensor,
            waveforms=waveforms or sensor.waveforms,
            phase_offset_rad=offsets.reshape(-1, height, width),
        ),
        camera=capture.camera,
        glare=capture.glare or camera.glare,
        source=capture.source or camera.source,
        blur_px=camera.blur_px or capture.blur_px / capture.upsample,
    )


def _shifted(
    calibration: Calibration, frame: Capture, row: int, column: int, distance_m: float
) -> Calibration:
    """The calibration with the offsets that put this pixel at this distance."""
    depth = reconstruct(calibration.apply(replace(frame, depth_range_m=None)), upsample=1, device="cpu").depth
    window = depth[*(slice(max(int(at) - _WINDOW, 0), int(at) + _WINDOW + 1) for at in (row, column))]
    if np.isnan(window).mean() > 0.5:
        raise InputError(
            f"row {row:g}, column {column:g} has no depth; choose a pixel on a bright, flat surface"
        )
    sensor = calibration.sensor
    shift = (float(np.nanmedian(window)) - distance_m) * sensor.wavenumbers[:, None, None]
    return replace(calibration, sensor=replace(sensor, phase_offset_rad=sensor.phase_offset_rad + shift))
