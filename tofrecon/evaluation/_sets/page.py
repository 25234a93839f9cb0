"""The page of a set, which leads to each capture's report."""

import os
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from urllib.parse import quote

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from tofrecon._version import __version__
from tofrecon.evaluation import _figures
from tofrecon.evaluation._images import resampled
from tofrecon.evaluation._plots import plain_numbers, png
from tofrecon.evaluation._report import asset, html_image, html_table
from tofrecon.evaluation._sets.scores import (
    MEAN,
    RESIDUAL,
    CaptureScores,
    SetScores,
    summary_cells,
    summary_note,
)
from tofrecon.evaluation._table import cell
from tofrecon.evaluation.comparison import Comparison
from tofrecon.evaluation.metrics import OUTLIER_M
from tofrecon.evaluation.output import REPORT
from tofrecon.io._files import atomic_output
from tofrecon.io._pictures import colormap

PREVIEW = "preview.png"
# Twice its size on the page, for dense screens.
_PREVIEW_PX = 480, 160
_ORDER_NOTES = {
    MEAN: "Mean errors in mm, with each capture's lowest in bold. The pictures show the relief and the "
    "error of {main}: red is too far, and blue too near.",
    RESIDUAL: "RMS residuals, in each capture's own unit. The pictures show the relief and the residual of "
    "{main}.",
}


def index_page(scores: SetScores, planned: int) -> str:
    """The page's text. `planned` captures were to be compared."""
    compared = scores.worst_first()
    failed = [capture for capture in scores.captures if not capture.methods]
    failures = "".join(f"<li><b>{escape(each.name)}</b>: {escape(each.problems[0])}</li>" for each in failed)
    headings = "".join(f"<th><button>{escape(method)}</button></th>" for method in scores.methods)
    main = escape(" or ".join(dict.fromkeys(capture.main_method or "" for capture in compared)))
    return Template((files(__package__) / "page.html").read_text("utf-8")).substitute(
        style=asset("page.css"),
        title=f"{len(compared)}{f' of {planned}' * (len(compared) < planned)} captures compared",
        summary=html_table(summary_cells(scores)),
        note=summary_note(scores),
        figure=html_image(png(_spread_figure(scores)), "Each method's score on each capture"),
        failures=failures and f'<section id="failures"><h2>Not compared</h2><ul>{failures}</ul></section>',
        main=main,
        order_note=_ORDER_NOTES[scores.key].format(main=main),
        headings=headings,
        rows="\n".join(_row(capture, scores.methods, scores.key) for capture in compared),
        version=__version__,
    )


def write_preview(comparison: Comparison, path: Path) -> None:
    """Write a picture of the main method's relief, beside its error or else its residual."""
    run, capture = comparison.runs[comparison.main_method], comparison.capture
    grey = colormap("gray").with_extremes(bad=_figures.UNSHADED_COLOR)
    if capture.ground_truth_m is None:
        misfit = colormap(_figures.RESIDUAL_COLORS)(run.residual / _figures.residual_scale(comparison)[1])
    else:
        error = _figures.scored_error(run.result.depth, capture)
        misfit = colormap(_figures.ERROR_COLORS)((1 + error / OUTLIER_M) / 2)
    halves = [grey(_figures.relief(comparison, run.result.depth)), misfit]
    shape = max((half.shape[:2] for half in halves), key=sum)
    pixels = np.hstack([np.dstack([resampled(half[..., i], shape) for i in range(3)]) for half in halves])
    picture = Image.fromarray(np.rint(255 * pixels).astype(np.uint8))
    picture.thumbnail(_PREVIEW_PX)
    with atomic_output(path) as temporary:
        picture.save(temporary)


def _row(capture: CaptureScores, methods: list[str], key: str) -> str:
    folder = quote(os.fsencode(capture.name))
    values = [capture.score(method, key) for method in methods]
    # The lowest residual is no merit.
    best = min((value for value in values if value is not None), default=None) if key == MEAN else None
    cells = (
        "<td>n/a</td>"
        if value is None
        else f'<td data-value="{value}" class="{"best" * (value == best)}">{cell(key, value)}</td>'
        for value in values
    )
    problems = "".join(f'<p class="note">{escape(problem)}</p>' for problem in capture.problems)
    return (
        f'<tr><td><a href="{folder}/{REPORT}"><img alt="" loading="lazy" src="{folder}/{PREVIEW}">'
        f"{escape(capture.name)}</a>{problems}</td>{''.join(cells)}</tr>"
    )


def _spread_figure(scores: SetScores) -> Figure:
    """The figure of each method's scores, with a dot for each capture to show the tail that a mean hides."""
    key, methods = scores.key, scores.methods
    figure = Figure(figsize=(11, 0.8 + 0.32 * len(methods)), dpi=110, layout="constrained")
    axes = figure.subplots()
    values = [np.array(scores.values(method, key)) * (1000 if key == MEAN else 1) for method in methods]
    for row, each in enumerate(values):
        if each.size:
            axes.plot(each, row + 0.2 * np.sin(2.4 * np.arange(each.size)), "o", markersize=4, alpha=0.55)
            axes.plot(np.median(each), row, "k|", markersize=18, markeredgewidth=2)
    every = np.concatenate(values)
    if every.size and every.min() > 0 and every.max() > 20 * every.min():
        axes.set_xscale("log")
        plain_numbers(axes.xaxis)
    axes.set_yticks(range(len(methods)), methods, parse_math=False)
    label = "mean error (mm)" if key == MEAN else "RMS residual"
    axes.set(xlabel=f"each capture's {label}, and their median", ylim=(len(methods) - 0.5, -0.5))
    axes.grid(axis="x", which="both", alpha=0.3)
    return figure
