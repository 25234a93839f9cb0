"""The figures of a comparison."""

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tofrecon.evaluation._camera_depth import CAMERA
from tofrecon.evaluation._corrected import found_sensor
from tofrecon.evaluation._disagreement import WINDOW_PX
from tofrecon.evaluation._images import on_finest_grid
from tofrecon.evaluation._shading import shaded
from tofrecon.evaluation.comparison import TRUTH, Comparison, MethodRun
from tofrecon.evaluation.metrics import OUTLIER_M
from tofrecon.io._pictures import depth_limits, image_grid
from tofrecon.model import Camera, Capture, Sensor
from tofrecon.model._holes import filled
from tofrecon.reconstruction import wrapped_depths

ERROR_COLORS = "RdBu_r"
RESIDUAL_COLORS = "magma"
# Grey is a shade there, so it cannot mark the invalid pixels.
UNSHADED_COLOR = "#3a6ea5"
_DEPTH_LABEL = "radial distance (m)"


def depth_scale(comparison: Comparison) -> tuple[float, float]:
    """The colour range of the depths: the truth's, or else the range of the median over the methods."""
    if comparison.capture.ground_truth_m is not None:
        return depth_limits([comparison.capture.ground_truth_m])
    depths = np.ma.masked_invalid(on_finest_grid(*(run.result.depth for run in comparison.runs.values())))
    return depth_limits([np.ma.median(depths, axis=0).filled(np.nan)])


def residual_scale(comparison: Comparison) -> tuple[float, float]:
    return 0.0, _high_value(run.residual for run in comparison.runs.values())


def amplitude_scale(amplitude: np.ndarray) -> tuple[float, float]:
    return 0.0, _high_value([amplitude])


def bias_scale(bias_m: np.ndarray) -> tuple[float, float]:
    """The colour range of a bias in millimetres, not stretched by the few pixels whose wrap changed."""
    limit = float(f"{1200 * _high_value([bias_m], 95):.2g}")
    return -limit, limit


def stated_camera(comparison: Comparison, width: int) -> Camera | None:
    """The lens for images of this width. A result's may have come from a calibration."""
    cameras = [(run.result.camera, run.result.depth.shape[1]) for run in comparison.runs.values()]
    cameras.append((comparison.capture.camera, comparison.capture.shape[1]))
    return next((camera.scaled(width / own_width) for camera, own_width in cameras if camera), None)


def relief(comparison: Comparison, depth_m: np.ndarray) -> np.ndarray:
    """One of a comparison's depths, shaded at its own resolution."""
    is_z = comparison.runs[comparison.main_method].result.depth_is_z
    return shaded(depth_m, stated_camera(comparison, depth_m.shape[1]), depth_is_z=is_z)


def measurements_figure(comparison: Comparison) -> Figure | None:
    capture = comparison.capture
    if (own := capture.depth_image) is not None:
        if own.amplitude is None:
            return None
        panels = [("the camera's amplitude", own.amplitude)]
        return image_grid(panels, label="amplitude", limits=amplitude_scale(own.amplitude), colors="gray")
    measured = capture.sensor.differences(capture.usable_samples())
    panels = [
        (f"{frequency}, {name}", image)
        for frequency, images in zip(_frequency_names(capture.sensor), measured, strict=True)
        for name, image in zip(_measurement_names(capture.sensor), images, strict=True)
    ]
    limit, count = _high_value([measured]), measured.shape[1]
    return image_grid(
        panels, label="difference measurement", limits=(-limit, limit), colors="PuOr_r", columns=min(count, 4)
    )


def waveform_figure(comparison: Comparison) -> Figure | None:
    if comparison.capture.depth_image is not None:
        return None
    sensor = comparison.capture.sensor
    degrees = np.linspace(0, 360, 361)
    figure = Figure(figsize=(7, 3.6), dpi=110, layout="constrained")
    axes = figure.subplots()
    for index, (name, waveform) in enumerate(zip(_frequency_names(sensor), sensor.waveforms, strict=True)):
        # Each line is thinner than the last, so that equal waveforms all stay visible.
        axes.plot(degrees, waveform(np.radians(degrees)), label=name, linewidth=4 / (1 + 1.5 * index))
    if (auto := comparison.runs.get("auto")) and "harmonics" in auto.result.parameters:
        found = found_sensor(comparison.capture, auto.result)
        for index, (name, g) in enumerate(zip(_frequency_names(found), found.waveforms, strict=True)):
            axes.plot(degrees, g(np.radians(degrees)), f"C{index}--", label=f"{name}, found by auto")
    axes.plot(degrees, np.cos(np.radians(degrees)), "k:", label="cosine")
    axes.set(xlabel="phase (degrees)", ylabel="correlation g", xlim=(0, 360), xticks=range(0, 361, 90))
    axes.legend()
    axes.grid(alpha=0.3)
    return figure


def closed_form_figure(comparison: Comparison) -> Figure | None:
    if comparison.capture.depth_image is not None:
        return None
    sensor = comparison.capture.sensor
    names = zip(_frequency_names(sensor), sensor.wrap_lengths_m, strict=True)
    titles = [f"{name}, wraps at {length:.2f} m" for name, length in names]
    panels = list(zip(titles, wrapped_depths(comparison.capture), strict=True))
    return image_grid(panels, label="wrapped distance (m)", limits=(0, sensor.wrap_lengths_m.max()))


def reconstructions_figure(comparison: Comparison) -> Figure:
    panels = _depths(comparison)
    columns = 4 if len(panels) > 6 else 3
    label = "Z (m)" if comparison.capture.depth_is_z else _DEPTH_LABEL
    return image_grid(panels, label=label, limits=depth_scale(comparison), columns=columns)


def shaded_figure(comparison: Comparison) -> Figure:
    panels = [(name, relief(comparison, depth)) for name, depth in _depths(comparison)]
    # Grain shows only where each of the image's pixels has one of the picture's.
    inches = float(np.clip(max(image.shape[1] for _, image in panels) / 100, 4.2, 8))
    label = "lit from the upper left; blue: no value"
    figure = image_grid(panels, label=label, limits=(0, 1), colors="gray", panel_inches=inches)
    for image in (image for axes in figure.axes for image in axes.images):
        image.set_cmap(image.get_cmap().with_extremes(bad=UNSHADED_COLOR))
    return figure


def disagreement_figure(comparison: Comparison) -> Figure | None:
    if not (gaps := comparison.disagreements_m):
        return None
    panels = [(name, 1000 * gap) for name, gap in gaps.items()]
    limits, label = bias_scale(np.array(list(gaps.values()))), f"mm, over {WINDOW_PX}×{WINDOW_PX} pixels"
    return image_grid(panels, label=label, limits=limits, colors=ERROR_COLORS)


def errors_figure(comparison: Comparison) -> Figure | None:
    capture = comparison.capture
    if capture.ground_truth_m is None:
        return None
    panels = [
        (_titled(name, run), 1000 * scored_error(run.result.depth, capture))
        for name, run in comparison.runs.items()
    ]
    limit = 1000 * OUTLIER_M
    label = "depth − truth (mm); grey: no truth"
    return image_grid(panels, label=label, limits=(-limit, limit), colors=ERROR_COLORS)


def changes_figure(comparison: Comparison) -> Figure | None:
    """The figure of each method's changes to a depth camera's own depth."""
    camera = comparison.runs.get(CAMERA)
    if camera is None or len(comparison.runs) < 2:
        return None
    changes = {
        name: np.subtract(*on_finest_grid(run.result.depth, camera.result.depth))
        for name, run in comparison.runs.items()
        if run is not camera
    }
    panels = [(name, 1000 * change) for name, change in changes.items()]
    limits = bias_scale(np.concatenate([change.ravel() for change in changes.values()]))
    return image_grid(panels, label="depth − the camera's (mm)", limits=limits, colors=ERROR_COLORS)


def residuals_figure(comparison: Comparison) -> Figure:
    panels = [(name, run.residual) for name, run in comparison.runs.items()]
    return image_grid(
        panels, label="data residual", limits=residual_scale(comparison), colors=RESIDUAL_COLORS
    )


def multipath_figure(comparison: Comparison) -> Figure | None:
    """The figure of the removed multipath bias; with a truth, also of the errors before and after."""
    bias, off, capture = comparison.removed_bias_m, comparison.multipath_off, comparison.capture
    if bias is None or off is None:
        return None
    panels, label = [("multipath removed by auto", 1000 * bias)], "depth with it − without it (mm)"
    if capture.ground_truth_m is not None:
        before, after = (
            (_titled(name, run), 1000 * scored_error(run.result.depth, capture))
            for name, run in (("before", off), ("after", comparison.runs["auto"]))
        )
        panels, label = [before, *panels, after], "too far by (mm)"
    return image_grid(panels, label=label, limits=bias_scale(bias), colors=ERROR_COLORS)


def energy_figure(comparison: Comparison) -> Figure | None:
    """One panel for each method's own energy; runs of one method share theirs."""
    curves: dict[str, dict[str, np.ndarray]] = {}
    for name, run in comparison.runs.items():
        if run.result.energy is not None and len(run.result.energy):
            curves.setdefault(run.result.method, {})[name] = run.result.energy
    if not curves:
        return None
    figure = Figure(figsize=(5 * len(curves), 3.6), dpi=110, layout="constrained")
    for axes, runs in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves.values(), strict=True):
        for name, energy in runs.items():
            label = f"{name}: from {energy[0]:.6g} to {energy[-1]:.6g}"
            axes.plot(energy, "o-", markersize=4, label=label)
        later = np.concatenate([energy[1:] for energy in runs.values()])
        start = max(energy[0] for energy in runs.values())
        if later.size and 0 < 3 * (span := np.ptp(later)) < start - later.max():
            # The first step would dwarf the others, so the start stays above the frame.
            axes.set_ylim(later.min() - 0.05 * span, later.max() + 0.4 * span)
        axes.set(xlabel="outer iteration", ylabel="energy")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend()
        axes.grid(alpha=0.3)
    return figure


def side_by_side_figure(comparison: Comparison, titles: Mapping[str, str]) -> Figure:
    """The depths of the methods that `titles` names."""
    runs = {title: comparison.runs[name] for name, title in titles.items()}
    panels = [(_titled(title, run), run.result.depth) for title, run in runs.items()]
    return image_grid(panels, label=_DEPTH_LABEL, limits=depth_scale(comparison))


def _depths(comparison: Comparison) -> list[tuple[str, np.ndarray]]:
    panels = [(name, run.result.depth) for name, run in comparison.runs.items()]
    truth = comparison.capture.ground_truth_m
    return panels if truth is None else [*panels, (TRUTH, truth)]


def scored_error(depth: np.ndarray, capture: Capture) -> np.ndarray:
    assert capture.ground_truth_m is not None
    return np.subtract(*on_finest_grid(filled(depth), capture.ground_truth_m))


def _titled(name: str, run: MethodRun) -> str:
    return name if run.errors is None else f"{name}: mean error {1000 * run.errors.mean_m:.1f} mm"


def _high_value(images: Iterable[np.ndarray], percentile: float = 99) -> float:
    """A scale's upper end: above nearly all the magnitudes, and never 0."""
    values = np.concatenate([np.abs(image[np.isfinite(image)]) for image in images])
    return float(np.percentile(values, percentile) or values.max()) if values.any() else 1.0


def _frequency_names(sensor: Sensor) -> list[str]:
    return [f"{frequency / 1e6:g} MHz" for frequency in sensor.frequencies_hz]


def _measurement_names(sensor: Sensor) -> list[str]:
    degrees, matrix = np.degrees(sensor.phase_steps_rad), sensor.difference_matrix
    if (np.count_nonzero(matrix, axis=1) == 2).all():
        return [f"{degrees[row.argmax()]:.4g}° − {degrees[row.argmin()]:.4g}°" for row in matrix]
    return [f"contrast {index + 1}" for index in range(len(matrix))]
