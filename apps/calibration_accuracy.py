"""Measure the systematic error that a calibration leaves on a simulated sensor, and the time that it takes.

python apps/calibration_accuracy.py [--size ROWS COLUMNS] [--seeds N]
"""

import argparse
import time

import numpy as np

import tofrecon
from tofrecon.calibration import calibrate
from tofrecon.io import read_scene
from tofrecon.simulation import PAPER_SENSOR, Exposure, imperfect_sensor, simulate, simulate_sweep

# The name, whether the target is a wall, and the noise.
SWEEPS = [
    ("wall, σ = 0.02", True, 0.02),
    ("wall, σ = 0.04", True, 0.04),
    ("delay steps, σ = 0.04", False, 0.04),
    ("wall, 1000 electrons, 12 bit", True, Exposure(amplitude_e=1000)),
    ("wall, σ = 0.25", True, 0.25),
]


def systematic_error_mm(capture: tofrecon.Capture, working: np.ndarray, method: str) -> float:
    """The RMS error on noise-free samples. "matched" decodes each pixel alone, so smoothing hides nothing."""
    depth = tofrecon.reconstruct(capture, method=method).depth
    return 1e3 * np.sqrt(np.nanmean((depth - capture.ground_truth_m)[working] ** 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, nargs=2, default=(240, 320), metavar=("ROWS", "COLUMNS"))
    parser.add_argument("--seeds", type=int, default=2, help="sensors to try; the worst is reported")
    args = parser.parse_args()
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
