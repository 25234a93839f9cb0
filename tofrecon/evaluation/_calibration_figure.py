"""The picture of a calibration."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tofrecon.calibration import BoardFit, Calibration, CalibrationFit, FrequencyFit, OffsetFit, Precision
from tofrecon.calibration._scenes import precision_in_scenes
from tofrecon.evaluation._plots import plain_numbers
from tofrecon.io._pictures import colormap
from tofrecon.model import Capture, Sensor, Waveform

_FARTHEST_M = 5.0


def calibration_figure(
    fit: CalibrationFit | OffsetFit | Calibration, frames: Capture | None = None
) -> Figure:
    """A row for each frequency, with its waveform and offsets, and one on the noise.

    A `CalibrationFit` adds the errors before and after, and the offsets' standard error. A `BoardFit` also
    has a row on the views, the lens, and the error by distance.

    Args:
        frames: ordinary ones, in which to measure the noise. A fit has measured it in its own.
    """
    calibration = fit if isinstance(fit, Calibration) else fit.calibration
    sensor, reports = calibration.sensor, fit.frequencies if isinstance(fit, CalibrationFit) else ()
    count, columns = len(sensor.waveforms) + isinstance(fit, BoardFit) + 1, 4 if reports else 2
    figure = Figure(figsize=(16 if reports else 10, 3.4 * count), dpi=100, layout="constrained")
    rows = figure.subplots(count, columns, squeeze=False)
    for index, (name, row) in enumerate(zip(_names(sensor), rows, strict=False)):
        if isinstance(fit, BoardFit) and fit.is_depth_camera:
            row[0].set_axis_off()
        else:
            length = f" up to harmonic {reports[index].harmonic_count}" if reports else ""
            _draw_waveform(row[0], sensor.waveforms[index], f"{name}: waveform{length}")
        if reports:
            _draw_report(reports[index], *row[1:3])
        offsets_mm = 1e3 * sensor.phase_offset_rad[index] / sensor.wavenumbers[index]
        _draw_offsets(row[-1], offsets_mm, calibration.dead)
        if isinstance(fit, OffsetFit):
            row[-1].set_title(f"offsets, after a shift of {1e3 * fit.shift_m[index]:+.2f} mm")
    if isinstance(fit, BoardFit):
        _draw_views(fit, *rows[-2])
    if frames is not None:
        _draw_noise(precision_in_scenes(frames, calibration), frames.sensor, *rows[-1, :2])
    else:
        _draw_noise(() if isinstance(fit, Calibration) else fit.precision, sensor, *rows[-1, :2])
    if isinstance(fit, CalibrationFit) and reports:
        rows[-1, 2].set_axis_off()
        _draw_offset_errors(rows[-1, 3], fit.offset_errors_m)
    return figure


def _names(sensor: Sensor) -> list[str]:
    return [f"{frequency / 1e6:g} MHz" for frequency in sensor.frequencies_hz]


def _draw_noise(
    precision: Sequence[Precision], sensor: Sensor, by_amplitude: Axes, by_distance: Axes
) -> None:
    by_amplitude.set(title="a pixel's noise against amplitude", xlabel="amplitude (the samples' unit)")
    by_distance.set(title="a pixel's noise against distance", xlabel="radial distance (m)")
    for name, each in zip(_names(sensor), precision, strict=False):
        for axes, table in (by_amplitude, each.by_amplitude), (by_distance, each.by_distance):
            axes.plot(table[:, 0], 1e3 * table[:, 1], "o-", markersize=3, linewidth=1, label=name)
    if any(each.by_amplitude[:, 1].any() for each in precision):
        by_amplitude.set(xscale="log", yscale="log")
        for axis in by_amplitude.xaxis, by_amplitude.yaxis:
            plain_numbers(axis)
        by_amplitude.tick_params("x", labelrotation=45)
    by_distance.set_ylim(0, 1.1 * by_distance.get_ylim()[1])
    for axes in by_amplitude, by_distance:
        axes.set_ylabel("σ (mm)")
        axes.grid(alpha=0.3)
        if not any(len(each.by_amplitude) + len(each.by_distance) for each in precision):
            axes.text(0.5, 0.5, "not measured", transform=axes.transAxes, ha="center")
        elif len(precision) > 1:
            axes.legend()


def _draw_offset_errors(axes: Axes, errors_m: np.ndarray | None) -> None:
    if errors_m is None:
        return axes.set_axis_off()
    image = 1e3 * np.sqrt(np.mean(errors_m**2, axis=0))
    _draw_image(axes, np.minimum(image, np.nanpercentile(image, 99)), "the offsets' standard error", "mm")
    axes.images[0].set_clim(vmin=0)


def _draw_report(report: FrequencyFit, before: Axes, after: Axes) -> None:
    _draw_errors(before, report.distances_m, report.error_before_m, "C3")
    before.set_title(f"before: {1e3 * report.rms_before_m:.2f} mm RMS")
    _draw_errors(after, report.distances_m, report.error_after_m, "C0")
    after.axhline(0, color="black", linewidth=0.6)
    after.set_title(f"after, held out: {1e3 * report.rms_after_m:.2f} mm RMS")


def _draw_views(fit: BoardFit, corners: Axes, coverage: Axes, lens: Axes, budget: Axes) -> None:
    calibration = fit.calibration
    height, width = calibration.shape
    for view in fit.corners_px:
        corners.plot(*view.T, ".", markersize=2)
    corners.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5), aspect="equal")
    corners.set_title(f"corners of {len(fit.poses)} views: {fit.corner_error_px:.3f} px RMS")
    counts = fit.on_plane.sum(axis=0)
    _draw_image(coverage, np.where(counts, counts, np.nan), "views of the plane (none grey)", "views")
    if fit.z_error_m.any():
        _draw_image(
            lens,
            1e3 * np.minimum(fit.z_error_m, np.percentile(fit.z_error_m, 99)),
            "the lens's error in Z at 2 m",
            "mm",
        )
    else:
        lens.set_axis_off()
    if fit.errors is not None:
        distances = np.linspace(0, _FARTHEST_M, 101)
        for name, part in vars(fit.errors).items():
            if part.errors_m.any():
                budget.plot(distances, 1e3 * part(distances), label=name.replace("_", " "))
        budget.set(title="standard error", xlabel="radial distance (m)", ylabel="mm", ylim=(0, None))
        budget.legend()
        budget.grid(alpha=0.3)


def _draw_image(axes: Axes, image: np.ndarray, title: str, unit: str) -> None:
    axes.figure.colorbar(
        axes.imshow(image, colormap("viridis"), interpolation="nearest"), ax=axes, label=unit
    )
    axes.set_title(title)


def _draw_waveform(axes: Axes, waveform: Waveform, title: str) -> None:
    degrees = np.linspace(0, 360, 361)
    axes.plot(degrees, waveform(np.radians(degrees)), label="calibrated")
    axes.plot(degrees, np.cos(np.radians(degrees)), "k:", label="cosine")
    axes.set(xlabel="phase (degrees)", ylabel="correlation g", xlim=(0, 360), xticks=range(0, 361, 90))
    axes.set_title(title)
    axes.legend(loc="upper center")
    axes.grid(alpha=0.3)


def _draw_errors(axes: Axes, distances_m: np.ndarray, errors_m: np.ndarray, color: str) -> None:
    axes.plot(distances_m, 1e3 * errors_m, "o-", color=color, markersize=4, linewidth=0.7)
    axes.set(xlabel="radial distance (m)", ylabel="mean error (mm)")
    axes.grid(alpha=0.3)


def _draw_offsets(axes: Axes, offsets_mm: np.ndarray, dead: np.ndarray | None) -> None:
    image = offsets_mm if dead is None else np.where(dead, np.nan, offsets_mm)
    low, high = np.nanpercentile(image, (0.5, 99.5))
    shown = axes.imshow(image, colormap("viridis"), vmin=low, vmax=high, interpolation="nearest")
    axes.set_title("offsets (dead pixels grey)")
    axes.figure.colorbar(shown, ax=axes, label="mm")
