"""The picture of a calibration."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tofrecon.calibration import BoardFit, CalibrationFit, FrequencyFit
from tofrecon.io._pictures import colormap
from tofrecon.model import Waveform

_FARTHEST_M = 5.0


def calibration_figure(fit: CalibrationFit) -> Figure:
    """A row for each frequency: the waveform, the error before and after, and the offsets.

    A `BoardFit` has a last row on the views, the lens, and the error by distance.
    """
    calibration, sensor = fit.calibration, fit.calibration.sensor
    count = len(fit.frequencies) + isinstance(fit, BoardFit)
    figure = Figure(figsize=(16, 3.4 * count), dpi=100, layout="constrained")
    rows = figure.subplots(count, 4, squeeze=False)
    if isinstance(fit, BoardFit):
        _draw_views(fit, *rows[-1])
    for index, (report, (waveform, before, after, offsets)) in enumerate(
        zip(fit.frequencies, rows, strict=False)
    ):
        if isinstance(fit, BoardFit) and fit.is_depth_camera:
            waveform.set_axis_off()
        else:
            name = f"{sensor.frequencies_hz[index] / 1e6:g} MHz"
            _draw_waveform(waveform, sensor.waveforms[index], name, report)
        _draw_errors(before, report.distances_m, report.error_before_m, "C3")
        before.set_title(f"before: {1e3 * report.rms_before_m:.2f} mm RMS")
        _draw_errors(after, report.distances_m, report.error_after_m, "C0")
        after.axhline(0, color="black", linewidth=0.6)
        after.set_title(f"after, held out: {1e3 * report.rms_after_m:.2f} mm RMS")
        _draw_offsets(
            offsets, 1e3 * sensor.phase_offset_rad[index] / sensor.wavenumbers[index], calibration.dead
        )
    return figure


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


def _draw_waveform(axes: Axes, waveform: Waveform, frequency: str, report: FrequencyFit) -> None:
    degrees = np.linspace(0, 360, 361)
    axes.plot(degrees, waveform(np.radians(degrees)), label="fitted")
    axes.plot(degrees, np.cos(np.radians(degrees)), "k:", label="cosine")
    axes.set(xlabel="phase (degrees)", ylabel="correlation g", xlim=(0, 360), xticks=range(0, 361, 90))
    axes.set_title(f"{frequency}: waveform up to harmonic {report.harmonic_count}")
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
