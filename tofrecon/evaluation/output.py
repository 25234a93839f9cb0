"""The folder that a comparison is written to."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

from tofrecon.evaluation import _figures, _uncertainty_figures
from tofrecon.evaluation._external import EXTERNAL
from tofrecon.evaluation._plots import png
from tofrecon.evaluation._report import report_page
from tofrecon.evaluation._table import method_scores, metrics_json, scores_csv
from tofrecon.evaluation.comparison import Comparison
from tofrecon.io._files import PathLike, atomic_output, check_output
from tofrecon.io.results import write_result

__all__ = ["write_comparison"]

_FIGURES = {
    "measurements": _figures.measurements_figure,
    "waveform": _figures.waveform_figure,
    "closed_form": _figures.closed_form_figure,
    "reconstructions": _figures.reconstructions_figure,
    "shaded": _figures.shaded_figure,
    "disagreement": _figures.disagreement_figure,
    "errors": _figures.errors_figure,
    "changes": _figures.changes_figure,
    "residuals": _figures.residuals_figure,
    "multipath": _figures.multipath_figure,
    "uncertainty": _uncertainty_figures.uncertainty_figure,
    "reliability": _uncertainty_figures.reliability_figure,
    "energy": _figures.energy_figure,
}
REPORT, SCORES, _JSON, _TABLE = "report.html", "scores.csv", "metrics.json", "metrics.md"


def write_comparison(
    comparison: Comparison, folder: PathLike, *, title: str = "Comparison", name: str | None = None
) -> Path:
    """Write the report, the metrics, the figures and each own method's result. Returns the report's path.

    `name` is the capture's in `scores.csv`, and by default the title.

    A figure that does not apply is left out, and an earlier one of its name is removed:

    - `measurements.png`, `waveform.png`: the difference measurements, and the waveforms as stated and found.
    - `closed_form.png`: the wrapped depth of each frequency.
    - `reconstructions.png`: all depths on one colour scale.
    - `shaded.png`: the same as reliefs.
    - `disagreement.png`: each lower frequency's distance minus the highest one's.
    - `changes.png`, `errors.png`: each depth minus a depth camera's own, and minus the ground truth.
    - `residuals.png`: each pixel's data residual.
    - `multipath.png`: the removed bias.
    - `uncertainty.png`, `reliability.png`: each uncertainty, and whether it matches the errors.
    - `energy.png`: the energy of each iterative method, by step.
    """
    folder = Path(folder)
    results = {key: run.result for key, run in comparison.runs.items() if run.result.method != EXTERNAL}
    check_comparison_folder(folder, list(results))
    pictures = {name: png(figure) for name, draw in _FIGURES.items() if (figure := draw(comparison))}
    texts = {
        REPORT: report_page(comparison, title, pictures),
        _JSON: metrics_json(comparison),
        _TABLE: comparison.table(),
        SCORES: scores_csv({name or title: method_scores(comparison)}),
    }
    files = {f"{name}.png": picture for name, picture in pictures.items()}
    files |= {name: f"{text}\n".encode(errors="replace") for name, text in texts.items()}
    # No file takes its name until all are written, so a full disk cannot mix two comparisons.
    with ExitStack() as stack:
        for file, content in files.items():
            stack.enter_context(atomic_output(folder / file)).write_bytes(content)
        for method, result in results.items():
            write_result(result, stack.enter_context(atomic_output(folder / f"{method}.h5")))
    # An earlier comparison's errors or energies would pass for this one's.
    for stale in _FIGURES.keys() - pictures.keys():
        (folder / f"{stale}.png").unlink(missing_ok=True)
    return folder / REPORT


def check_comparison_folder(
    folder: PathLike, methods: Sequence[str], inputs: Iterable[PathLike | None] = ()
) -> None:
    """Refuse, before the methods run, a folder that cannot be written or where an input would be replaced."""
    inputs = list(inputs)
    for name in REPORT, SCORES, _JSON, _TABLE, *(f"{n}.png" for n in _FIGURES), *(f"{n}.h5" for n in methods):
        check_output(Path(folder, name), inputs)
