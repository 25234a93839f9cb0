"""Frames a second and peak memory of `tofrecon reconstruct` on a short and a long simulated recording.

Each run is a fresh process, timed from its start to its exit. Needs Linux or macOS.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks._measure import measure_command

from tofrecon import read_scene, write_capture
from tofrecon.simulation import Exposure, simulate


def write_recording(path: Path, frames: int, width: int, height: int) -> None:
    """Motorcycle at 90 and 120 MHz, with shot noise and an amplitude that has to be estimated."""
    scene = read_scene("motorcycle").resized((height, width))
    write_capture(simulate(scene, upsample=1, noise=Exposure(), frames=frames), path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, nargs="+", default=[20, 200], help="default: 20 200")
    parser.add_argument(
        "--size", type=int, nargs=2, default=[320, 240], metavar=("WIDTH", "HEIGHT"), help="default: 320 240"
    )
    args = parser.parse_args()

    print("| Frames | Seconds | Frames a second | Peak memory, MB |\n|---:|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as folder:
        capture, result = Path(folder) / "recording.h5", Path(folder) / "result.h5"
        command = "reconstruct", capture, "-o", result
        for frames in args.frames:
            write_recording(capture, frames, *args.size)
            # Any compiling of kernels happens here, once for each installation.
            measure_command(*command, "--frames", 0, repeats=1)
            result.unlink()
            seconds, peak = measure_command(*command, repeats=1)
            result.unlink()
            print(f"| {frames} | {seconds:.1f} | {frames / seconds:.2f} | {peak / 1e6:.0f} |", flush=True)


if __name__ == "__main__":
    main()
