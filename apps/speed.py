"""The figures of docs/speed.md. Needs the extra `benchmark`, Linux or macOS, and an idle machine."""

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks._measure import measure_command
from maxflow.fastmin import aexpansion_grid

import tofrecon
from tofrecon import Capture, Sensor
from tofrecon.model import Scene, Trapezoid
from tofrecon.optim.lifting import IntervalQuadratics, solve_lifted
from tofrecon.simulation import Exposure

INTERVALS, LABELS = 24, 128
# An iteration reads 9 floats a cell and writes 6, if nothing stays in cache.
BYTES_PER_CELL = 60


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def speed_up(work: Callable[[], Any]) -> str:
    """Two threads against one, in turns. On a shared host, the fastest runs are the least disturbed ones."""
    times: dict[str, list[float]] = {"1": [], "2": []}
    for threads in "12" * 15:
        os.environ["NUMBA_NUM_THREADS"] = threads
        times[threads].append(seconds(work, 1))
    del os.environ["NUMBA_NUM_THREADS"]
    fastest, median = (pick(times["1"]) / pick(times["2"]) for pick in (min, statistics.median))
    return f"{fastest:.2f}× by the fastest runs, {median:.2f}× by the medians"


def paper_experiment(scene: Scene) -> Capture:
    """The paper's capture, searched over nearly the whole unambiguous range."""
    return replace(tofrecon.simulate(scene), depth_range_m=(1.6, 6.5))


def row(what: str, figure: str) -> None:
    print(f"| {what} | {figure} |", flush=True)


class SensorProblem:
    """Σ ‖ρ(u) − y‖² + anisotropic TV(u), at the sensor's resolution."""

    def __init__(self, capture: Capture, device: str) -> None:
        self.sensor, self.bounds = capture.sensor, capture.search_range_m
        self.measured = capture.sensor.differences(capture.samples).reshape(-1, *capture.shape)
        self.xp = import_module("cupy") if device == "cuda" else np

    def volume(self, labels: int) -> np.ndarray:
        codes = 0.5 * self.sensor.measurements(np.linspace(*self.bounds, labels)).astype(np.float32)
        codes = codes.reshape(-1, labels, 1, 1)
        return sum((code - image) ** 2 for code, image in zip(codes, self.measured, strict=True))

    def energy(self, depth: np.ndarray) -> float:
        residual = 0.5 * self.sensor.measurements(depth).reshape(self.measured.shape) - self.measured
        return float((residual**2).sum() + sum(np.abs(np.diff(depth, axis=axis)).sum() for axis in (0, 1)))

    def lift(self, volume: np.ndarray, iterations: int) -> np.ndarray:
        cost = IntervalQuadratics.from_samples(self.xp.asarray(volume), self.bounds)
        depth = solve_lifted(cost, 1.0, isotropic=False, max_iterations=iterations).x
        return np.array(depth if self.xp is np else depth.get(), float)


def race_alpha_expansion(problem: SensorProblem) -> float:
    """Both start from a cost volume. Returns α-expansion's seconds, the yardstick of the other figures."""
    labels = np.linspace(*problem.bounds, LABELS)
    costs, found = np.ascontiguousarray(problem.volume(LABELS).transpose(1, 2, 0), float), []
    yardstick = seconds(
        lambda: found.append(aexpansion_grid(costs, abs(labels[:, None] - labels), max_cycles=2)), 3
    )
    target = problem.energy(labels[found[0]])
    row(f"α-expansion, {LABELS} labels, 2 cycles", f"{yardstick:.2f} s, energy {target:,.0f}")
    volume = problem.volume(2 * INTERVALS + 1)
    for iterations in (20, 30, 40, 60, 80, 120, 200, 400):
        if (energy := problem.energy(problem.lift(volume, iterations))) <= target:
            break
    taken = seconds(lambda: problem.lift(volume, iterations))
    row(
        f"Lifting, {INTERVALS} intervals, {iterations} iterations",
        f"{taken:.2f} s, energy {energy:,.0f}: {yardstick / taken:.0f}× faster",
    )
    return yardstick


def time_iteration(problem: SensorProblem) -> None:
    cost = IntervalQuadratics.from_samples(
        problem.xp.asarray(problem.volume(2 * INTERVALS + 1)), problem.bounds
    )
    state, iterations = solve_lifted(cost, 1.0, max_iterations=1).state, 400

    def iterate() -> None:
        solve_lifted(cost, 1.0, state=state, tolerance=0, max_iterations=iterations, polish=False)

    cell = seconds(iterate) / (iterations * INTERVALS * problem.measured[0].size)
    row("Isotropic lifting iteration, with its checks", f"{cell * 1e9:.2f} ns a cell")
    if problem.xp is np:
        halves = np.ones((2, 10**8), np.float32)
        with ThreadPoolExecutor(2) as pool:
            bandwidth = (
                2 * halves.nbytes / seconds(lambda: list(pool.map(lambda a: np.negative(a, out=a), halves)))
            )
        row(
            f"Bound without cache tiling, at {bandwidth / 1e9:.0f} GB/s",
            f"{BYTES_PER_CELL / bandwidth * 1e9:.2f} ns a cell",
        )
        row("Two threads against one: lifting iteration", speed_up(iterate))


def time_commands(folder: Path, capture: Capture, yardstick: float, device: str) -> None:
    scene, path = tofrecon.read_scene("motorcycle"), folder / "capture.h5"
    command = "reconstruct", path, "-o", folder / "result.h5", "--device", device

    tofrecon.write_capture(capture, path)
    first = measure_command(*command, repeats=1, TOFRECON_CACHE_DIR=str(folder / "cache"))[0]
    base, base_peak = measure_command(*command, repeats=5)
    row(
        "`reconstruct`, 370×250 → 740×500",
        f"{base:.2f} s, {base / yardstick:.2f}× α-expansion; {base_peak / 1e6:.0f} MB",
    )
    row("The same with `--method filtered`", f"{measure_command(*command, '--method', 'filtered')[0]:.2f} s")
    row("First run, with compilation", f"{first:.0f} s")

    tofrecon.write_capture(paper_experiment(scene.resized((1580, 2340))), path)
    taken, peak = measure_command(*command)
    row("Ten times the pixels", f"{taken / base:.1f}× the time, {peak / base_peak:.1f}× the memory")

    sensor = Sensor([16e6, 80e6, 120e6], 3, Trapezoid())
    tofrecon.write_capture(
        tofrecon.simulate(scene.resized((960, 1280)), sensor=sensor, noise=Exposure()), path
    )
    taken, peak = measure_command(*command, "--depth-range", 0.5, 18.5, repeats=1)
    row("640×480 → 1280×960, three frequencies, 18 m", f"{taken:.1f} s, {peak / 1e9:.2f} GB")
    row("`tofrecon --help`", f"{measure_command('--help')[0]:.2f} s")


def time_paper(folder: Path, capture: Capture, yardstick: float, device: str, release: Path | None) -> None:
    """The whole command with each penalty, and with TV in an older checkout too."""
    path, result = folder / "capture.h5", folder / "paper.h5"
    tofrecon.write_capture(capture, path)
    command = "reconstruct", path, "-o", result, "--device", device, "--method", "paper"

    def timed(what: str, *options: str, **environment: str) -> float:
        taken, peak = measure_command(*command, *options, **environment)
        energy = tofrecon.read_result(result).energy[-1]
        row(
            what,
            f"{taken:.1f} s, {taken / yardstick:.2f}× α-expansion; {peak / 1e6:.0f} MB; energy {energy:,.0f}",
        )
        return taken

    # The default α follows the estimate of the noise, so only a fixed one makes energies comparable.
    alpha = "--alpha", "0.4"
    taken = timed("`reconstruct --method paper`, 370×250 → 740×500", *alpha)
    if release:
        # Otherwise the package in the working directory would come first.
        before = timed(
            "The same in the older checkout", *alpha, PYTHONPATH=str(release.resolve()), PYTHONSAFEPATH="1"
        )
        row("`--method paper` against the older checkout", f"{before / taken:.1f}× faster")
    for penalty in ("huber", "quadratic"):
        timed(f"`--method paper --penalty {penalty}`", "--penalty", penalty)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--release", type=Path, help="an older checkout, to time its `--method paper` too")
    parser.add_argument("--only-paper", action="store_true", help="only the yardstick and `--method paper`")
    args = parser.parse_args()
    if args.release and not (args.release / "tofrecon" / "__main__.py").is_file():
        parser.error(f"{args.release} is no checkout of tofrecon")
    capture, device = paper_experiment(tofrecon.read_scene("motorcycle")), args.device
    for method in ("auto", "paper"):
        tofrecon.reconstruct(capture, method=method, device=device)

    print("| What | Figure |\n|---|---|")
    problem = SensorProblem(capture, device)
    yardstick = race_alpha_expansion(problem)
    with tempfile.TemporaryDirectory() as folder:
        time_paper(Path(folder), capture, yardstick, device, args.release)
        if args.only_paper:
            return
        time_iteration(problem)
        if device == "cpu":
            ratio = speed_up(lambda: tofrecon.reconstruct(capture, device=device))
            row("Two threads against one: default method", ratio)
        time_commands(Path(folder), capture, yardstick, device)


if __name__ == "__main__":
    main()
