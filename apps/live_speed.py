"""Frames a second and mean error of `--fast`, the default, another checkout, and what vendors ship.

Every contender gets the same frames in memory, in a process of its own, and they take turns. The frames in
which it loads its code are not timed; the estimates from a recording's first frame are. "Command" times
`tofrecon reconstruct` on the file, from its start to its exit. The vendors' pipeline needs OpenCV.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from benchmarks._measure import measure_command

import tofrecon

VENDOR = "arctangent, unwrapping, bilateral filter"
# The bilateral filter's widths to choose from, in pixels and in metres.
FILTERS = [(pixels, metres) for pixels in (1, 2) for metres in (0.02, 0.05, 0.1, 0.2)]


def write_recordings(folder: Path, frames: int, width: int, height: int) -> dict[str, Path]:
    """A room with the light that bounces in it: still, and panning."""
    from benchmarks._room_video import room_video

    paths = {name: folder / f"{name}.h5" for name in ("still", "panning")}
    for path, pan_px in zip(paths.values(), (0, 0.2), strict=True):
        tofrecon.write_capture(room_video(frames, width, height, pan_px), path)
    return paths


def vendor_depth(capture: tofrecon.Capture, samples: np.ndarray, widths: tuple[float, float]) -> np.ndarray:
    """Each frequency's arctangent, the wraps on which they agree best, and a bilateral filter."""
    import cv2

    sensor, (near, far) = capture.sensor, capture.search_range_m
    steps, wraps = sensor.phase_steps_rad.astype(np.float32), sensor.wrap_lengths_m.astype(np.float32)
    real, imag = np.einsum("pn,fnhw->pfhw", [np.cos(steps), -np.sin(steps)], samples.astype(np.float32))
    turns, finest = np.arctan2(imag, real) / np.float32(2 * np.pi), wraps.argmin()
    rates = 1 / wraps[:, None, None]
    least, depth = np.full(capture.shape, np.inf, np.float32), np.zeros(capture.shape, np.float32)
    first = near + (turns[finest] * wraps[finest] - np.float32(near)) % wraps[finest]
    for wrap in range(int(np.ceil((far - near) / wraps[finest]))):
        guess = first + wrap * wraps[finest]
        misses = turns - guess * rates
        misses -= np.rint(misses)
        spread = (misses**2).sum(axis=0) + (guess > far)
        np.copyto(depth, guess + (misses * rates).sum(axis=0) / (rates**2).sum(), where=spread < least)
        np.minimum(least, spread, out=least)
    return cv2.bilateralFilter(depth, 4 * widths[0] + 1, widths[1], widths[0])


def error_mm(capture: tofrecon.Capture, index: int, depth: np.ndarray) -> float:
    truth = capture.frame(index).ground_truth_m
    return np.nan if truth is None else float(1e3 * np.nanmean(np.abs(depth - truth)))


def started(capture: tofrecon.Capture, contender: str) -> Callable[[int], np.ndarray]:
    """What turns the index of the next frame into a depth."""
    if contender == VENDOR:
        widths = min(
            FILTERS, key=lambda w: error_mm(capture, 0, vendor_depth(capture, capture.samples[0], w))
        )
        return lambda index: vendor_depth(capture, capture.samples[index], widths)
    if not hasattr(tofrecon, "Stream"):
        return lambda index: tofrecon.reconstruct(capture.frame(index)).depth
    stream = tofrecon.Stream(capture, fast="--fast" in contender)
    return lambda index: stream.push(capture.samples[index]).depth


def timed_kernels() -> list[float]:
    """A list that from now on gets the seconds of each launch of the CPU's kernels."""
    from tofrecon._compute import backend_for

    seconds: list[float] = []

    def timed(launch: Callable[..., None]) -> Callable[..., None]:
        def call(*args: object) -> None:
            inner, start = len(seconds), time.perf_counter()
            launch(*args)
            seconds[inner:] = [time.perf_counter() - start]

        return call

    kind = type(backend_for("cpu"))
    for name in filter(vars(kind).__contains__, ("launch", "launch_stages", "alternate")):
        setattr(kind, name, timed(getattr(kind, name)))
    return seconds


def run_alone(path: Path, contender: str) -> None:
    capture = tofrecon.read_capture(path)
    warm_up = started(capture, contender)
    for index in range(min(3, capture.frame_count)):
        warm_up(index)
    depth_of, kernels, start = started(capture, contender), timed_kernels(), time.perf_counter()
    depths = [depth_of(index) for index in range(capture.frame_count)]
    rate = len(depths) / (time.perf_counter() - start)
    error = statistics.mean(error_mm(capture, *each) for each in enumerate(depths))
    print(json.dumps([rate, error, 100 * sum(kernels) * rate / len(depths)]))


def measure(path: Path, contender: str, environment: dict[str, str]) -> list[float]:
    """Frames a second in memory, the error, the kernels' share in percent, and the seconds of the command."""
    command = [sys.executable, str(Path(__file__).resolve()), "--alone", str(path), contender]
    figures = json.loads(subprocess.check_output(command, env=os.environ | environment))
    if contender == VENDOR:
        return [*figures, np.nan]
    Path("result.h5").unlink(missing_ok=True)
    options = ["--fast"] * ("--fast" in contender)
    return [
        *figures,
        measure_command("reconstruct", path, "-o", "result.h5", *options, repeats=1, **environment)[0],
    ]


def main() -> None:
    if sys.argv[1:2] == ["--alone"]:
        return run_alone(Path(sys.argv[2]), sys.argv[3])
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="*", type=Path, help="default: two simulated ones")
    parser.add_argument("--release", type=Path, metavar="FOLDER", help="another checkout, to compare with")
    parser.add_argument("--frames", type=int, default=120, help="default: 120")
    parser.add_argument("--size", type=int, nargs=2, default=[320, 240], metavar=("WIDTH", "HEIGHT"))
    parser.add_argument("--repeats", type=int, default=1, help="each figure is their median (default: 1)")
    args = parser.parse_args()
    own = {"PYTHONPATH": str(Path(tofrecon.__file__).resolve().parents[1])}
    contenders = {"--fast": own, "default": own, VENDOR: own}
    if args.release:
        if not (args.release / "tofrecon" / "__init__.py").is_file():
            parser.error(f"{args.release} holds no package tofrecon")
        contenders |= {
            key: {"PYTHONPATH": str(args.release.resolve())}
            for key in ("release, --fast", "release, default")
        }

    print("| Recording | Contender | Frames a second | As a command | Mean error, mm | In kernels, % |")
    print("|---|---|---:|---:|---:|---:|")
    recordings = {path.stem: path.resolve() for path in args.recordings}
    # Python looks for a package in the current folder first.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, path in (recordings or write_recordings(Path(folder), args.frames, *args.size)).items():
            count = tofrecon.read_capture(path).frame_count
            runs = [[measure(path, *each) for each in contenders.items()] for _ in range(args.repeats)]
            for contender, (rate, error, share, seconds) in zip(
                contenders, np.median(runs, axis=0), strict=True
            ):
                cells = (
                    "" if np.isnan(value) else f"{value:.1f}"
                    for value in (rate, count / seconds, error, share)
                )
                print(f"| {name} | {contender} | {' | '.join(cells)} |", flush=True)
    return None


if __name__ == "__main__":
    main()
