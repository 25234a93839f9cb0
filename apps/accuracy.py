"""The table of docs/accuracy.md: the default method against the best filter, tuned on the truth."""

import argparse
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter, median_filter
from scipy.stats import gmean

import tofrecon
from tofrecon import Capture, Sensor
from tofrecon.evaluation import depth_errors
from tofrecon.model import Downsampling, Scene, Square, Trapezoid
from tofrecon.simulation import Exposure

CONDITIONS = {
    "σ = 0.1": {"noise": 0.1},
    "σ = 0.25, the paper's": {},
    "σ = 0.5": {"noise": 0.5},
    "σ = 0.25, stretched to 0.5–6 m": {},
    "60 e⁻; 16, 80, 120 MHz; 3 steps; ×1": {
        "sensor": Sensor([16e6, 80e6, 120e6], 3, Trapezoid()),
        "noise": Exposure(60),
        "upsample": 1,
    },
    "120 e⁻; 60, 100 MHz": {"sensor": Sensor([60e6, 100e6], 4, Trapezoid()), "noise": Exposure(120)},
    "300 e⁻; 30 MHz alone; square wave": {"sensor": Sensor([30e6], 4, Square()), "noise": Exposure(300)},
    "σ = 0.15; ×4": {"noise": 0.15, "upsample": 4},
}


def capture_for(scene: Scene, condition: str) -> Capture:
    """The search range spans nearly the whole unambiguous range, or more where the scene is stretched."""
    if "stretched" in condition:
        return tofrecon.simulate(scene.stretched())
    options = CONDITIONS[condition]
    span = min(0.98 * options.get("sensor", Sensor([90e6, 120e6])).unambiguous_range_m, 9)
    near, far = scene.extent_m
    capture = tofrecon.simulate(scene.stretched(near, min(far, near + 0.9 * span)), **options)
    first = max(near - 0.05 * span, 0)
    return replace(capture, depth_range_m=(first, first + span))


def filtered_depths(capture: Capture) -> Iterator[np.ndarray]:
    for smoothness in (0.5, 1, 2, 3.5):
        yield tofrecon.reconstruct(capture, method="filtered", smoothness=smoothness).depth
    fine = Downsampling(capture.upsample).enlarge(capture.samples.astype(np.float32))
    for sigma in (0.5, 0.7, 1, 1.5):
        smooth = gaussian_filter(fine, sigma * capture.upsample, axes=(2, 3))
        blurred = Capture(smooth, capture.sensor, depth_range_m=capture.depth_range_m)
        yield median_filter(tofrecon.reconstruct(blurred, method="matched").depth, 5)


def measure(capture: Capture) -> list[float]:
    truth = capture.ground_truth_m
    result = tofrecon.reconstruct(capture)
    ours = depth_errors(result.depth, truth)
    rival = min((depth_errors(depth, truth) for depth in filtered_depths(capture)), key=lambda e: e.mean_m)
    closed = depth_errors(tofrecon.reconstruct(capture, method="closed-form").depth, truth)
    gross = np.abs(result.depth - truth) > 0.1
    caught = (result.confidence[gross] <= np.quantile(result.confidence, 0.05)).mean()
    return [closed.mean_m, rival.mean_m, ours.mean_m, rival.outlier_share, ours.outlier_share, caught]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "scenes", nargs="*", default=["motorcycle"], help="Middlebury folders or 'motorcycle'"
    )
    scenes = [tofrecon.read_scene(name) for name in parser.parse_args().scenes]
    print("| Condition | Closed form | Filter | `auto` | Ratio (worst) | > 10 cm: filter, `auto` | Caught |")
    print("|---" + "|---:" * 6 + "|")
    for condition in CONDITIONS:
        table = np.array([measure(capture_for(scene, condition)) for scene in scenes])
        closed, rival, ours = 1e3 * gmean(table[:, :3])
        rival_share, our_share, caught = table[:, 3:].mean(axis=0)
        print(
            f"| {condition} | {closed:.0f} mm | {rival:.1f} mm | {ours:.1f} mm "
            f"| {ours / rival:.2f} ({(table[:, 2] / table[:, 1]).max():.2f}) "
            f"| {rival_share:.2%}, {our_share:.2%} | {caught:.0%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
