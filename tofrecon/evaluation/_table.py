"""A comparison's scores as text, JSON and CSV."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, Protocol

from tofrecon._version import __version__
from tofrecon.evaluation._method_run import MethodRun

_VERSION = 1
# By method, its entry in `metrics.json`.
Scores = Mapping[str, Mapping[str, Any]]

# By score: the heading, the factor from the stored unit to the shown one, and the format.
_COLUMNS = {
    "mean_m": ("Mean (mm)", 1000, ".1f"),
    "median_m": ("Median (mm)", 1000, ".1f"),
    "rms_m": ("RMS (mm)", 1000, ".1f"),
    "outlier_share": ("> 10 cm", 1, ".2%"),
    "wrong_wrap_share": ("Wrong wrap", 1, ".2%"),
    "valid_share": ("Valid", 1, ".1%"),
    "rms_residual": ("Residual", 1, ".4g"),
    "seconds": ("Time (s)", 1, ".2f"),
    "median_uncertainty_m": ("Median σ (mm)", 1000, ".1f"),
    "within_one_sigma": ("Within 1 σ", 1, ".1%"),
    "within_two_sigma": ("Within 2 σ", 1, ".1%"),
}


class Scored(Protocol):
    """What a table needs of a comparison."""

    @property
    def runs(self) -> Mapping[str, MethodRun]: ...


def table_cells(comparison: Scored) -> list[list[str]]:
    """The headings, then one row a method."""
    return _cells({name: _scores(run) for name, run in comparison.runs.items()})


def coverage_cells(comparison: Scored) -> list[list[str]]:
    """The headings and rows of the uncertainties' scores; no rows if none could be scored."""
    scores = {name: asdict(run.coverage) for name, run in comparison.runs.items() if run.coverage}
    return _cells(scores) if scores else []


def markdown_table(comparison: Scored) -> str:
    return markdown(table_cells(comparison))


def markdown(cells: Iterable[Sequence[str]]) -> str:
    """A table of these rows, aligned for a terminal. The first has the headings."""
    rows = [[re.sub(r"[\\|<\[*`]", r"\\\g<0>", name), *values] for name, *values in cells]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    rows.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
    lines = (" | ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows)
    return "\n".join(f"| {line} |" for line in lines)


def method_scores(comparison: Scored) -> Scores:
    return {
        name: {
            # JSON has no NaN.
            **{key: value if math.isfinite(value) else None for key, value in _scores(run).items()},
            **(asdict(run.coverage) if run.coverage else {}),
            "parameters": dict(run.result.parameters),
        }
        for name, run in comparison.runs.items()
    }


def scores_csv(captures: Mapping[str, Scores]) -> str:
    """A row for each capture and method. An undefined score is empty, and the parameters are JSON."""
    text = io.StringIO()
    table = csv.DictWriter(text, ["capture", "method", *_COLUMNS, "parameters"], lineterminator="\n")
    table.writeheader()
    for capture, methods in captures.items():
        for method, scores in methods.items():
            names = {"capture": _no_formula(capture), "method": _no_formula(method)}
            table.writerow({**names, **scores, "parameters": json.dumps(scores["parameters"])})
    return text.getvalue().removesuffix("\n")


def metrics_json(comparison: Scored) -> str:
    header: dict[str, Any] = {
        "format": "tofrecon-metrics",
        "version": _VERSION,
        "program_version": __version__,
    }
    return json.dumps(header | {"methods": method_scores(comparison)}, indent=2)


def _no_formula(name: str) -> str:
    """The name, with a quote in front if a spreadsheet would run it as a formula."""
    return f"'{name}" if name.startswith(tuple("=+-@\t\r")) else name


def _scores(run: MethodRun) -> dict[str, float]:
    errors = {} if run.errors is None else asdict(run.errors)
    return errors | {"valid_share": run.valid_share, "rms_residual": run.rms_residual, "seconds": run.seconds}


def _cells(scores: Mapping[str, Mapping[str, float]]) -> list[list[str]]:
    headings = [_COLUMNS[key][0] for key in next(iter(scores.values()))]
    return [["Method", *headings], *([name, *map(cell, row, row.values())] for name, row in scores.items())]


def cell(key: str, value: float | None) -> str:
    """A score in the unit and format of its column."""
    _, factor, style = _COLUMNS[key]
    return format(factor * value, style) if value is not None and math.isfinite(value) else "n/a"
