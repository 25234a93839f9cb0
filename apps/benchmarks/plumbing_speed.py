"""The kernels' own scheduler and cache against the libraries' plain ways, for docs/gpu.md.

Each figure is the least of several turns, and a Stream's is the sum of its frames' least times. The scheduler
needs an idle machine. Numba's cache is represented by its least cost: loading one tiny function from it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import tofrecon
from tofrecon._compute import cpu, threads

OWN, POOL, NUMBA = WAYS = "own", "ThreadPoolExecutor", "Numba's cache"


def use(way: str) -> None:
    cpu.run_together = threads.run_together
    if way == POOL:
        cpu.run_together = on_a_pool(ThreadPoolExecutor())
    elif way == NUMBA:
        import numba

        numba.njit(cache=True)(tiny)(1)


def tiny(number: int) -> int:
    return number + 1


def on_a_pool(pool: ThreadPoolExecutor):
    def run_together(entry, jobs, arguments) -> None:
        """One share of the rows for each thread, and the first for the caller."""
        count, lists = min(threads.thread_count(), len(jobs.task_lists)), jobs.table.tolist()

        def run(share: int) -> None:
            for tasks in lists[share * len(lists) // count : (share + 1) * len(lists) // count]:
                entry.run(*tasks, arguments)

        others = [pool.submit(run, share) for share in range(1, count)]
        run(0)
        for other in others:
            other.result()

    return run_together


def command_seconds(way: str, path: Path) -> float:
    (result := path.with_name("result.h5")).unlink(missing_ok=True)
    environment, start = os.environ | {"NUMBA_CACHE_DIR": str(path.parent)}, time.perf_counter()
    command = [sys.executable, __file__, "--as", way, "reconstruct", path, "-o", result, "--device", "cpu"]
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def frame_seconds(way: str, capture: tofrecon.Capture) -> np.ndarray:
    use(way)
    stream, times = tofrecon.Stream(capture, fast=True, device="cpu"), [time.perf_counter()]
    for samples in capture.samples:
        stream.push(samples)
        times.append(time.perf_counter())
    return np.diff(times)


def main() -> None:
    if sys.argv[1:2] == ["--as"]:
        from tofrecon.cli import main as command

        use(sys.argv[2])
        sys.exit(command(sys.argv[3:]))
    from _room_video import room_video

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=9, help="default: 9")
    turns, video = range(parser.parse_args().turns), room_video(30, 320, 240, 0)
    with tempfile.TemporaryDirectory() as folder:
        tofrecon.write_capture(video.frame(0), path := Path(folder, "capture.h5"))
        commands = np.min([[command_seconds(way, path) for way in WAYS] for _ in turns], axis=0)
    streams = np.min([[frame_seconds(way, video) for way in (OWN, POOL)] for _ in turns], axis=0).sum(axis=1)
    print("| Job | With | Seconds | Over our own |\n|---|---|---:|---:|")
    for job, times in ("`reconstruct`, one frame", commands), ("`Stream`, fast, 30 frames", streams):
        for way, seconds in zip(WAYS, times, strict=False):
            print(f"| {job} | {way} | {seconds:.2f} | {seconds / times[0]:.2f}× |")


if __name__ == "__main__":
    main()
