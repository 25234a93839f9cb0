"""The pictures of docs/errors.md: each error of a ToF camera alone, before and after tofrecon."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from corner_figure import corner
from figures._pictures import save_small
from matplotlib.figure import Figure

import tofrecon
from tofrecon import Capture, Sensor
from tofrecon.model import Camera, Downsampling, Motion, Scene, Square
from tofrecon.simulation import Exposure, imperfect_sensor, simulate_sweep

SHAPE = 120, 160
SENSOR, BRIGHT = Sensor([40e6, 70e6]), Exposure(6000, bits=16)


@dataclass(frozen=True)
class Case:
    """A capture with one error.

    Attributes:
        limit_mm: the end of the colour scale.
        row: that of the profile, as a share of the height.
        calibrated: what tofrecon gets instead of the capture.
    """

    capture: Capture
    limit_mm: float
    row: float = 0.3
    calibrated: Capture | None = None


def simulated(scene: Scene, **options: Any) -> Capture:
    return tofrecon.simulate(scene, **{"sensor": SENSOR, "upsample": 1, "noise": BRIGHT} | options)


def boards(factor: int = 1) -> Scene:
    """A bright disc and a tilted board before a dark wall."""
    shape = factor * SHAPE[0], factor * SHAPE[1]
    camera = Camera.pinhole(135, 135, 79.5, 59.5).scaled(factor)
    x, y, z = np.moveaxis(camera.rays(shape), -1, 0)
    disc = np.hypot(x / z + 0.25, y / z) < 0.2
    board = (abs((x + 0.3 * y) / z - 0.27) < 0.13) & (abs((y - 0.3 * x) / z + 0.08) < 0.25)
    distance = np.select([disc, board], [1.4 / z, 1.7 / (z - 0.3 * x)], 2.2 / z)
    return Scene(distance, np.select([disc, board], [0.8, 0.6], 0.4), camera)


def noise() -> Case:
    return Case(simulated(corner(SHAPE), noise=Exposure(200)), 60)


def wraps() -> Case:
    return Case(simulated(corner(SHAPE), sensor=Sensor([80e6, 100e6]), noise=Exposure(50)), 300)


def flying_pixels() -> Case:
    return Case(simulated(boards(2), upsample=2), 200, 0.5)


def multipath() -> Case:
    return Case(simulated(corner(SHAPE), multipath=True), 100)


def wiggling() -> Case:
    capture = simulated(corner(SHAPE), sensor=replace(SENSOR, waveforms=Square()))
    return Case(replace(capture, sensor=SENSOR), 30)


def offsets() -> Case:
    camera = imperfect_sensor(SENSOR, SHAPE, harmonic_error=0, dead_share=0)
    capture = simulated(corner(SHAPE), sensor=camera)
    sweep = simulate_sweep(camera, shape=SHAPE, camera=capture.camera, noise=0.02)
    return Case(capture, 150, calibrated=tofrecon.calibrate(sweep).calibration.apply(capture))


def glare() -> Case:
    return Case(simulated(boards(), glare=0.05), 40, 0.5)


def motion() -> Case:
    return Case(simulated(boards(), motion=Motion((1.0, 0.0), nearer_than_m=2.1)), 200, 0.5)


CASES: dict[str, Callable[[], Case]] = {
    case.__name__.replace("_", "-"): case
    for case in (noise, wraps, flying_pixels, multipath, wiggling, offsets, glare, motion)
}


def draw(case: Case) -> Figure:
    capture, truth = case.capture, case.capture.ground_truth_m
    assert truth is not None and capture.camera is not None
    plain = tofrecon.reconstruct(capture, method="closed-form", upsample=1).depth
    result = tofrecon.reconstruct(case.calibrated or capture)
    for note in result.parameters.get("notes", ()):
        print(note)
    after = "Calibrated" if case.calibrated else "tofrecon"
    depths = {"Arctangent": Downsampling(capture.upsample).enlarge(plain), after: result.depth}

    figure = Figure(figsize=(9, 2.3), layout="constrained")
    *maps, profile = figure.subplots(1, 3)
    row = round(case.row * len(truth))
    for axes, (name, depth), color in zip(maps, depths.items(), ("C1", "C0"), strict=True):
        error = 1e3 * (depth - truth)
        image = axes.imshow(error, "RdBu_r", vmin=-case.limit_mm, vmax=case.limit_mm, interpolation="nearest")
        axes.axhline(row, color="black", linestyle=":", linewidth=0.8)
        axes.set(xticks=[], yticks=[], facecolor="grey")
        axes.set_title(f"{name}: mean error {np.nanmean(abs(error)):.1f} mm", fontsize=10)
        profile.plot(error[row], color=color, linewidth=1, label=name)
    figure.colorbar(image, ax=maps, shrink=0.9, pad=0.02, label="error (mm)")
    profile.set_title("Error along the dotted row (mm)", fontsize=10)
    profile.set_xticks([])
    profile.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False, fontsize=9)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("out/errors"), metavar="DIR")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    args = parser.parse_args()
    for name in args.only:
        save_small(draw(CASES[name]()), args.output / f"{name}.png")


if __name__ == "__main__":
    main()
