"""A calibration from ordinary captures, in which no distance is known."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tofrecon.calibration._precision import Precision, measure_precision
from tofrecon.calibration._sweep import Sweep
from tofrecon.errors import InputError
from tofrecon.model import Calibration, Capture, ForwardModel
from tofrecon.model.sensor import offset_images
from tofrecon.reconstruction import reconstruct
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction._video import Video
from tofrecon.reconstruction.effects.report import surely_present

_MOST_FRAMES = 12
_WINDOW = 2


def calibrate_from_scenes(
    capture: Capture,
    *,
    known_distance: tuple[int, int, float] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """What self-calibration finds in up to 12 frames: offsets, waveform, glare, cover glass and source.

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
    chosen, video = _chosen(capture), Video(Settings())
    for done, index in enumerate(chosen):
        video.learn(capture.frame(index))
        if progress:
            progress(done + 1, len(chosen))
    if video.camera is None or len(video.camera.sensor.frequencies_hz) < len(capture.sensor.frequencies_hz):
        raise InputError(
            "no frame has a usable signal at every frequency that self-calibration can explain; record a "
            "nearer or brighter scene, or for a strong fixed pattern use a --checkerboard or a sweep"
        )
    calibration = _calibration(surely_present(video.camera), capture)
    if known_distance is not None:
        # The indirect light that is taken out depends on the distances, so the shift is measured twice.
        for _ in range(2):
            calibration = _shifted(calibration, capture.frame(0), *known_distance)
    return calibration


def precision_in_scenes(capture: Capture, calibration: Calibration) -> tuple[Precision, ...]:
    """That of each of the capture's frequencies in up to 12 frames, at the distances that they show."""
    frames = (calibration.apply(capture.frame(index)) for index in _chosen(capture))
    return measure_precision(
        Sweep.of_frame(frame, reconstruct(frame, method="filtered", upsample=1, device="cpu").depth)
        for frame in frames
    )


def _chosen(capture: Capture) -> list[int]:
    return np.unique(np.linspace(0, capture.frame_count - 1, _MOST_FRAMES).round().astype(int)).tolist()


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


def _calibration(found: ForwardModel, capture: Capture) -> Calibration:
    """What the capture states stays."""
    own, sensor = Calibration.of(found, camera=capture.camera), capture.sensor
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
    window = depth[*(slice(max(int(at) - _WINDOW, 0), int(at) + _WINDOW + 1) for at in (row, column))]
    if np.isnan(window).mean() > 0.5:
        raise InputError(
            f"row {row:g}, column {column:g} has no depth; choose a pixel on a bright, flat surface"
        )
    sensor = calibration.sensor
    shift = (float(np.nanmedian(window)) - distance_m) * sensor.wavenumbers[:, None, None]
    return replace(calibration, sensor=replace(sensor, phase_offset_rad=sensor.phase_offset_rad + shift))
