"""Depth in colour, the same way in previews, figures and the report."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

# A neutral grey, which none of the colour maps in use contains.
INVALID_COLOR = "#808080"
DEPTH_COLORS = "turbo"

_DPI = 110
_PANEL_INCHES = 4.2


def colormap(name: str) -> Colormap:
    return colormaps[name].with_extremes(bad=INVALID_COLOR)


def depth_limits(depths: Iterable[np.ndarray]) -> tuple[float, float]:
    """One colour range for all the images, which a few wrong wraps do not stretch."""
    valid = (depth[np.isfinite(depth)] for depth in depths)
    spans = [np.percentile(values, (0.5, 99.5)) for values in valid if values.size]
    near, far = (float(np.min(spans)), float(np.max(spans))) if spans else (0.0, 1.0)
    margin = max(0.03 * (far - near), 0.005)
    return max(near - margin, 0.0), far + margin


def image_grid(
    panels: Sequence[tuple[str, np.ndarray]],
    *,
    label: str,
    limits: tuple[float, float],
    colors: str = DEPTH_COLORS,
    columns: int = 3,
    panel_inches: float = _PANEL_INCHES,
) -> Figure:
    """Titled images in rows, on one colour scale."""
    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    height, width = panels[0][1].shape
    aspect = float(np.clip(height / width, 0.3, 1.6))
    size = columns * panel_inches + 1.0, rows * (panel_inches * aspect + 0.35)
    figure = Figure(figsize=size, dpi=_DPI, layout="compressed")
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in grid:
        axes.set_axis_off()
    for axes, (title, image) in zip(grid, panels, strict=False):
        # Smoothing would hide the noise and outliers that these pictures are there to show.
        shown = axes.imshow(image, colormap(colors), vmin=limits[0], vmax=limits[1], interpolation="nearest")
        axes.set_title(title, fontsize=11, parse_math=False)
        if aspect != height / width:
            axes.set_aspect(aspect * width / height)
    figure.colorbar(shown, ax=list(grid), label=label, aspect=20 * rows, pad=0.015)
    return figure


def write_preview(path: Path, depth_m: np.ndarray, label: str, limits: tuple[float, float]) -> None:
    """A coloured picture of one depth image, with its scale."""
    inches = float(np.clip(depth_m.shape[1] / _DPI, 6, 18))
    image_grid([("", depth_m)], label=label, limits=limits, panel_inches=inches).savefig(path)
