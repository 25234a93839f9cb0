"""The full calibration from a sweep: select pixels, fit the waveforms, fit every offset, and validate.

The errors that it models are the usual ones of a ToF sensor: wiggling, and a fixed offset for each pixel
(Lindner and Kolb, "Lateral and Depth Calibration of PMD-Distance Sensors", 2006), and a drift with the
temperature.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from tofrecon._compute.blas import serial_blas
from tofrecon.calibration import _survey
from tofrecon.calibration._coverage import check_coverage
from tofrecon.calibration._curve import WaveformTable, phase_errors
from tofrecon.calibration._harmonics import check_harmonic_count, posterior_of
from tofrecon.calibration._noise import middle_rows, noise_model
from tofrecon.calibration._pixels import PixelModel
from tofrecon.calibration._precision import measure_precision
from tofrecon.calibration._report import CalibrationFit, FrequencyFit, pixel_errors, with_pixels
from tofrecon.calibration._shrinkage import shrink_offsets
from tofrecon.calibration._sweep import Sweep
from tofrecon.calibration._validation import misplaced_frames, validate
from tofrecon.calibration._waveform import WaveformFit
from tofrecon.calibration._weights import directions
from tofrecon.errors import DataWarning, InputError
from tofrecon.model import Capture, NoiseModel, Sensor
from tofrecon.model.calibration import Calibration
from tofrecon.model.distance_error import DistanceError

# Cross-validation holds one position out, and needs three for an offset and a wiggle's size and phase.
_FEWEST_POSITIONS = 4
# Distances are rounded to this step, so that repeated frames count as one position.
_SAME_POSITION_M = 5e-4
# A larger share of dead pixels points to a poor recording, and not to the sensor.
_MANY_DEAD = 0.05
# The offsets are fitted in chunks of this many pixels × frames, which fit in the processor's cache.
_CHUNK_OBSERVATIONS = 50_000
# The correlation of temperature and position above which drift and scale cannot be told apart.
_CONFOUNDED = 0.95


@serial_blas()
def calibrate(
    sweep: Capture, *, max_harmonics: int = 17, progress: Callable[[int, int], None] | None = None
) -> CalibrationFit:
    """Fit waveforms, offsets, step sign, dead pixels, noise and temperature drift to a sweep.

    The sweep is a sequence with `reference_distance_m`, or with `wall_distance_m` and a camera; see
    `with_conditions`. Amplitude and background may differ in every frame and pixel. Waveforms and offsets
    that the sweep states are ignored. Its camera becomes part of the calibration.

    Each waveform is a Fourier series, fitted by robust Gauss-Newton steps on a sample of pixels. It has the
    fewest harmonics within one standard error of the best, in 10-fold cross-validation over the positions.
    Each pixel's offset is its likeliest, shrunk towards the smooth, row and column patterns as far as its
    noise warrants.

    With N evenly spaced steps, no sweep shows the whole waveform. The harmonics N, 2N, ... are equal at all
    steps, like the background, and are set to 0. Of each pair mN ± 1, one combination changes only the
    amplitude, so the lower harmonic stands for both. The pairs are resolved if a frame's pixels differ enough
    in phase and the lighting keeps its pattern from frame to frame, as on a plain wall. The fit tests both.

    Args:
        max_harmonics: the longest Fourier series that cross-validation may choose; 1 keeps the cosine.
    """
    check_harmonic_count(max_harmonics)
    data, stated, count = Sweep.of(sweep), sweep.sensor, len(sweep.sensor.frequencies_hz)
    done = iter(range(2 * count + 1))

    def advance() -> None:
        if progress:
            progress(next(done), 2 * count)

    advance()
    pixels = _survey.choose_pixels(data)
    data = _without(data, _survey.blank_frames(data, pixels), "only constant, saturated or missing values")
    _check_positions(data, pixels)
    sign = _survey.step_sign(data, pixels)
    sensor = Sensor(stated.frequencies_hz, sign * stated.phase_steps_rad)
    fits = _fit_waveforms(data, pixels, sensor, max_harmonics, advance)
    misplaced = np.any(
        [misplaced_frames(*pair) for pair in zip(fits, sensor.wavenumbers, strict=True)], axis=0
    )
    if misplaced.any():
        data = _without(data, misplaced, "a distance that disagrees with the rest of the sweep")
        _check_positions(data, pixels)
        fits = _fit_waveforms(data, pixels, sensor, max_harmonics, lambda: None)

    shaped = replace(sensor, waveforms=tuple(fit.estimate.waveform for fit in fits))
    noise = _noise(data, shaped)
    offsets, variances = np.empty((2, count, *sweep.shape))
    for frequency, fit in enumerate(fits):
        offsets[frequency], variances[frequency] = _fit_frequency(data, frequency, fit, sensor, noise)
        advance()
    dead = _checked_dead(np.isinf(variances.max(axis=0)))
    offsets, offset_errors = shrink_offsets(offsets, variances)
    errors_m = np.where(dead, np.nan, offset_errors / sensor.wavenumbers[:, None, None])
    groups = _positions(data, pixels).max() + 1
    usual = np.sqrt(np.mean(offset_errors[:, ~dead] ** 2, axis=1))
    reports = tuple(validate(fit, stated, i, groups, noise, usual[i]) for i, fit in enumerate(fits))
    temperatures, drifts = data.temperatures_c(), np.array([fit.estimate.drift_rad_per_c for fit in fits])
    calibration = Calibration(
        replace(shaped, phase_offset_rad=offsets),
        sign,
        dead,
        noise,
        drift_rad_per_c=drifts if fits[0].warming_c.any() else None,
        temperature_c=None if temperatures is None else float(temperatures.mean()),
        camera=sweep.camera,
        error=_error(reports, sensor, errors_m),
        convention=sweep.convention,
        posterior=posterior_of(
            sensor, block_diag(*(fit.covariance() for fit in fits)), [each.harmonic_count for each in reports]
        ),
    )
    skipped = np.setdiff1d(np.arange(sweep.frame_count), data.frames)
    calibrated = replace(data, capture=replace(sweep, sensor=calibration.sensor))
    reports = with_pixels(reports, errors_m, measure_precision([calibrated], errors_m))
    return CalibrationFit(calibration, reports, tuple(map(int, skipped)))


def _noise(sweep: Sweep, sensor: Sensor) -> NoiseModel | None:
    """The noise model, with the arctangent's rough offsets to keep the fixed pattern out of it."""
    shape, offsets = sweep.capture.shape, np.zeros((len(sensor.frequencies_hz), sweep.pixel_count))
    pixels = np.arange(sweep.pixel_count).reshape(shape)[middle_rows(shape)].ravel()
    for frequency, image in enumerate(offsets):
        image[pixels] = np.angle(
            directions(phase_errors(sweep.observe(frequency, pixels), sensor)).sum(axis=0)
        )
    return noise_model(
        sweep.capture, sweep.frames, replace(sensor, phase_offset_rad=offsets.reshape(-1, *shape))
    )


def _error(reports: tuple[FrequencyFit, ...], sensor: Sensor, offset_errors_m: np.ndarray) -> DistanceError:
    """The error that the calibration states. A sweep shows all phases, so it is equal at all distances."""
    errors, weights = (
        [np.hypot(each.rms_after_m, each.offset_error_m) for each in reports],
        sensor.wavenumbers**2,
    )
    return DistanceError.constant(
        float(np.average(errors, weights=weights)), pixel_errors(offset_errors_m, sensor)
    )


def _without(sweep: Sweep, unwanted: np.ndarray, reason: str) -> Sweep:
    """Drop the unwanted frames, with a warning that gives the reason."""
    if unwanted.all():
        raise InputError(f"every frame of the sweep has {reason}; check the recording and the import")
    if unwanted.any():
        numbers = ", ".join(map(str, sweep.frames[unwanted]))
        warnings.warn(f"left out for {reason}: frame {numbers} (counted from 0)", DataWarning, stacklevel=3)
    return replace(sweep, frames=sweep.frames[~unwanted])


def _positions(sweep: Sweep, pixels: np.ndarray) -> np.ndarray:
    """Each frame's place among the distinct distances, so that repeated frames are held out together."""
    distances = np.nanmedian(sweep.distances_m(pixels), axis=1)
    return np.unique(np.rint(distances / _SAME_POSITION_M), return_inverse=True)[1]


def _check_positions(sweep: Sweep, pixels: np.ndarray) -> None:
    count = _positions(sweep, pixels).max() + 1
    if count == 1:
        raise InputError(
            "a sweep needs frames at many distances, and this capture has one; "
            "to fit only the offset to one frame of a wall, use --offset-only or --refit"
        )
    distances = sweep.distances_m(pixels)
    check_coverage(sweep.capture.sensor, distances[np.isfinite(distances)])
    if count < _FEWEST_POSITIONS:
        raise InputError(f"the sweep has {count} distances; record at least {_FEWEST_POSITIONS}, better 30")


def _fit_waveforms(
    sweep: Sweep, pixels: np.ndarray, sensor: Sensor, most: int, advance: Callable[[], None]
) -> list[WaveformFit]:
    positions, warming_c = _positions(sweep, pixels), sweep.warming_c()
    if warming_c.any() and abs(np.corrcoef(warming_c, positions)[0, 1]) > _CONFOUNDED:
        warnings.warn(
            "the temperature moves with the distance, so an error of scale would pass for drift; "
            "visit the positions in a mixed order",
            DataWarning,
            stacklevel=3,
        )
    fits = []
    for frequency in range(len(sensor.frequencies_hz)):
        fits.append(WaveformFit(sweep.observe(frequency, pixels), sensor, warming_c, positions, most))
        advance()
    return fits


def _fit_frequency(
    sweep: Sweep, frequency: int, fit: WaveformFit, sensor: Sensor, noise: NoiseModel | None
) -> np.ndarray:
    """(2, H, W): every pixel's offset at one frequency, and its variance."""
    misfit = fit.misfit(fit.estimate)
    model = PixelModel(
        sensor,
        WaveformTable(fit.estimate.waveform, sensor.phase_steps_rad),
        fit.estimate.drift_rad_per_c * fit.warming_c[:, None],
        misfit.amplitude.sum(axis=1, keepdims=True) / fit.observed.valid.sum(axis=1, keepdims=True),
        fit.frame_variances(misfit),
        noise,
    )
    chunk_count = min(1 + sweep.pixel_count * len(sweep.frames) // _CHUNK_OBSERVATIONS, sweep.pixel_count)
    chunks = np.array_split(np.arange(sweep.pixel_count), chunk_count)
    return np.hstack([model.fit(sweep.observe(frequency, chunk)) for chunk in chunks]).reshape(
        2, *sweep.capture.shape
    )


def _checked_dead(dead: np.ndarray) -> np.ndarray:
    remedy = "fill the view with the target, and expose so that it is bright but not saturated"
    if dead.all():
        raise InputError(f"no pixel's signal stands out from the noise; {remedy}")
    if dead.mean() > _MANY_DEAD:
        message = f"{dead.mean():.0%} of the pixels do not follow the distances and count as dead; {remedy}"
        warnings.warn(message, DataWarning, stacklevel=3)
    return dead
