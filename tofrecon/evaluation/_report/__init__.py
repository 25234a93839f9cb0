"""One HTML page that holds a comparison, its images and the script that shows them."""

import base64
import json
import zlib
from collections.abc import Mapping
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from tofrecon._version import __version__
from tofrecon.evaluation import _figures, _uncertainty_figures
from tofrecon.evaluation._disagreement import WINDOW_PX
from tofrecon.evaluation._external import EXTERNAL
from tofrecon.evaluation._images import resampled
from tofrecon.evaluation._table import coverage_cells, table_cells
from tofrecon.evaluation.comparison import MULTIPATH_OFF, TRUTH, Comparison
from tofrecon.evaluation.metrics import OUTLIER_M
from tofrecon.io._pictures import DEPTH_COLORS, INVALID_COLOR, colormap
from tofrecon.model import Camera, Result, Status
from tofrecon.model.camera import ASSUMED_VIEW_DEGREES

# The figures that show what the interactive maps do not.
_CAPTIONS = {
    "measurements": "The background-free measurements",
    "closed_form": "The closed form of each frequency alone",
    "waveform": "The waveform in use",
    "energy": "The energy of each iterative method",
}
_ERROR_NOTE = (
    "Errors are taken over every pixel with a ground truth. An invalid pixel takes its nearest valid "
    "neighbour's depth, and always counts as off by over 10 cm."
)
_RESIDUAL_NOTE = (
    "The residual is the RMS misfit to the measurements, in the samples' unit or a depth camera's metres. "
    "It is no measure of accuracy: a method that follows the noise gets a low one."
)
_COVERAGE_NOTE = (
    "Over the valid pixels with a ground truth. Of Gaussian errors, 68% lie within the uncertainty σ "
    "and 95% within twice that: with less a method is too sure of itself, and with more too cautious. "
    "The second plot groups the pixels into tenths by their uncertainty."
)
_FOUND_NOTE = (
    "That of auto is taken with the motion, offsets, waveform, glare and blur that it found, and before it "
    "removed any multipath, since the samples hold that light."
)
_NO_LENS_NOTE = (
    f"The capture states no lens, so the clouds assume a view of {ASSUMED_VIEW_DEGREES:g}° and may look bent."
)
_DISAGREEMENT_NOTE = (
    f"The lowest frequency's distance minus the highest one's, over {WINDOW_PX}×{WINDOW_PX} pixels, before "
    "any correction. Multipath makes it positive in corners, an unstated offset shifts it, and a wrong "
    "waveform draws bands along the depth."
)
_PARTS_NOTE = "Shares of the variance that the method expects to be left after its corrections."
_PART_NAMES = {"edges": "edges and wraps"}
# Between this many rays a side, the page interpolates the others to within about 0.1 mm a metre.
_RAYS_A_SIDE = 65
_INVALID_CODE = 2**16 - 1


def report_page(comparison: Comparison, title: str, pictures: Mapping[str, bytes]) -> str:
    """The page's text. `pictures` are PNG files by figure name."""
    has_truth = comparison.capture.ground_truth_m is not None
    notes = [_ERROR_NOTE if has_truth else "The capture has no ground truth.", _RESIDUAL_NOTE]
    return Template(asset("page.html")).substitute(
        style=asset("page.css"),
        script=asset("clouds.js") + asset("page.js"),
        title=escape(title),
        summary=_summary(comparison),
        table=html_table(table_cells(comparison)),
        note=" ".join(notes + [_FOUND_NOTE] * bool(comparison.notes)),
        lens_note="" if _figures.stated_camera(comparison, 1) else _NO_LENS_NOTE,
        disagreement_note=_DISAGREEMENT_NOTE,
        parts_note=_PARTS_NOTE,
        findings=_findings(comparison),
        calibration=_calibration(comparison, pictures),
        multipath=_figure(pictures, "multipath", "The multipath that auto removed") if has_truth else "",
        figures="\n".join(_figure(pictures, name, caption) for name, caption in _CAPTIONS.items()),
        data=json.dumps(_data(comparison)).replace("<", "\\u003c"),
        version=__version__,
    )


def asset(name: str) -> str:
    return (files(__name__) / name).read_text("utf-8")


def _summary(comparison: Comparison) -> str:
    capture, sensor = comparison.capture, comparison.capture.sensor
    height, width = next(iter(comparison.runs.values())).result.depth.shape
    frequencies = ", ".join(f"{frequency / 1e6:g}" for frequency in sensor.frequencies_hz)
    if capture.depth_image is None:
        signal = f"{frequencies} MHz · {len(sensor.phase_steps_rad)} phase steps"
    else:
        signal = "a depth camera" + f" at {frequencies} MHz" * capture.depth_image.has_frequency
    return f"{signal} · sensor {capture.shape[1]}×{capture.shape[0]} · depth {width}×{height}"


def _findings(comparison: Comparison) -> str:
    items = "".join(f"<li>{escape(note)}</li>" for note in comparison.notes)
    return items and f'<section id="findings"><h2>Notes of auto</h2><ul>{items}</ul></section>'


def _calibration(comparison: Comparison, pictures: Mapping[str, bytes]) -> str:
    if "reliability" not in pictures:
        return ""
    return (
        '<section id="calibration"><div><h2>Does the uncertainty match the errors?</h2>'
        f'<div class="scroll"><table id="coverage">{html_table(coverage_cells(comparison))}</table></div>'
        f'<p class="note">{_COVERAGE_NOTE}</p></div>'
        f"{html_image(pictures['reliability'], 'Reliability')}</section>"
    )


def _figure(pictures: Mapping[str, bytes], name: str, caption: str) -> str:
    if name not in pictures:
        return ""
    return f"<figure><figcaption>{caption}</figcaption>{html_image(pictures[name], caption)}</figure>"


def html_image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def html_table(cells: list[list[str]]) -> str:
    headings, *rows = cells
    return "\n".join(
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in [("th", headings), *(("td", row) for row in rows)]
    )


def _data(comparison: Comparison) -> dict[str, Any]:
    layers: dict[str, dict[str, np.ndarray]] = {}
    truth = comparison.capture.ground_truth_m
    runs = dict(comparison.runs)
    if comparison.multipath_off is not None:
        runs[MULTIPATH_OFF] = comparison.multipath_off
    for name, run in runs.items():
        layers[name] = {key: getattr(run.result, key) for key in ("depth", "confidence", "status")}
        layers[name]["uncertainty"] = 1000 * run.result.uncertainty_m
        if truth is None:
            layers[name]["residual"] = run.residual
    if truth is not None:
        layers[TRUTH] = {"depth": truth}
    for layer in layers.values():
        layer["shaded"] = _figures.relief(comparison, layer["depth"])
    shape = max((layer["depth"].shape for layer in layers.values()), key=sum)
    if truth is None:
        misfit = {"residual": _scale(_figures.RESIDUAL_COLORS, _figures.residual_scale(comparison))}
    else:
        misfit = {"error": _scale(_figures.ERROR_COLORS, (-1000 * OUTLIER_M, 1000 * OUTLIER_M))}
    right = comparison.main_method
    external = [name for name, run in runs.items() if run.result.method == EXTERNAL]
    amplitude = runs[right].result.amplitude
    key, image, scale = _common_map(comparison)
    disagreement = None
    if comparison.disagreements_m:
        pair, gap = next(iter(comparison.disagreements_m.items()))
        scale["disagreement"] = _scale(_figures.ERROR_COLORS, _figures.bias_scale(gap))
        disagreement = {"pair": pair, "image": _pack("disagreement", resampled(1000 * gap, shape))}
    return {
        "left": (external or list(runs))[0],
        "right": right,
        "common": {"key": key, "image": None if image is None else _pack(key, resampled(image, shape))},
        "disagreement": disagreement,
        "parts": _parts(runs[right].result, shape),
        "amplitude": _pack("amplitude", resampled(amplitude, shape)),
        # An even amplitude would show a cloud as one flat patch.
        "firstColouring": "amplitude" if _has_contrast(amplitude) else "depth",
        "rays": _rays(comparison, shape) | {"depthIsZ": runs[right].result.depth_is_z},
        "height": shape[0],
        "width": shape[1],
        "truth": None if truth is None else TRUTH,
        "invalidColor": INVALID_COLOR,
        "flags": [[flag.value, str(flag.name).lower().replace("_", " ")] for flag in Status],
        "scales": {
            "depth": _scale(DEPTH_COLORS, _figures.depth_scale(comparison)),
            "shaded": _scale("gray", (0, 1)) | {"invalidColor": _figures.UNSHADED_COLOR},
            "confidence": _scale("viridis", (0, 1)),
            "uncertainty": _scale(
                _uncertainty_figures.UNCERTAINTY_COLORS, _uncertainty_figures.uncertainty_scale(comparison)
            ),
            "amplitude": _amplitude_scale(amplitude),
            **scale,
            **misfit,
        },
        "layers": [
            {
                "name": name,
                "images": {key: _pack(key, resampled(image, shape)) for key, image in layer.items()},
            }
            for name, layer in layers.items()
        ],
    }


def _parts(result: Result, shape: tuple[int, ...]) -> dict[str, Any]:
    """Packed images of each uncertainty part's share of the variance.

    To hold these for every method would make the page several times as large.
    """
    parts = result.uncertainty_parts() if result.uncertainty_parts else {}
    total = np.maximum(sum(part**2 for part in parts.values()), np.finfo(np.float32).tiny)
    shares = {name: part**2 / total for name, part in parts.items()}
    return {
        _PART_NAMES.get(name, name.replace("_", " ")): _pack("share", resampled(share, shape))
        for name, share in shares.items()
        if (share > 0).any()
    }


def _amplitude_scale(amplitude: np.ndarray) -> dict[str, Any]:
    """The grey scale of the amplitude, capped at five times the median.

    One near object may be a hundred times as bright as the rest, which must stay visible.
    """
    low, high = _figures.amplitude_scale(amplitude)
    if (lit := amplitude[amplitude > 0]).size:
        high = min(high, 5 * float(np.median(lit)))
    return _scale("gray", (low, high), power=0.5)


def _has_contrast(amplitude: np.ndarray) -> bool:
    lit = amplitude[amplitude > 0]
    return bool(lit.size and np.percentile(lit, 10) < 0.7 * np.percentile(lit, 90))


def _rays(comparison: Comparison, shape: tuple[int, ...]) -> dict[str, Any]:
    """The x and y of the unit rays on a grid from corner to corner. Every pixel's would double the page."""
    height, width = shape
    camera = _figures.stated_camera(comparison, width) or Camera.assumed((height, width))
    rows, columns = (min(max(side, 2), _RAYS_A_SIDE) for side in shape)
    to_grid = np.diag([(columns - 1) / max(width - 1, 1), (rows - 1) / max(height - 1, 1), 1])
    rays = Camera(to_grid @ camera.matrix, camera.distortion).unfolded_rays((rows, columns))
    return {
        "rows": rows,
        "columns": columns,
        "x": _pack("ray", rays[..., 0]),
        "y": _pack("ray", rays[..., 1]),
        "pixelAngle": 1 / camera.matrix.diagonal()[:2].min(),
    }


def _common_map(comparison: Comparison) -> tuple[str, np.ndarray | None, dict[str, Any]]:
    """The name of the one map that all methods share, with its image and scale unless the page has them."""
    if (bias := comparison.removed_bias_m) is not None:
        return "bias", 1000 * bias, {"bias": _scale(_figures.ERROR_COLORS, _figures.bias_scale(bias))}
    if (truth := comparison.capture.ground_truth_m) is not None:
        return "truth", truth, {"truth": _scale(DEPTH_COLORS, _figures.depth_scale(comparison))}
    return "amplitude", None, {}


def _scale(colors: str, limits: tuple[float, float], power: float = 1.0) -> dict[str, Any]:
    shares = np.linspace(0, 1, 256) ** power
    return {"colors": colormap(colors)(shares, bytes=True)[:, :3].tolist(), "limits": limits}


def _pack(key: str, image: np.ndarray) -> dict[str, Any]:
    """Pixels as offset + step × a 16-bit code. All the low bytes come first, which deflates best."""
    if key == "uncertainty":
        # It spans from micrometres to metres.
        return {**_pack("logarithm", np.log(np.maximum(image, 1e-3))), "logarithmic": True}
    valid = np.isfinite(image)
    values = image[valid].astype(float)
    if key == "status" or not values.size:
        offset, step = 0.0, 1.0
    elif key in ("confidence", "shaded", "share", "logarithm"):
        offset, step = float(np.floor(min(values.min(), 0))), 0.01
    else:
        levels = 2**10 if key in ("amplitude", "truth", "disagreement") else _INVALID_CODE - 1
        offset, step = values.min(), np.ptp(values) / levels or 1.0
    codes = np.full(image.shape, _INVALID_CODE, "<u2")
    codes[valid] = np.rint((values - offset) / step)
    planes = codes.view(np.uint8).reshape(-1, 2).T.tobytes()
    return {"offset": offset, "step": step, "codes": base64.b64encode(zlib.compress(planes)).decode()}
