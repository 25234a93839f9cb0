"""The CPU back end: compiled row kernels, spread over threads and tiled for the cache."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from tofrecon._compute.backend import Backend, Kernel
from tofrecon._compute.machine import pack_arguments
from tofrecon._compute.native import load_entry
from tofrecon._compute.threads import run_together, thread_count

_ALIGNMENT_BYTES = 64
# A row runs as many iterations in one go as there are rows that fit a thread's share of the last cache.
_TILE_BYTES = 8_000_000
_TILE_DEPTHS = 3, 20
# Below this many grid points, waking a thread costs more than it saves.
_POINTS_PER_THREAD = 2048
_POINTS_PER_BAND = 2048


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
        _run(
            (kernel,),
            [_row_bands(shape[0], _threads_for(shape), _POINTS_PER_BAND // shape[1] + 1)],
            (*shape, *args),
        )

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


def _threads_for(shape: tuple[int, int]) -> int:
    return max(1, min(thread_count(), math.prod(shape) // _POINTS_PER_THREAD))


def _run(kernels: tuple[Kernel, ...], phases: Sequence[Sequence[np.ndarray]], args: tuple[Any, ...]) -> None:
    """Run the phases in turn, and a phase's task lists side by side. A task is 2 × row + kernel index."""
    codes, block = pack_arguments(args)
    entry = load_entry(kernels, codes)
    for phase in phases:
        run_together([partial(entry, tasks.ctypes.data, len(tasks), block) for tasks in phase])


@lru_cache(64)
def _row_bands(height: int, threads: int, least_rows: int) -> list[np.ndarray]:
    """Bands that get thinner towards the end, so that the threads finish together."""
    cuts = [0]
    while threads > 1 and (left := height - cuts[-1]) >= 2 * least_rows:
        cuts.append(cuts[-1] + max(least_rows, left // (threads + 1)))
    return [2 * np.arange(*band, dtype=np.int32) for band in pairwise([*cuts, height])]


@lru_cache(64)
def _wavefronts(height: int, depth: int, threads: int) -> list[list[np.ndarray]]:
    """Tasks for `depth` iterations in two phases: shrinking bands, then the seams between them.

    Iteration n + 1 follows iteration n one row behind, so that it finds its rows in cache.
    """
    half, row = (grid.ravel() for grid in np.indices((2 * depth, height), dtype=np.int32))
    order = np.lexsort((half, row + (half + 1) // 2))
    half, row = half[order], row[order]
    tasks = 2 * row + half % 2
    # A seam reloads its rows, so there is just one a thread. The two outer bands, half as tall, pair up.
    threads = min(threads, height // (2 * depth + 2))
    if threads < 2:
        return [[tasks]]
    cuts = (np.arange(threads) + 0.5) * height // threads
    seams = [(row >= cut - (half + 1) // 2) & (row < cut + half // 2) for cut in cuts]
    owner = np.where(np.any(seams, axis=0), -1, np.searchsorted(cuts, row, side="right") % threads)
    return [[tasks[owner == thread] for thread in range(threads)], [tasks[seam] for seam in seams]]


def _container_headroom() -> int:
    """What a cgroup's limit leaves, counting its file cache as free."""
    try:
        group = Path("/sys/fs/cgroup")
        usage = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return int((group / "memory.max").read_text()) - int(usage["anon"])
    except (OSError, KeyError, ValueError):
        return 2**62
