"""New offsets from one frame of a wall."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from tofrecon.calibration._curve import WaveformTable, phase_errors
from tofrecon.calibration._precision import Precision, measure_precision
from tofrecon.calibration._sweep import Observations, Sweep
from tofrecon.calibration._weights import directions, ratio, robust_weight
from tofrecon.errors import DataWarning, InputError
from tofrecon.model import Capture, Sensor
from tofrecon.model.calibration import Calibration

# Gauss-Newton steps. The arctangent's start is off by no more than the wiggling error.
_ROUNDS = 4
# The image is split into this many blocks a side, whose means show whether the target has the stated shape.
_BLOCKS = 4
# The RMS difference between the blocks that gives a warning: 24 mm at 100 MHz.
_UNEVEN_RAD = 0.1
# The pixels' mean direction must be this many standard errors from 0. Noise is, 4 times in a million.
_LEAST_SNR = 5.0


@dataclass(frozen=True, eq=False)
class OffsetFit:
    """The new `calibration`, and for each frequency the `shift_m` by which depth read too far before.

    Attributes:
        precision: each frequency's noise on the wall.
    """

    calibration: Calibration
    shift_m: np.ndarray
    precision: tuple[Precision, ...] = ()

    def summary(self) -> str:
        """A few lines for people to read."""
        pairs = zip(self.calibration.sensor.frequencies_hz, self.shift_m, strict=True)
        return "\n".join(f"{f / 1e6:g} MHz: removed an offset of {1e3 * shift:+.2f} mm" for f, shift in pairs)


def refit_offsets(wall: Capture, calibration: Calibration | None = None) -> OffsetFit:
    """Shift all offsets of each frequency alike, so that a target reads its known distance.

    Args:
        wall: one frame or a few, with their distances; see `with_conditions`.
        calibration: what is known so far, of which all else is kept; by default what `wall` states.
            Its drift is kept only if `wall` has a temperature.
    """
    if calibration is None:
        stated = wall.sensor
        offsets = stated.phase_offset_rad
        offsets = offsets if offsets.ndim == 3 else np.multiply.outer(offsets, np.ones(wall.shape))
        calibration = Calibration(
            replace(stated, phase_offset_rad=offsets), camera=wall.camera, convention=wall.convention
        )
    elif calibration.drift_rad_per_c is not None and not _has_temperature(wall):
        # The new offsets take in today's drift, which a later capture's temperature would add again.
        warnings.warn(
            "the wall has no temperature, so the result has no drift; give --temperatures to keep it",
            DataWarning,
            stacklevel=2,
        )
        calibration = replace(calibration, drift_rad_per_c=None, temperature_c=None)
    known = calibration.sensor
    frames = [Sweep.of(calibration.apply(wall.frame(index))) for index in range(wall.frame_count)]
    ours, theirs = known.frequencies_hz, wall.sensor.frequencies_hz
    if len(ours) != len(theirs) or not np.allclose(ours, theirs):
        raise InputError("record the wall at all the calibration's frequencies, in the sweep's order")
    sensor = frames[0].capture.sensor
    shifts = np.array([_common_shift(_observe(frames, i), sensor, i, wall.shape) for i in range(len(ours))])
    shifted = replace(known, phase_offset_rad=known.phase_offset_rad + shifts[:, None, None])
    return OffsetFit(
        replace(calibration, sensor=shifted), shifts / known.wavenumbers, measure_precision(frames)
    )


def _has_temperature(capture: Capture) -> bool:
    return capture.temperature_c is not None and bool(np.isfinite(capture.temperature_c).any())


def _observe(frames: list[Sweep], frequency: int) -> Observations:
    """All frames together, with each one's known offsets added to its phases."""
    parts = [frame.observe(frequency, np.arange(frame.pixel_count)) for frame in frames]
    offsets = [frame.capture.sensor.phase_offset_rad[frequency].ravel() for frame in frames]
    return Observations(
        np.concatenate([part.samples for part in parts], axis=1),
        np.concatenate([part.level for part in parts]),
        np.concatenate([part.phase for part in parts]) + offsets,
        np.concatenate([part.valid for part in parts]),
    )


def _common_shift(observed: Observations, sensor: Sensor, frequency: int, shape: tuple[int, int]) -> float:
    """The robust fit of one phase offset for all pixels, in radians. An uneven wall gives a warning."""
    waveform, name = sensor.waveforms[frequency], f"{sensor.frequencies_hz[frequency] / 1e6:g} MHz"
    errors = directions(phase_errors(observed, sensor) / waveform.fundamental)
    if not np.abs(errors.sum()) > _LEAST_SNR * np.sqrt(observed.valid.sum() / 2):
        raise InputError(
            f"at {name} the pixels agree on no offset: they are dark, saturated or NaN, or the target "
            "is not as stated; record a well-lit wall that fills the view"
        )
    curve, shift = WaveformTable(waveform, sensor.phase_steps_rad), np.angle(errors.sum())
    for _ in range(_ROUNDS):
        misfit = curve.compare(observed, shift)
        typical = 2 * np.median(misfit.variance[observed.valid])
        weights = (misfit.amplitude > 0) * robust_weight(ratio(misfit.variance, typical))
        shift += ratio(np.sum(weights * misfit.pull), np.sum(weights * misfit.curvature))
    unevenness = _unevenness((errors * np.exp(-1j * shift)).reshape(-1, *shape))
    if unevenness > _UNEVEN_RAD:
        warnings.warn(
            f"at {name} the offset varies by {1e3 * unevenness / sensor.wavenumbers[frequency]:.0f} mm RMS "
            "across the image; check that the wall is flat, faces the camera and fills the view, "
            "and the intrinsics, or calibrate from a sweep",
            DataWarning,
            stacklevel=3,
        )
    return float(shift)


def _unevenness(errors: np.ndarray) -> float:
    """The RMS angle of the blocks of unit phasors (T, H, W), beyond what their noise explains."""
    blocks = [
        block[block != 0]
        for band in np.array_split(errors, _BLOCKS, axis=1)
        for block in np.array_split(band, _BLOCKS, axis=2)
    ]
    excess = [
        np.angle(b.sum()) ** 2 - ratio(b.size * b.var(), np.abs(b.sum()) ** 2) for b in blocks if b.size
    ]
    return float(np.sqrt(max(np.mean(excess), 0)))
