"""The paper's figures of majorizers and of the synthetic experiments."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from tofrecon.optim import Problem, least_squares, truncated_quadratic
from tofrecon.optim.synthetic import SyntheticScore, synthetic_problem

__all__ = [
    "convergence_figure",
    "majorizers_figure",
    "nonlinearities_figure",
    "proximity_figure",
    "run_time_figure",
    "tables_figure",
]

_GAP_LABEL = "relative gap (E − E*) / Ẽ"
_LEAST_GAP = 1e-12

_Model = Callable[[np.ndarray], float]


def _figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def tables_figure(scores: Sequence[SyntheticScore]) -> Figure:
    """Each method's median gaps, by the paper's rows and columns."""
    methods = list(dict.fromkeys(score.method for score in scores))
    figure = _figure(4.4 * len(methods) + 1, 4.2)
    panels, norm = figure.subplots(1, len(methods), squeeze=False)[0], LogNorm(1e-8, 1, clip=True)
    for axes, method in zip(panels, methods, strict=True):
        gaps = np.full((4, 4), np.nan)
        for score in scores:
            if score.method == method:
                row, column, gap = int(score.case[0]) - 1, "abcd".index(score.case[1]), score.relative_gap
                gaps[row, column] = max(gap, _LEAST_GAP)
                axes.text(column, row, f"{gap:.1e}", ha="center", va="center", c="w" if gap > 1e-3 else "k")
        image = axes.imshow(gaps, norm=norm, cmap="YlOrRd")
        axes.set_xticks(range(4), list("abcd"))
        axes.set_yticks(range(4), list("1234"))
        axes.set(title=method, xlabel="outer function G", ylabel="ρ and r")
    figure.colorbar(image, ax=panels, label=_GAP_LABEL, shrink=0.8)
    return figure


def convergence_figure(scores: Sequence[SyntheticScore]) -> Figure:
    """For each case, the median runs' gaps against their accepted steps."""
    return _curves_figure(scores, "accepted step", "linear", lambda score: np.arange(len(score.curve_gaps)))


def run_time_figure(scores: Sequence[SyntheticScore]) -> Figure:
    """For each case, the median runs' gaps against time."""
    return _curves_figure(scores, "seconds", "log", lambda score: np.maximum(score.curve_seconds, 1e-4))


def _curves_figure(
    scores: Sequence[SyntheticScore], label: str, scale: str, abscissa: Callable[[SyntheticScore], np.ndarray]
) -> Figure:
    cases, methods = (list(dict.fromkeys(getattr(s, name) for s in scores)) for name in ("case", "method"))
    figure = _figure(5 * len(cases) + 3, 4.5)
    panels, lines = figure.subplots(1, len(cases), squeeze=False)[0], {}
    for score in scores:
        axes, index = panels[cases.index(score.case)], methods.index(score.method)
        (lines[score.method],) = axes.step(
            abscissa(score),
            np.maximum(score.curve_gaps, _LEAST_GAP),
            "o--" if index >= 10 else "o-",
            where="post",
            color=f"C{index}",
            markevery=[-1],
            linewidth=2.5 if score.method.startswith("mm") else 1.2,
        )
        axes.set(title=f"case {score.case}", xlabel=label, xscale=scale, ylabel=_GAP_LABEL, yscale="log")
        axes.grid(alpha=0.3)
    figure.legend(lines.values(), lines.keys(), loc="outside right center")
    return figure


def nonlinearities_figure() -> Figure:
    """ρ and r of the four rows."""
    figure, x = _figure(12, 5), np.linspace(-3, 3, 601)
    for row, (top, bottom) in enumerate(figure.subplots(2, 4, sharex=True).T, 1):
        synthetic = synthetic_problem(f"{row}a", size=6)
        assert synthetic.problem.regularizer is not None
        top.plot(x, synthetic.problem.inner(x))
        bottom.plot(x, synthetic.problem.regularizer(x[:, None] + synthetic.minimizer)[:, 0], "C1")
        top.set_title(f"row {row}: ρ")
        bottom.set_title("r")
    return figure


def _models(problem: Problem, anchor: np.ndarray, points: np.ndarray) -> dict[str, _Model]:
    """Each method's majorizer, with the least proximity term that lifts it above E at `points`."""
    outer, inner, regularizer = problem.outer, problem.inner, problem.regularizer
    assert regularizer is not None
    z = inner(anchor)
    jacobian, penalty_slope = ((f(anchor + 1e-6) - f(anchor - 1e-6)) / 2e-6 for f in (inner, regularizer))
    value, slope = outer.value(z), outer.gradient(z)
    linearizations: dict[str, _Model] = {
        "gradient descent": lambda u: problem(anchor) + (jacobian * slope + penalty_slope) @ (u - anchor),
        "forward-backward": lambda u: value + jacobian * slope @ (u - anchor) + regularizer(u).sum(),
        "inner linearization": lambda u: outer.value(z + jacobian * (u - anchor)) + regularizer(u).sum(),
        "outer linearization": lambda u: value + slope @ (inner(u) - z) + regularizer(u).sum(),
    }
    others = points[abs(points - anchor).max(axis=1) > 1e-3]
    energies, squares = np.array([*map(problem, others)]), ((others - anchor) ** 2).sum(axis=1)

    def lifted(model: _Model) -> _Model:
        weight = max(((energies - [*map(model, others)]) / squares).max(), 0)
        return lambda u: model(u) + weight * ((u - anchor) ** 2).sum()

    majorizers = {name: lifted(model) for name, model in linearizations.items()}
    return majorizers | {"the paper's": problem.majorizer(anchor)}


def majorizers_figure() -> Figure:
    """An energy of two variables, and five majorizers at one point with their minimizers."""
    matrix, best, anchor = np.array([[1, 0.3], [0.2, 1]]), np.array([-1.6, -1.3]), np.array([1.6, 1.5])

    def inner(u: np.ndarray) -> np.ndarray:
        return 2 * np.sin(3 * u) + 0.3 * u

    problem = Problem(
        least_squares(matrix, matrix @ inner(best)), inner, lambda u: 0.2 * (u - best) ** 2, (-3, 3)
    )
    axis = np.linspace(-3, 3, 91)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    surfaces: dict[str, _Model] = {"energy": problem, **_models(problem, anchor, points)}
    figure, top = _figure(12, 8.4), max(map(problem, points))
    for axes, (name, surface) in zip(figure.subplots(2, 3).flat, surfaces.items(), strict=True):
        values = np.array([*map(surface, points)])
        image = axes.contourf(
            axis, axis, values.reshape(len(axis), -1), np.linspace(0, top, 25), extend="max"
        )
        least = points[values.argmin()]
        marks = [axes.plot(*u, "o", c=c, mec="w", ms=9)[0] for u, c in ((anchor, "red"), (least, "lime"))]
        axes.set(title=f"{name}: E = {problem(least):.2f}", aspect="equal")
    figure.colorbar(image, ax=figure.axes, shrink=0.6, label="value", format="%.0f")
    figure.legend(
        marks,
        ["iterate uᵏ", "the surface's minimizer, whose E is given"],
        loc="outside lower center",
        ncols=2,
    )
    return figure


def proximity_figure() -> Figure:
    """Proximity in ρ(u) against proximity in u, at one step size, for a truncated quadratic of sin u."""
    problem = Problem(truncated_quadratic(None, [0.6], 0.9), np.sin, lambda u: 0.04 * abs(u), (-10, 10))
    points, start = np.linspace(-10, 10, 1001)[:, None], np.array([5.8])
    energies = np.array([*map(problem, points)])

    def majorizer(anchor: np.ndarray, in_u: bool) -> np.ndarray:
        model = problem.majorizer(anchor)
        z, moved = np.sin(points) - model.inner_anchor, points - anchor
        terms = model.slope * z + model.weight / 2 * (moved if in_u else z) ** 2 + 0.04 * abs(points)
        return problem.outer.value(model.inner_anchor) + terms[:, 0]

    figure = _figure(12, 4.2)
    for axes, steps in zip(figure.subplots(1, 2, sharey=True), (0, 30), strict=True):
        axes.plot(points, energies, "k", label="energy")
        axes.plot(start, problem(start), "ks", label="start")
        axes.plot(points[energies.argmin()], energies.min(), "*", c="navy", ms=16, label="global minimum")
        for name, in_u, color in (("proximity in ρ(u)", False, "green"), ("proximity in u", True, "orange")):
            values = majorizer(start, in_u)
            for _ in range(steps):
                values = majorizer(points[values.argmin()], in_u)
            axes.plot(points, values, c=color, label=name)
            axes.plot(points[values.argmin()], values.min(), "o", c=color)
        axes.set(title="the last majorizers" if steps else "the first step", xlabel="u", ylim=(-0.1, 3.2))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    return figure
