"""Measure the systematic error that a calibration leaves on a simulated sensor, and the time that it takes.

python apps/calibration_accuracy.py [--size ROWS COLUMNS] [--seeds N] [--checkerboard]
python apps/calibration_accuracy.py --halves VIEWS.h5 COLUMNS ROWS SQUARE_MM

The second form compares calibrations from disjoint halves of a real depth camera's views.
"""

import argparse
import time
import warnings
from dataclasses import replace

import numpy as np

import tofrecon
from tofrecon.calibration import Calibration, Checkerboard, calibrate, calibrate_from_board
from tofrecon.io import read_scene
from tofrecon.model import Camera, FourierSeries
from tofrecon.simulation import (
    PAPER_SENSOR,
    Exposure,
    imperfect_sensor,
    simulate,
    simulate_board_views,
    simulate_sweep,
)

# The name, whether the target is a wall, and the noise.
SWEEPS = [
    ("wall, σ = 0.02", True, 0.02),
    ("wall, σ = 0.04", True, 0.04),
    ("delay steps, σ = 0.04", False, 0.04),
    ("wall, 1000 electrons, 12 bit", True, Exposure(amplitude_e=1000)),
    ("wall, σ = 0.25", True, 0.25),
]

# The name, the frequencies, the pixels' own offsets in radians, the panel's margin, and white's electrons.
BOARDS = [
    ("wall", (80e6, 60e6), 0.0, None, 1000),
    ("wall, 150 electrons", (80e6, 60e6), 0.0, None, 150),
    ("wall, 20 MHz alone", (20e6,), 0.0, None, 1000),
    ("panel with a margin of 5 cm", (80e6, 60e6), 0.0, 0.05, 1000),
    ("wall, own offsets of 0.03 rad", (80e6, 60e6), 0.03, None, 1000),
    ("panel, own offsets of 0.03 rad", (80e6, 60e6), 0.03, 0.05, 1000),
]


def systematic_error_mm(capture: tofrecon.Capture, working: np.ndarray, method: str) -> float:
    """The RMS error on noise-free samples. "matched" decodes each pixel alone, so smoothing hides nothing."""
    depth = tofrecon.reconstruct(capture, method=method).depth
    return 1e3 * np.sqrt(np.nanmean((depth - capture.ground_truth_m)[working] ** 2))


def board_errors_mm(size: tuple[int, int], case: tuple, seed: int) -> list[float]:
    """The RMS error in the Z of a noise-free wall at 2 m, by two methods and as stated; and CPU seconds."""
    _, frequencies, own_rad, panel_m, electrons = case
    rng, focal = np.random.default_rng(seed), 0.8 * size[1]
    centre = np.array(size[::-1]) * rng.uniform(0.48, 0.52, 2)
    lens = replace(Camera.pinhole(focal, focal, *centre), distortion=(-0.25, 0.09, 0.001, -0.001))
    offsets = rng.normal(rng.uniform(-3, 3, (len(frequencies), 1, 1)), own_rad, (len(frequencies), *size))
    sensor = Calibration(tofrecon.Sensor(frequencies, 4, FourierSeries((1, 0, 0.07)), offsets))
    board, exposure = Checkerboard(9, 6, 0.06), Exposure(amplitude_e=electrons, bits=14)
    views = simulate_board_views(sensor, board, lens, panel_m=panel_m, noise=exposure, seed=seed)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=tofrecon.DataWarning):
        fit = calibrate_from_board(views, board)
    seconds = time.process_time() - start
    wall = simulate_sweep(sensor, [2.0], camera=lens, noise=0).frame(0)
    wall = replace(fit.calibration.apply(replace(wall, camera=None)), noise=None, source=None)
    errors = [
        wall.camera.radial_to_z(tofrecon.reconstruct(wall, method=method, multipath="off").depth) - 2
        for method in ("matched", "auto")
    ]
    stated = np.hypot(fit.calibration.error(2.0), fit.z_error_m)
    return [*(1e3 * np.sqrt(np.nanmean(error**2)) for error in (*errors, stated)), seconds]


def board_table(size: tuple[int, int], seeds: int) -> None:
    print("| The board is on a | `matched` | `auto` | Stated | CPU time |\n|---|---|---|---|---|")
    for case in BOARDS:
        matched, auto, stated, seconds = np.max(
            [board_errors_mm(size, case, seed) for seed in range(seeds)], axis=0
        )
        print(
            f"| {case[0]} | {matched:.1f} mm | {auto:.1f} mm | {stated:.1f} mm | {seconds:.0f} s |",
            flush=True,
        )


def halves_table(views: tofrecon.Capture, board: Checkerboard) -> None:
    """How far apart the two put the radial distances of all views' pixels."""
    image, frames = views.depth_image, np.arange(views.frame_count)
    splits = {"every other view": frames % 2 == 0, "first and second half": frames < len(frames) / 2}
    splits |= {
        f"at random, {seed}": np.random.default_rng(seed).permutation(frames) % 2 == 0 for seed in range(4)
    }
    print("| Halves | Up to 1.5 m | Beyond | Within twice the stated error |\n|---|---|---|---|")
    for name, chosen in splits.items():
        distances, errors = [], []
        for half in chosen, ~chosen:
            part = replace(image, depth_m=image.depth_m[half], amplitude=image.amplitude[half])
            with warnings.catch_warnings(action="ignore", category=tofrecon.DataWarning):
                calibration = calibrate_from_board(tofrecon.Capture.of_depth(part), board).calibration
            sensor = calibration.sensor
            distances.append(
                image.radial_m(calibration.camera) - sensor.phase_offset_rad / sensor.wavenumbers
            )
            errors.append(calibration.error(distances[-1]))
        gaps = np.abs(distances[0] - distances[1])
        cells = [
            f"{1e3 * np.median(part):.1f} mm, {1e3 * np.sqrt(np.mean(part**2)):.1f} mm RMS"
            for part in (gaps[distances[0] <= 1.5], gaps[distances[0] > 1.5])
        ]
        covered = np.mean((gaps < 2 * np.minimum(*errors))[np.isfinite(gaps)])
        print(f"| {name} | {' | '.join(cells)} | {covered:.0%} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, nargs=2, default=(240, 320), metavar=("ROWS", "COLUMNS"))
    parser.add_argument("--seeds", type=int, default=2, help="sensors to try; the worst is reported")
    parser.add_argument("--checkerboard", action="store_true", help="from views of a board, not from sweeps")
    parser.add_argument("--halves", nargs=4, metavar=("VIEWS.h5", "COLUMNS", "ROWS", "SQUARE_MM"))
    args = parser.parse_args()
    if args.halves:
        path, columns, rows, square_mm = args.halves
        halves_table(
            tofrecon.read_capture(path), Checkerboard(int(columns), int(rows), float(square_mm) / 1e3)
        )
        return
    if args.checkerboard:
        board_table(tuple(args.size), args.seeds)
        return
    scene = read_scene("motorcycle").resized(args.size)

    print("| Sweep of 30 positions | Before | After, `matched` | After, `auto` |\n|---|---|---|---|")
    for name, wall, noise in SWEEPS:
        errors = []
        for seed in range(args.seeds):
            sensor = imperfect_sensor(PAPER_SENSOR, scene.shape, seed=seed)
            sweep = simulate_sweep(sensor, 30, camera=scene.camera if wall else None, noise=noise, seed=seed)
            raw = simulate(scene, sensor=sensor, upsample=1, noise=0)
            calibrated = calibrate(sweep).calibration.apply(raw)
            runs = (raw, "matched"), (calibrated, "matched"), (calibrated, "auto")
            errors.append([systematic_error_mm(capture, ~sensor.dead, method) for capture, method in runs])
        before, matched, auto = np.max(errors, axis=0)
        print(f"| {name} | {before:.0f} mm | {matched:.2f} mm | {auto:.2f} mm |", flush=True)

    sweep = simulate_sweep(imperfect_sensor(PAPER_SENSOR, scene.shape), 50, camera=scene.camera, noise=0.04)
    clock, processor = time.perf_counter(), time.process_time()
    calibrate(sweep)
    seconds, cpu_seconds = time.perf_counter() - clock, time.process_time() - processor
    print(
        f"\n50 positions of {args.size[1]}×{args.size[0]}: {seconds:.1f} s, {cpu_seconds:.1f} s of CPU time"
    )


if __name__ == "__main__":
    main()
