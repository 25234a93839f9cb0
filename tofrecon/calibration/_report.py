"""What a calibration found, and how well it does on positions that it has not seen."""

from dataclasses import dataclass

import numpy as np

from tofrecon.model.calibration import Calibration


@dataclass(frozen=True, eq=False)
class FrequencyFit:
    """One frequency's part of a `CalibrationFit`.

    Attributes:
        harmonic_count: the length of the Fourier series, chosen by cross-validation.
        undetermined_harmonics: those, up to that length and at least to N + 1, that the sweep leaves open.
        distances_m: the mean radial distance of each group of observations; there is one a position.
        error_before_m: each group's mean error under the arctangent formula.
        error_after_m: the same when calibrated, each frame by a fit that left its position out.
        offset_error_m: the standard error that the sweep's noise leaves in a pixel's offset.
    """

    harmonic_count: int
    undetermined_harmonics: tuple[int, ...]
    distances_m: np.ndarray
    error_before_m: np.ndarray
    error_after_m: np.ndarray
    offset_error_m: float

    @property
    def rms_before_m(self) -> float:
        return float(np.sqrt(np.mean(self.error_before_m**2)))

    @property
    def rms_after_m(self) -> float:
        return float(np.sqrt(np.mean(self.error_after_m**2)))


@dataclass(frozen=True, eq=False)
class CalibrationFit:
    """A `calibration`, with a report on each of its `frequencies`, and the frames that were left out."""

    calibration: Calibration
    frequencies: tuple[FrequencyFit, ...]
    skipped_frames: tuple[int, ...]

    def summary(self) -> str:
        """A table for people to read."""
        calibration, sensor, fits = self.calibration, self.calibration.sensor, self.frequencies
        to_mm = 1e3 / sensor.wavenumbers
        dead = np.zeros(calibration.shape, bool) if calibration.dead is None else calibration.dead
        offsets = sensor.phase_offset_rad[:, ~dead]
        rows = {
            "": [f"{frequency / 1e6:g} MHz" for frequency in sensor.frequencies_hz],
            "error before, RMS": [f"{1e3 * fit.rms_before_m:.2f} mm" for fit in fits],
            "error after, held out": [f"{1e3 * fit.rms_after_m:.2f} mm" for fit in fits],
            "global offset": [f"{value:+.1f} mm" for value in offsets.mean(axis=1) * to_mm],
            "pixel offsets, RMS": [f"{value:.2f} mm" for value in offsets.std(axis=1) * to_mm],
            "their standard error": [f"{1e3 * fit.offset_error_m:.2f} mm" for fit in fits],
            "harmonics": [str(fit.harmonic_count) for fit in fits],
            "undetermined harmonics": [
                " ".join(map(str, fit.undetermined_harmonics)) or "none" for fit in fits
            ],
        }
        if calibration.drift_rad_per_c is not None:
            drifts = [f"{value:+.3f} mm/°C" for value in calibration.drift_rad_per_c * to_mm]
            rows[f"drift from {calibration.temperature_c:.1f} °C"] = drifts
        width = 3 + max(len(cell) for cells in rows.values() for cell in cells)
        lines = [f"{name:24}" + "".join(cell.rjust(width) for cell in cells) for name, cells in rows.items()]
        noise = calibration.noise
        return "\n".join(
            [
                *lines,
                "",
                f"phase steps: {'as stated' if calibration.step_sign == 1 else 'of the opposite sign'}",
                f"dead pixels: {dead.sum()} of {dead.size}",
                "noise variance: "
                + (f"{noise.floor:.4g} + {noise.gain:.4g} × level" if noise else "too small to measure"),
            ]
        )
