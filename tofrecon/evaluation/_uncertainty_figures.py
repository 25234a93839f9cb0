"""The figures of the methods' uncertainties, and of how well they foretell the errors."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import erf

from tofrecon.evaluation.comparison import Comparison
from tofrecon.evaluation.metrics import errors_and_uncertainties
from tofrecon.io._pictures import image_grid

UNCERTAINTY_COLORS = "inferno"

_GROUPS = 10
_ONE_SIGMA = float(erf(np.sqrt(0.5)))
# The floor of the logarithmic axes, which exact data would otherwise not have.
_LEAST_MM = 0.01


def uncertainty_scale(comparison: Comparison) -> tuple[float, float]:
    """The colour range of the uncertainties in millimetres, capped to keep the surest method visible."""
    highs = [np.nanpercentile(image, 90) for image in _uncertainties_mm(comparison).values()] or [0]
    return 0.0, float(f"{max(min(1.5 * max(highs), 4 * min(highs)), _LEAST_MM):.2g}")


def uncertainty_figure(comparison: Comparison) -> Figure | None:
    images = _uncertainties_mm(comparison)
    if not images:
        return None
    panels = [(f"{name}: median {np.nanmedian(image):.1f} mm", image) for name, image in images.items()]
    limits = uncertainty_scale(comparison)
    return image_grid(panels, label="uncertainty (mm)", limits=limits, colors=UNCERTAINTY_COLORS)


def reliability_figure(comparison: Comparison) -> Figure | None:
    """The errors' distribution in units of the uncertainty, and their size for each tenth of its values."""
    truth = comparison.capture.ground_truth_m
    rated = {name: run.result for name, run in comparison.runs.items() if run.coverage is not None}
    if truth is None or not rated:
        return None
    figure = Figure(figsize=(8, 3.8), dpi=110, layout="constrained")
    shares, sizes = figure.subplots(1, 2)
    multiples = np.linspace(0, 4, 41)
    for name, result in rated.items():
        error, sigma = errors_and_uncertainties(result.depth, result.uncertainty_m, truth)
        style = {"color": "k", "linewidth": 2.2} if name == "auto" else {"linewidth": 1.2}
        shares.plot(multiples, [100 * np.mean(error <= k * sigma) for k in multiples], label=name, **style)
        groups = np.array_split(np.argsort(sigma), min(_GROUPS, sigma.size))
        points = [(np.median(sigma[group]), np.quantile(error[group], _ONE_SIGMA)) for group in groups]
        sizes.loglog(*np.maximum(1000 * np.transpose(points), _LEAST_MM), "o-", markersize=3, **style)
    shares.plot(multiples, 100 * erf(multiples / np.sqrt(2)), ":", color="grey", label="ideal, if Gaussian")
    shares.set(
        xlabel="multiple of the uncertainty", ylabel="errors within it (%)", xlim=(0, 4), ylim=(0, 100)
    )
    for label in shares.legend(loc="best").get_texts():
        label.set_parse_math(False)
    ends = min(*sizes.get_xlim(), *sizes.get_ylim()), max(*sizes.get_xlim(), *sizes.get_ylim())
    sizes.plot(ends, ends, ":", color="grey")
    sizes.set(xlabel="uncertainty (mm)", ylabel="68% of the errors are below (mm)", xlim=ends, ylim=ends)
    sizes.text(0.04, 0.96, "too sure", transform=sizes.transAxes, va="top", color="grey")
    sizes.text(0.96, 0.04, "too cautious", transform=sizes.transAxes, ha="right", color="grey")
    for axes in shares, sizes:
        axes.grid(alpha=0.3)
    return figure


def _uncertainties_mm(comparison: Comparison) -> dict[str, np.ndarray]:
    images = {name: 1000 * run.result.uncertainty_m for name, run in comparison.runs.items()}
    return {name: image for name, image in images.items() if np.isfinite(image).any()}
