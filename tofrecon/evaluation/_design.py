"""A sensor's predicted performance as a figure and as tables."""

import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tofrecon.evaluation._plots import plain_numbers, png
from tofrecon.evaluation._table import markdown
from tofrecon.io._files import PathLike, atomic_output, check_output
from tofrecon.simulation import Prediction

_FIGURE, _PREDICTION, _RANKING = "design.png", "prediction.csv", "ranking.csv"
# That is one pixel in some thousand frames. Rarer wrong wraps have other causes than noise.
_LEAST_SHARE = 1e-9


def write_design(prediction: Prediction, folder: PathLike, ranking: Sequence[Prediction] = ()) -> Path:
    """Write `design.png`, `prediction.csv` and `ranking.csv`. Returns the figure's path.

    `ranking` is what `rank_frequencies` gives.
    """
    folder, columns = Path(folder), ("precision_m", "wrong_wrap_share", "mean_error_m")
    images = (
        *np.meshgrid(prediction.distances_m, prediction.reflectances),
        *(getattr(prediction, name) for name in (*columns, "saturated")),
    )
    walls = np.reshape(images, (len(images), -1)).T.tolist()
    sets = [(_frequencies(each), each.sensor.unambiguous_range_m, *_overall(each)) for each in ranking]
    files = {
        _FIGURE: png(_figure(prediction, ranking)),
        _PREDICTION: _csv(("distance_m", "reflectance", *columns, "saturated"), walls),
        _RANKING: _csv(("frequencies_mhz", "unambiguous_range_m", *columns), sets),
    }
    with ExitStack() as stack:
        for name, content in files.items():
            stack.enter_context(atomic_output(folder / name)).write_bytes(content)
    return folder / _FIGURE


def check_design_folder(folder: PathLike, inputs: Sequence[PathLike | None]) -> None:
    for name in _FIGURE, _PREDICTION, _RANKING:
        check_output(Path(folder, name), inputs)


def assumptions(prediction: Prediction) -> str:
    """What a prediction rests on, defaults included."""
    sensor, exposure, (near, far) = prediction.sensor, prediction.exposure, prediction.depth_range_m
    swings = exposure.electrons(sensor)[0] * np.abs([g.fundamental for g in sensor.waveforms])
    contrasts = zip(sensor.frequencies_hz, swings / exposure.white_e, strict=True)
    period = sensor.unambiguous_range_m
    return (
        ", ".join(
            f"{frequency / 1e6:g} MHz at a contrast of {contrast:.0%}" for frequency, contrast in contrasts
        )
        + f"; {len(sensor.phase_steps_rad)} steps; {near:g} to {far:g} m"
        + f", but the samples repeat every {period:.3f} m" * (far - near > period)
        + f"\nelectrons in a sample: {exposure.white_e:.0f} from white at 1 m, {exposure.ambient_e:.0f} "
        f"ambient, {exposure.read_noise_e:.3g} of read noise, {exposure.full_well_e:.0f} at saturation; "
        f"counts per electron: {exposure.counts_per_e:.3g}; black level: {exposure.black_level:g}"
    )


def prediction_table(prediction: Prediction) -> str:
    headings = [
        f"{name} at {100 * each:g}%" for each in prediction.reflectances for name in ("σ (mm)", "Wrong wrap")
    ]
    rows = [["Distance (m)", *headings]]
    for j, distance in enumerate(prediction.distances_m):
        rows.append([f"{distance:.2f}"])
        for i in range(len(prediction.reflectances)):
            figures = f"{1000 * prediction.precision_m[i, j]:.1f}", _share(prediction.wrong_wrap_share[i, j])
            rows[-1] += ("saturated", "") if prediction.saturated[i, j] else figures
    return markdown(rows)


def ranking_table(ranking: Sequence[Prediction], own: Prediction) -> str:
    rows = [["Frequencies (MHz)", "Unambiguous (m)", "σ (mm)", "Wrong wrap", "Mean error (mm)"]]
    for each in ranking:
        precision, wrong, mean = _overall(each)
        name, period = _frequencies(each) + " (given)" * (each is own), each.sensor.unambiguous_range_m
        rows.append([name, f"{period:.2f}", f"{1000 * precision:.1f}", _share(wrong), f"{1000 * mean:.1f}"])
    return markdown(rows)


def _overall(prediction: Prediction) -> tuple[float, float, float]:
    """The precision, the share of wrong wraps and the mean error, over all distances and reflectances."""
    precision = math.sqrt(np.mean(prediction.precision_m**2))
    return precision, float(prediction.wrong_wrap_share.mean()), float(prediction.mean_error_m.mean())


def _frequencies(prediction: Prediction) -> str:
    return " + ".join(f"{frequency / 1e6:g}" for frequency in prediction.sensor.frequencies_hz)


def _share(value: float) -> str:
    if value < _LEAST_SHARE:
        return f"< {_LEAST_SHARE:.0e}"
    return f"{value:.2%}" if value >= 1e-3 else f"{value:.1e}"


def _csv(headings: Sequence[str], rows: Iterable[Sequence[float | str]]) -> bytes:
    lines = ([each if isinstance(each, str) else f"{each:.6g}" for each in row] for row in (headings, *rows))
    return "".join(",".join(line) + "\n" for line in lines).encode()


def _figure(prediction: Prediction, ranking: Sequence[Prediction]) -> Figure:
    figure = Figure(figsize=(15 if ranking else 10.5, 5), dpi=110, layout="constrained")
    figure.suptitle(assumptions(prediction), fontsize=9)
    precision, wraps, *ranks = figure.subplots(1, 3 if ranking else 2)
    distances, order = prediction.distances_m, np.argsort(prediction.distances_m)
    for axes, curves in (precision, 1000 * prediction.precision_m), (wraps, prediction.wrong_wrap_share):
        for index, (curve, saturated) in enumerate(zip(curves, prediction.saturated, strict=True)):
            label, shown = f"reflectance {100 * prediction.reflectances[index]:g}%", np.maximum(curve, 1e-30)
            axes.plot(distances[order], shown[order], f"C{index}:")
            axes.plot(
                distances[order],
                np.where(saturated, np.nan, shown)[order],
                f"C{index}.-",
                markersize=3,
                label=label,
            )
        axes.set(xlabel="distance (m)", xlim=prediction.depth_range_m, yscale="log")
        axes.grid(alpha=0.3)
    if prediction.saturated.any():
        precision.plot([], "k:", label="saturated")
    precision.set(ylabel="standard deviation on the right wrap (mm)", title="Precision")
    plain_numbers(precision.yaxis)
    precision.legend()
    wraps.set(ylabel="share of the pixels", title="Wrong wraps", ylim=(_LEAST_SHARE, 1.5))
    if prediction.wrong_wrap_share.max() < _LEAST_SHARE:
        wraps.text(0.5, 0.5, f"below {_LEAST_SHARE:.0e} everywhere", ha="center", transform=wraps.transAxes)
    for axes in ranks:
        _draw_ranking(axes, ranking, prediction)
    return figure


def _draw_ranking(axes: Axes, ranking: Sequence[Prediction], own: Prediction) -> None:
    errors = [1000 * _overall(each)[2] for each in ranking]
    bars = axes.barh(range(len(ranking)), errors, color=["C3" if each is own else "C7" for each in ranking])
    axes.bar_label(bars, fmt="%.1f", padding=3)
    axes.set_yticks(
        range(len(ranking)), [_frequencies(each) + " (given)" * (each is own) for each in ranking]
    )
    axes.set(xlabel="mean error, wrong wraps included (mm)", title="Sets of frequencies (MHz)")
    axes.margins(x=0.15)
    axes.invert_yaxis()
