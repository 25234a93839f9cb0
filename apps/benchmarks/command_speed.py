"""Seconds of each command and of a `Stream`, for raw and depth input, small and large.

Commands run in fresh processes, with the kernels cached. A `Stream` goes from images to points.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from _measure import measure_command

import tofrecon
from tofrecon.model import DepthImage

SIZES, COMMAND_FRAMES = ((160, 120), (640, 576)), 8
COMMANDS = {
    "`reconstruct`": "reconstruct {} -o result.h5",
    "`reconstruct --fast`": "reconstruct {} -o result.h5 --fast",
    "`reconstruct --method closed-form`": "reconstruct {} -o result.h5 --method closed-form",
    "`export` to a bag": "export result.h5 -o out.mcap",
    "`export` of one cloud": "export result.h5 -o out.ply --frame 0",
    "`compare` of one frame": "compare {} -o report --methods closed-form auto",
    "`info`": "info {}",
}
STREAMS = {"default": {}, "fast": {"fast": True}, "closed-form": {"method": "closed-form"}}


def write_inputs(width: int, height: int, frames: int) -> dict[str, tuple[Path, Path]]:
    """A panning camera's raw frames, and its depth images: all of them, and the first few."""
    from _room_video import room_video

    raw, paths = room_video(frames, width, height, 0.2), {}
    assert raw.camera is not None and raw.ground_truth_m is not None
    k, phasors = raw.sensor.wavenumbers[0], np.array([raw.sensor.phasors(each)[0] for each in raw.samples])
    radial = raw.ground_truth_m + np.angle(phasors * np.exp(-1j * k * raw.ground_truth_m)) / k
    z = np.array([raw.camera.radial_to_z(each) for each in radial]).round(3)
    for kind in "raw", "depth":
        paths[kind] = Path(f"{kind}.h5"), Path(f"few-{kind}.h5")
        for path, count in zip(paths[kind], (frames, COMMAND_FRAMES), strict=True):
            image = DepthImage(z[:count], True, np.abs(phasors[:count]), step_m=1e-3)
            depth = tofrecon.Capture.of_depth(image, 80e6, raw.camera)
            capture = (
                depth
                if kind == "depth"
                else tofrecon.Capture(raw.samples[:count], raw.sensor, camera=raw.camera)
            )
            tofrecon.write_capture(capture, path)
    return paths


def stream_seconds(path: str, name: str) -> None:
    """Print each frame's. A first pass loads the code."""
    capture = tofrecon.read_capture(path)
    image, count = capture.depth_image, capture.frame_count // (1 if name == "fast" else 3)
    for frames in 3, count:
        stream, seconds = tofrecon.Stream(capture, **STREAMS[name]), []
        for index in range(frames):
            frame, start = (
                capture.samples[index] if image is None else image.frame(index),
                time.perf_counter(),
            )
            result = stream.push(frame)
            result.points() if hasattr(result, "points") else capture.camera.points(result.depth)
            seconds.append(time.perf_counter() - start)
    print(json.dumps(seconds))


def measured(long: Path, short: Path, checkout: Path) -> dict[str, tuple[float, float]]:
    """Each row's seconds, and for a `Stream` its slowest later frame over the median."""
    rows, environment = {}, {"PYTHONPATH": str(checkout)}
    for name in STREAMS:
        command = [sys.executable, str(Path(__file__).resolve()), "--alone", str(long), name]
        seconds = json.loads(subprocess.check_output(command, env=os.environ | environment))
        rows[f"`Stream`, {name}: a frame"] = np.mean(seconds[1:]), max(seconds[1:]) / np.median(seconds)
    for name, line in COMMANDS.items():
        for old in Path().glob("out.*"):
            old.unlink()
        rows[name] = measure_command(*line.format(short).split(), repeats=1, **environment)[0], np.nan
    return rows


def main() -> None:
    if sys.argv[1:2] == ["--alone"]:
        return stream_seconds(*sys.argv[2:])
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, metavar="FOLDER", help="another checkout, to compare with")
    parser.add_argument(
        "--frames", type=int, default=60, help="of a fast Stream; others get a third (default: 60)"
    )
    args = parser.parse_args()
    own, release, columns = (
        Path(tofrecon.__file__).resolve().parents[1],
        args.release and args.release.resolve(),
        {},
    )
    # Python looks for a package in the current folder first.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for width, height in SIZES:
            for kind, paths in write_inputs(width, height, args.frames).items():
                ours, theirs = measured(*paths, own), release and measured(*paths, release)
                columns[f"{kind}, {width}×{height}"] = [
                    f"{seconds:.3g} s"
                    + f", slowest {slowest:.1f}×" * bool(np.isfinite(slowest))
                    + (f" ({theirs[name][0] / seconds:.1f}× as fast)" if theirs else "")
                    for name, (seconds, slowest) in ours.items()
                ]
    print(f"| | {' | '.join(columns)} |\n|---|{'---:|' * len(columns)}")
    for name, *cells in zip(ours, *columns.values(), strict=True):
        print(f"| {name} | {' | '.join(cells)} |")
    return None


if __name__ == "__main__":
    main()
