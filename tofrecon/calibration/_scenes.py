"""A calibration from ordinary captures, in which no distance is known."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tofrecon._compute import backend_for
from tofrecon.errors import InputError
from tofrecon.model import Calibration, Capture, FourierSeries, Glare, Source
from tofrecon.model.waveform import first_harmonics
from tofrecon.reconstruction import reconstruct
from tofrecon.reconstruction._pipeline import camera_effects, is_lit
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.effects.camera import CameraEffects

_MOST_FRAMES = 12
# Offsets this far apart belong to different common shifts, and must not be averaged.
_SAME_OFFSETS_RAD = 0.15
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
        if is_lit(frame := capture.frame(int(index))):
            found.append(camera_effects(backend_for("cpu"), frame, Settings()).demanded())
        if progress:
            progress(done + 1, len(chosen))
    found = [each for each in found if len(each.frequencies_hz) == len(capture.sensor.frequencies_hz)]
    if not found:
        raise InputError("no frame has a usable signal at every frequency; record a nearer or brighter scene")
    calibration = _combined(found, capture)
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


def _combined(found: Sequence[CameraEffects], capture: Capture) -> Calibration:
    """Each effect as the frames that show it agree on. What the capture states stays."""
    sensor, (height, width) = capture.sensor, capture.shape
    offsets = sensor.phase_offset_rad
    if shown := [each for each in found if each.offsets_rad]:
        means = np.array([each.offsets_rad[0] for each in shown if each.offsets_rad])
        alike = np.abs(means[:, None] - means).max(axis=2) < _SAME_OFFSETS_RAD
        images = [each.offsets(capture.shape).reshape(len(offsets), -1) for each in shown]
        offsets = np.median(np.array(np.broadcast_arrays(*images))[alike[alike.sum(axis=1).argmax()]], axis=0)
    offsets = np.broadcast_to(offsets.reshape(len(offsets), -1), (len(offsets), height * width))
    waveforms = sensor.waveforms
    if series := [[first_harmonics(g) for g in each.waveforms] for each in found if each.waveforms]:
        waveforms = tuple(FourierSeries(tuple(row)) for row in np.mean(series, axis=0))
    blurs = [each.blur_px for each in found if each.blur_px] or [capture.blur_px / capture.upsample]
    return Calibration(
        replace(sensor, waveforms=waveforms, phase_offset_rad=offsets.reshape(-1, height, width)),
        camera=capture.camera,
        glare=capture.glare or _mean_glare([each.glare for each in found if each.glare]),
        source=capture.source or _median_source([each.source for each in found if each.source]),
        blur_px=float(np.median(blurs)),
    )


def _mean_glare(glares: Sequence[Glare]) -> Glare | None:
    shares: dict[float, float] = {}
    for glare in glares:
        for width, share in zip(glare.widths_px, glare.shares, strict=True):
            shares[width] = shares.get(width, 0.0) + share / len(glares)
    return Glare(tuple(shares), tuple(shares.values())) if shares else None


def _median_source(sources: Sequence[Source]) -> Source | None:
    if not sources:
        return None
    white, *falloff = np.median(np.array([(each.white_amplitude, *each.falloff) for each in sources]), axis=0)
    return Source(float(white), tuple(falloff))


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
