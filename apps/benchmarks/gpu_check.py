"""Compare the GPU with the CPU at real sizes, time both, and print the table of docs/gpu.md.

Needs no network. Each job first runs untimed, to compile its kernels. The exit status is 1 if the devices
disagree, and 2 without a GPU.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

import numpy as np
from _room_video import room_video

import tofrecon
from tofrecon import Capture
from tofrecon.optim.lifting import IntervalQuadratics, solve_lifted

# Rounding can tip a pixel to another surface, so a share of them may differ by more than a millimetre.
MOST_DIFFERENT, ENERGY_TOLERANCE = 0.01, 1e-3
INTERVALS = 24


class Outcome(NamedTuple):
    depth: np.ndarray
    energy: float | None


Job = Callable[[str], Outcome]


def lifting(capture: Capture) -> Job:
    """Σ ‖ρ(u) − y‖² + TV(u) at the sensor's resolution, with the upload of its cost."""
    sensor, bounds = capture.sensor, capture.search_range_m
    measured = sensor.differences(capture.samples).reshape(-1, *capture.shape).astype(np.float32)
    codes = 0.5 * sensor.measurements(np.linspace(*bounds, 2 * INTERVALS + 1)).astype(np.float32)
    codes = codes.reshape(len(measured), -1, 1, 1)
    volume = sum((code - image) ** 2 for code, image in zip(codes, measured, strict=True))

    def run(device: str) -> Outcome:
        xp = import_module("cupy") if device == "cuda" else np
        found = solve_lifted(IntervalQuadratics.from_samples(xp.asarray(volume), bounds), 1.0)
        return Outcome(found.x if xp is np else found.x.get(), found.fun)

    return run


def frame(capture: Capture, method: str) -> Job:
    def run(device: str) -> Outcome:
        result = tofrecon.reconstruct(capture, method=method, device=device)
        return Outcome(result.depth, result.energy[-1])

    return run


def stream(capture: Capture) -> Job:
    def run(device: str) -> Outcome:
        frames = tofrecon.Stream(capture, fast=True, device=device)
        return Outcome(np.array([frames.push(samples).depth for samples in capture.samples]), None)

    return run


def jobs(width: int, height: int, frames: int) -> dict[str, Job]:
    motorcycle = tofrecon.simulate(tofrecon.read_scene("motorcycle").resized((2 * height, 2 * width)))
    still, panning = (room_video(frames, width, height, pan_px) for pan_px in (0, 0.2))
    size = f"{width}×{height}"
    return {
        f"Lifting, {size}, {INTERVALS} intervals": lifting(motorcycle),
        f"`paper`, {size} → {2 * width}×{2 * height}": frame(motorcycle, "paper"),
        f"Default, {size} → {2 * width}×{2 * height}": frame(motorcycle, "auto"),
        f"Default, a room of {size}": frame(still.frame(0), "auto"),
        f"`Stream`, fast, {frames} still frames": stream(still),
        f"`Stream`, fast, {frames} panning frames": stream(panning),
    }


def timed(job: Job, device: str, repeats: int) -> tuple[Outcome, float]:
    """The seconds are the least of the repeats."""
    outcome, seconds = job(device), []
    for _ in range(repeats):
        start = time.perf_counter()
        job(device)
        seconds.append(time.perf_counter() - start)
    return outcome, min(seconds)


def compared(name: str, job: Job, repeats: int) -> bool:
    """Print a row of the table, and return whether the devices agree."""
    (cpu, cpu_s), (gpu, gpu_s) = (timed(job, device, repeats) for device in ("cpu", "cuda"))
    different = np.mean(~np.isclose(gpu.depth, cpu.depth, rtol=0, atol=1e-3, equal_nan=True))
    energy = 0.0 if cpu.energy is None else abs(gpu.energy / cpu.energy - 1)
    agree = bool(different <= MOST_DIFFERENT and energy <= ENERGY_TOLERANCE)
    cells = name, f"{cpu_s:.3f}", f"{gpu_s:.3f}", f"{cpu_s / gpu_s:.1f}×", f"{different:.2%}"
    cells += "" if cpu.energy is None else f"{energy:.3%}", "yes" if agree else "**no**"
    print(f"| {' | '.join(cells)} |", flush=True)
    return agree


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, nargs=2, default=[320, 240], metavar=("WIDTH", "HEIGHT"))
    parser.add_argument("--frames", type=int, default=30, help="of each stream (default: 30)")
    parser.add_argument("--repeats", type=int, default=3, help="timed runs of each job (default: 3)")
    args = parser.parse_args(arguments)
    if min(args.repeats, args.frames - 1) < 1:
        parser.error("give at least 1 repeat and 2 frames")
    try:
        tofrecon.reconstruct(room_video(1, 16, 12, 0).frame(0), method="matched", device="cuda")
    except tofrecon.InputError as error:
        print(f"No GPU can be used, so nothing was checked: {error}", file=sys.stderr)
        return 2
    runtime = import_module("cupy").cuda.runtime
    gpu = runtime.getDeviceProperties(runtime.getDevice())["name"].decode()
    print(f"{gpu} against {os.cpu_count()} CPU cores, with tofrecon {tofrecon.__version__}\n")
    print("| Job | CPU, s | GPU, s | Speed-up | Depths over 1 mm apart | Energies apart | Agree |")
    print("|---|---:|---:|---:|---:|---:|---|")
    verdicts = [compared(*each, args.repeats) for each in jobs(*args.size, args.frames).items()]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
