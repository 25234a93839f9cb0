"""Frames a second and peak memory of `tofrecon reconstruct` on a short and a long simulated recording.

Each run is a fresh process, timed from its start to its exit. Needs Linux or macOS.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def write_recording(path: Path, frames: int, width: int, height: int) -> None:
    """Motorcycle at 90 and 120 MHz, with shot noise and an amplitude that has to be estimated."""
    from tofrecon import read_scene, write_capture
    from tofrecon.simulation import Exposure, simulate

    scene = read_scene("motorcycle").resized((height, width))
    write_capture(simulate(scene, upsample=1, noise=Exposure(), frames=frames), path)


def simulate_apart(path: Path, frames: int, width: int, height: int) -> None:
    """A child's peak memory starts from its parent's, so this process has to stay small."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(write_recording, (path, frames, width, height))


def measure(capture: Path, *options: str) -> tuple[float, int]:
    """The seconds and the peak resident bytes of one run."""
    output = capture.with_name("result.h5")
    command = [sys.executable, "-m", "tofrecon", "reconstruct", capture, "-o", output, *options]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        raise SystemExit("tofrecon reconstruct failed")
    output.unlink()
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, nargs="+", default=[20, 200], help="default: 20 200")
    parser.add_argument(
        "--size", type=int, nargs=2, default=[320, 240], metavar=("WIDTH", "HEIGHT"), help="default: 320 240"
    )
    args = parser.parse_args()

    print("| Frames | Seconds | Frames a second | Peak memory, MB |\n|---:|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as folder:
        capture = Path(folder) / "recording.h5"
        for frames in args.frames:
            simulate_apart(capture, frames, *args.size)
            # Any compiling of kernels happens here, once for each installation.
            measure(capture, "--frames", "0")
            seconds, peak = measure(capture)
            print(f"| {frames} | {seconds:.1f} | {frames / seconds:.2f} | {peak / 1e6:.0f} |", flush=True)


if __name__ == "__main__":
    main()
