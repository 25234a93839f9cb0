"""What a calibration found, and how well it does on positions that it has not seen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tofrecon.calibration._precision import Precision
from tofrecon.model.calibration import Calibration
from tofrecon.model.distance_error import DistanceError
from tofrecon.model.sensor import Sensor

_LISTED_DISTANCES_M = 0.5, 1.0, 1.5, 2.0, 3.0, 5.0


@dataclass(frozen=True, eq=False)
class FrequencyFit:
    """One frequency's part of a `CalibrationFit`.

    Attributes:
        harmonic_count: the length of the Fourier series, chosen by cross-validation.
        undetermined_harmonics: those, up to that length and at least to N + 1, that the sweep leaves open.
        distances_m: the mean radial distance of each group of observations; there is one a position.
        error_before_m: each group's mean error under the arctangent formula.
        error_after_m: the same when calibrated, each frame by a fit that left its position out.
        offset_error_m: the standard error of a pixel's offset, as the RMS over the pixels that work.
        offset_errors_m: (H, W), that of each pixel; NaN for a dead one.
        precision: the noise in these frames.
    """

    harmonic_count: int
    undetermined_harmonics: tuple[int, ...]
    distances_m: np.ndarray
    error_before_m: np.ndarray
    error_after_m: np.ndarray
    offset_error_m: float
    offset_errors_m: np.ndarray | None = None
    precision: Precision | None = None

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

    @property
    def precision(self) -> tuple[Precision, ...]:
        """Each frequency's noise in the calibration's frames."""
        return tuple(fit.precision for fit in self.frequencies if fit.precision)

    @property
    def offset_errors_m(self) -> np.ndarray | None:
        """(F, H, W): the standard error of each pixel's offset."""
        images = [fit.offset_errors_m for fit in self.frequencies if fit.offset_errors_m is not None]
        return np.array(images) if images else None

    def _unseen_rows(self) -> dict[str, list[str]]:
        """The summary's rows on pixels that never saw the target. A sweep counts those as dead."""
        return {}

    def _rows(self) -> dict[str, list[str]]:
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
            **self._unseen_rows(),
            "harmonics": [str(fit.harmonic_count) for fit in fits],
            "undetermined harmonics": [
                " ".join(map(str, fit.undetermined_harmonics)) or "none" for fit in fits
            ],
        }
        if calibration.drift_rad_per_c is not None:
            drifts = [f"{value:+.3f} mm/°C" for value in calibration.drift_rad_per_c * to_mm]
            rows[f"drift from {calibration.temperature_c:.1f} °C"] = drifts
        return rows

    def summary(self) -> str:
        """A table for people to read."""
        calibration, noise = self.calibration, self.calibration.noise
        dead = np.zeros(calibration.shape, bool) if calibration.dead is None else calibration.dead
        return "\n".join(
            [
                *_table(self._rows()),
                "",
                f"phase steps: {'as stated' if calibration.step_sign == 1 else 'of the opposite sign'}",
                f"dead pixels: {dead.sum()} of {dead.size}",
                "noise variance: "
                + (f"{noise.floor:.4g} + {noise.gain:.4g} × level" if noise else "too small to measure"),
            ]
        )


@dataclass(frozen=True, eq=False)
class ErrorBudget:
    """The standard error of a calibrated radial distance, as the RMS over the image.

    Attributes:
        total: all of it, which the calibration stores.
        focal_length, square_size: the part that an exact value of either would remove. The two overlap.
        waveform: the part that comes from the harmonics.
    """

    total: DistanceError
    focal_length: DistanceError
    square_size: DistanceError
    waveform: DistanceError

    def summary(self) -> str:
        """A table for people to read."""
        parts = {
            "standard error": self.total,
            "  from the focal length": self.focal_length,
            "  from the square's size": self.square_size,
            "  from the waveform": self.waveform,
        }
        rows = {"radial distance": [f"{distance:g} m" for distance in _LISTED_DISTANCES_M]}
        for name, part in parts.items():
            if part.errors_m.any():
                rows[name] = [f"{1e3 * error:.1f} mm" for error in part(_LISTED_DISTANCES_M)]
        return "\n".join(_table(rows))


@dataclass(frozen=True, eq=False)
class BoardFit(CalibrationFit):
    """A `CalibrationFit` from views of a checkerboard. Its arrays have an entry for each frame that was used.

    Attributes:
        dropped: why each of the `skipped_frames` was left out.
        advice: the poses that would improve the result.
        poses: (V, 3, 4), each [R | t] from the board's frame to the camera's, in metres.
        corners_px: (V, corners, 2), as found.
        corner_error_px: the RMS distance between those and where the lens and the poses put them.
        on_plane: (V, H, W), the pixels whose distance a pose gave.
        square_m: the side of a square: the stated one, corrected as far as the distances show.
        z_error_m: (H, W), the standard error that a fitted lens leaves in the Z of a wall 2 m away.
        errors: what is left in a calibrated distance.
        is_depth_camera: whether the views were depth images, which show no waveform, steps or samples' noise.
    """

    dropped: Mapping[int, str]
    advice: tuple[str, ...]
    poses: np.ndarray
    corners_px: np.ndarray
    corner_error_px: float
    on_plane: np.ndarray
    square_m: float
    z_error_m: np.ndarray
    errors: ErrorBudget | None = None
    is_depth_camera: bool = False

    def _unseen_rows(self) -> dict[str, list[str]]:
        if (errors := self.offset_errors_m) is None:
            return {}
        errors = errors[:, ~self.on_plane.any(axis=0) & np.isfinite(errors[0])]
        cells = [f"{1e3 * np.sqrt(np.mean(each**2)):.2f} mm" for each in errors if each.size]
        return {"  never on the plane": cells} if cells else {}

    def summary(self) -> str:
        camera, source = self.calibration.camera, self.calibration.source
        assert camera is not None
        (fx, _, cx), (_, fy, cy), _ = camera.matrix
        distortion = () if camera.distortion is None else camera.distortion
        lines = [
            f"views: {len(self.poses)} of {len(self.poses) + len(self.dropped)} used; "
            f"their corners fit to {self.corner_error_px:.3f} px RMS",
            *(f"  dropped {frames_text(frames)}: {why}" for why, frames in by_reason(self.dropped).items()),
            f"the board's plane covered {self.on_plane.any(axis=0).mean():.0%} of the pixels",
            f"square: {1e3 * self.square_m:.2f} mm",
            f"lens: fx {fx:.2f}, fy {fy:.2f}, cx {cx:.2f}, cy {cy:.2f}",
            f"distortion: {' '.join(f'{value:.5f}' for value in distortion) or 'none'}",
        ]
        if self.z_error_m.any():
            usual, worst = 1e3 * np.sqrt(np.mean(self.z_error_m**2)), 1e3 * self.z_error_m.max()
            lines.append(f"its standard error in Z at 2 m: {usual:.1f} mm RMS, {worst:.1f} mm at worst")
        if source is None:
            lines.append("source: unknown, because the amplitudes do not follow distance and angle")
        else:
            white = source.white_amplitude
            lines.append(
                f"source: {source.intensity(np.array([0.5, 0, 0.75**0.5])):.0%} of its intensity at 30°; "
                + (f"white at 1 m gives {white:.4g}" if white else "its strength varies between the views")
            )
        advice = (
            ["", "to improve it, add views:", *(f"  {pose}" for pose in self.advice)] if self.advice else []
        )
        if self.is_depth_camera:
            fitted = "\n".join(
                _table({k: row for k, row in self._rows().items() if k and "harmonics" not in k})
            )
        else:
            fitted = super().summary()
        errors = ["", self.errors.summary()] if self.errors else []
        return "\n".join([*lines, "", fitted, *errors, *advice])


def pixel_errors(offset_errors_m: np.ndarray, sensor: Sensor) -> np.ndarray:
    """(H, W): what the (F, H, W) offsets' errors leave in a distance. A dead pixel gets the others' RMS."""
    errors = np.average(offset_errors_m, axis=0, weights=sensor.wavenumbers**2)
    return np.nan_to_num(errors, nan=np.sqrt(np.nanmean(errors**2)))


def with_pixels(
    reports: Sequence[FrequencyFit], offset_errors_m: np.ndarray, precision: Sequence[Precision]
) -> tuple[FrequencyFit, ...]:
    return tuple(
        replace(report, offset_errors_m=errors, precision=each)
        for report, errors, each in zip(reports, offset_errors_m, precision, strict=True)
    )


def _table(rows: Mapping[str, list[str]]) -> list[str]:
    width = 3 + max(len(cell) for cells in rows.values() for cell in cells)
    return [f"{name:24}" + "".join(cell.rjust(width) for cell in cells) for name, cells in rows.items()]


def by_reason(dropped: Mapping[int, str]) -> dict[str, list[int]]:
    return {why: [frame for frame in sorted(dropped) if dropped[frame] == why] for why in dropped.values()}


def frames_text(frames: list[int], most: int = 12) -> str:
    listed = ", ".join(map(str, frames[:most])) + (f" and {len(frames) - most} more" if frames[most:] else "")
    return f"frame{'s' * (len(frames) > 1)} {listed}"
