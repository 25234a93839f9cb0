"""Redraw the figures of Geiping and Moeller, "Composite Optimization by Nonconvex Majorization-Minimization".

python apps/paper_figures.py -o out/paper --workers 2
python apps/paper_figures.py --only majorizers convergence --starts 3
"""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tofrecon import InputError, read_scene, reconstruct
from tofrecon.evaluation import compare, shaded, synthetic_figures as figures, write_comparison
from tofrecon.optim.synthetic import CASES, DEFAULT_METHODS, run_synthetic, score_tables
from tofrecon.simulation import simulate

PENALTIES = ("tv", "huber", "charbonnier", "quadratic")
PAPER_RANGE_M = 0.5, 6.0


def save(figure, path: Path) -> None:
    figure.savefig(path)
    print(f"wrote {path}", flush=True)


def scored(args: argparse.Namespace, cases, methods):
    scores = run_synthetic(cases, methods, starts=args.starts, size=args.size, workers=args.workers)
    print(f"\n{score_tables(scores)}\n")
    return scores


def majorizers(args: argparse.Namespace) -> None:
    save(figures.majorizers_figure(), args.output / "majorizers.png")
    save(figures.proximity_figure(), args.output / "proximity.png")
    save(figures.nonlinearities_figure(), args.output / "nonlinearities.png")


def tables(args: argparse.Namespace) -> None:
    save(figures.tables_figure(scored(args, CASES, ["mm", "mm-inertia"])), args.output / "tables.png")


def convergence(args: argparse.Namespace) -> None:
    scores = scored(args, ["1d", "3a"], DEFAULT_METHODS)
    save(figures.convergence_figure(scores), args.output / "convergence.png")


def run_time(args: argparse.Namespace) -> None:
    methods = [*DEFAULT_METHODS, "mm-backtracking", "annealing", "dual-annealing", "multi-start"]
    if find_spec("pymoo"):
        methods += ["genetic", "particle-swarm", "pattern-search"]
    else:
        print("leaving out pymoo's three methods; `pip install 'tofrecon[global]'` adds them")
    save(figures.run_time_figure(scored(args, ["2c"], methods)), args.output / "run_time.png")


def tof(args: argparse.Namespace) -> None:
    """The waveform, the measurements, the closed form, and the paper's method from 1 m and from the truth."""
    capture = simulate(read_scene(args.scene, stretch_m=PAPER_RANGE_M))
    comparison = compare(capture, methods=["closed-form", "paper", "paper-from-truth"], alpha=0.4)
    print(f"\n{comparison.table()}\n")
    report = write_comparison(comparison, args.output / "tof", title="The paper's ToF experiment")
    print(f"wrote {report} and its figures")

    depths = {
        "ground truth": capture.ground_truth_m,
        "from a constant 1 m": comparison.runs["paper"].result.depth,
        "from the ground truth": comparison.runs["paper-from-truth"].result.depth,
    }
    camera = capture.camera and capture.camera.scaled(capture.upsample)
    figure = Figure(figsize=(16, 7), layout="compressed")
    columns = figure.subplots(2, len(depths), subplot_kw={"xticks": [], "yticks": []}).T
    for (title, depth), (top, bottom) in zip(depths.items(), columns, strict=True):
        top.set_title(title)
        colours = top.imshow(depth, "turbo", clim=PAPER_RANGE_M, interpolation="nearest")
        bottom.imshow(shaded(depth, camera), "gray", clim=(0, 1))
    figure.colorbar(colours, ax=columns, label="depth in m")
    save(figure, args.output / "tof.png")


def penalties(args: argparse.Namespace) -> None:
    """The paper's method with each penalty at its default α: a table, and the depths and their errors."""
    capture = simulate(read_scene(args.scene))
    truth, figure = capture.ground_truth_m, Figure(figsize=(16, 6), layout="constrained")
    near, far = np.nanmin(truth), np.nanmax(truth)
    print("\n| Penalty | α | Mean error | Median error | Off by over 10 cm |\n|---|---:|---:|---:|---:|")
    columns = figure.subplots(2, len(PENALTIES), subplot_kw={"xticks": [], "yticks": []}).T
    for penalty, (top, bottom) in zip(PENALTIES, columns, strict=True):
        result = reconstruct(capture, method="paper", penalty=penalty)
        error = 1e3 * abs(result.depth - truth)
        known = error[np.isfinite(error)]
        print(
            f"| `{penalty}` | {result.parameters['alpha']:.2g} | {known.mean():.1f} mm "
            f"| {np.median(known):.1f} mm | {np.mean(known > 100):.1%} |"
        )
        top.set_title(penalty)
        depths, errors = (
            top.imshow(result.depth, vmin=near, vmax=far),
            bottom.imshow(error, "magma", vmin=0, vmax=100),
        )
    figure.colorbar(depths, ax=columns[:, 0], label="depth in m")
    figure.colorbar(errors, ax=columns[:, 1], label="error in mm")
    save(figure, args.output / "penalties.png")


PARTS = {
    "majorizers": majorizers,
    "tables": tables,
    "convergence": convergence,
    "run-time": run_time,
    "tof": tof,
    "penalties": penalties,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("-o", "--output", type=Path, default="out/paper", help="default: %(default)s")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="default: all")
    parser.add_argument("--starts", type=int, default=25, help="random starts (default: %(default)s)")
    parser.add_argument("--size", type=int, default=150, help="unknowns (default: %(default)s)")
    parser.add_argument("--workers", type=int, default=1, help="processes (default: %(default)s)")
    parser.add_argument(
        "--scene", default="motorcycle", help="as in `tofrecon simulate` (default: %(default)s)"
    )
    args = parser.parse_args()
    try:
        args.output.mkdir(parents=True, exist_ok=True)
        for part in args.only:
            PARTS[part](args)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
