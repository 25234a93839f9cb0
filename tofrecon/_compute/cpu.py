"""The CPU back end: compiled row kernels, spread over threads and tiled for the cache."""

import math
import os
import struct
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, lru_cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from tofrecon._compute.backend import Backend, Kernel
from tofrecon._compute.native import load_entry

_ALIGNMENT_BYTES = 64
# A row runs as many iterations in one go as there are rows that fit a thread's share of the last cache.
_TILE_BYTES = 5_000_000
_TILE_DEPTHS = 3, 15
# Below this many grid points, waking a thread costs more than it saves.
_POINTS_PER_THREAD = 4096


def thread_count() -> int:
    """NUMBA_NUM_THREADS, or else the cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    stated = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(int(stated), 1) if stated.isdigit() else cores


def run_together(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """The results of jobs that release the GIL, run side by side where there are threads for that."""
    if len(jobs) < 2 or thread_count() < 2:
        return [job() for job in jobs]
    others = [_pool(os.getpid(), thread_count() - 1).submit(job) for job in jobs[1:]]
    try:
        first = jobs[0]()
    finally:
        # Kernels hold bare pointers, so their arrays must outlive them even on Ctrl-C.
        wait(others)
    return [first, *(other.result() for other in others)]


class CpuBackend(Backend):
    """Each row is computed by the same code from the same inputs, whatever the number of threads."""

    name = "CPU"
    xp = np

    def zeros(self, shape: tuple[int, ...]) -> np.ndarray:
        size = math.prod(shape)
        buffer = np.zeros(size + _ALIGNMENT_BYTES // 4, np.float32)
        start = -buffer.ctypes.data % _ALIGNMENT_BYTES // 4
        return buffer[start : start + size].reshape(shape)

    def to_device(self, array: Any, dtype: Any = np.float32) -> np.ndarray:
        return np.ascontiguousarray(
            array.get() if hasattr(array, "__cuda_array_interface__") else array, dtype
        )

    def to_host(self, array: Any) -> np.ndarray:
        return np.asarray(array)

    def launch(self, kernel: Kernel, shape: tuple[int, int], *args: Any) -> None:
        _run((kernel,), [_row_bands(shape[0], _threads_for(shape))], (*shape, *args))

    def alternate(
        self, first: Kernel, second: Kernel, count: int, shape: tuple[int, int], *args: Any
    ) -> None:
        row_bytes = sum(arg.nbytes for arg in args if isinstance(arg, np.ndarray)) / shape[0]
        tiles = math.ceil(count / np.clip(_TILE_BYTES // row_bytes, *_TILE_DEPTHS))
        depths = [(count + tile) // tiles for tile in range(tiles)]
        phases = [phase for depth in depths for phase in _wavefronts(shape[0], depth, _threads_for(shape))]
        _run((first, second), phases, (*shape, *args))

    def free_bytes(self) -> int:
        import psutil

        return min(psutil.virtual_memory().available, _container_headroom())


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Keyed by the process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(workers, "tofrecon")


def _threads_for(shape: tuple[int, int]) -> int:
    return max(1, min(thread_count(), math.prod(shape) // _POINTS_PER_THREAD))


def _run(kernels: tuple[Kernel, ...], phases: Sequence[Sequence[np.ndarray]], args: tuple[Any, ...]) -> None:
    """Run the phases in turn, and a phase's task lists side by side. A task is 2 × row + kernel index."""
    codes, values = zip(*map(_argument, args), strict=True)
    entry = load_entry(kernels, codes)
    block = struct.pack("".join(code[0] for code in codes), *values)
    for phase in phases:
        run_together([partial(entry, tasks.ctypes.data, len(tasks), block) for tasks in phase])


def _argument(value: Any) -> tuple[str, Any]:
    """An argument's `struct` code, for a pointer followed by its element type, and its value."""
    if isinstance(value, np.ndarray) and value.flags.c_contiguous:
        return f"P{value.dtype.name}", value.ctypes.data
    if isinstance(value, int | np.integer):
        return "q", value
    if isinstance(value, float | np.floating):
        return "f", value
    raise TypeError(f"a kernel takes contiguous arrays and numbers, not {value!r}")


@lru_cache(64)
def _row_bands(height: int, threads: int) -> list[np.ndarray]:
    return np.array_split(2 * np.arange(height, dtype=np.int32), threads)


@lru_cache(64)
def _wavefronts(height: int, depth: int, threads: int) -> list[list[np.ndarray]]:
    """Tasks for `depth` iterations in two phases: a shrinking band per thread, then the seams between them.

    Iteration n + 1 follows iteration n one row behind, so that it finds its rows in cache.
    """
    half, row = (grid.ravel() for grid in np.indices((2 * depth, height), dtype=np.int32))
    order = np.lexsort((half, row + (half + 1) // 2))
    half, row = half[order], row[order]
    tasks = 2 * row + half % 2
    cuts = np.linspace(0, height, max(1, min(threads, height // (2 * depth + 2))) + 1).astype(int)
    seams = [(row >= cut - (half + 1) // 2) & (row < cut + half // 2) for cut in cuts[1:-1]]
    in_seam = np.any(seams, axis=0)
    bands = [(row >= top) & (row < bottom) & ~in_seam for top, bottom in pairwise(cuts)]
    return [[tasks[chosen] for chosen in phase] for phase in (bands, seams) if phase]


def _container_headroom() -> int:
    """What a cgroup's limit leaves, counting its file cache as free."""
    try:
        group = Path("/sys/fs/cgroup")
        usage = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return int((group / "memory.max").read_text()) - int(usage["anon"])
    except (OSError, KeyError, ValueError):
        return 2**62
