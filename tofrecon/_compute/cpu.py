"""The CPU back end: compiled row kernels, spread over threads and tiled for the cache."""

import math
import time
from functools import lru_cache
from typing import Any

import numpy as np

from tofrecon._compute import container
from tofrecon._compute.backend import Backend
from tofrecon._compute.calls import load_entry, pack_arguments, pack_stage_arguments, stage_entry
from tofrecon._compute.fusion.stages import Stage, Store
from tofrecon._compute.lanes import Kernel
from tofrecon._compute.layout import LANES
from tofrecon._compute.residence import read_only
from tofrecon._compute.threads import Jobs, run_together, thread_count

# A cache line, which also holds one vector of lanes.
_ALIGNMENT_BYTES = 64
# A row runs as many iterations in one go as there are rows that fit a thread's share of the last cache.
_TILE_BYTES = 8_000_000
# The fewest and the most iterations that a tile of rows runs while it is in the cache.
_TILE_DEPTHS = 3, 20
# A fused function runs in strips of rows, so that the planes between its kernels take about this much.
_STRIP_BYTES, _FEWEST_STRIP_ROWS = 4_000_000, 48
# Below this many grid points, a further thread costs more than it saves.
_POINTS_PER_THREAD = 1024
# Each thread gets several bands of rows, so that they finish together.
_BANDS_PER_THREAD = 8

# glibc hands freed memory back to the system, and each frame would then pay for its pages again. Once it has
# seen a block of this size freed, it keeps up to twice as much. The block itself is never touched.
_RETAINED_BYTES = 31 * 2**20
np.empty(_RETAINED_BYTES, np.uint8)
# From so many floats on, an array is cleared by this kernel, on all threads.
_FEWEST_CLEARED, _CLEAR = 200_000, Stage("clear", "f", (("constant", (), 0.0),), (Store(0, 0, (0,)),))


class CpuBackend(Backend):
    """The back end on the CPU. The number of threads changes no bit of a result."""

    name = "CPU"
    xp = np

    def zeros(self, shape: tuple[int, ...]) -> np.ndarray:
        if not _FEWEST_CLEARED <= math.prod(shape) <= _RETAINED_BYTES // 4 or shape[-1] < LANES:
            return self._aligned(np.zeros, shape)
        # Recycled memory has to be cleared. Each thread takes the rows that it will go on to use.
        array = self._aligned(np.empty, shape)
        rows = array.reshape(len(array), -1)
        self.launch(_CLEAR, rows.shape, [], rows)
        return array

    def empty(self, shape: tuple[int, ...]) -> np.ndarray:
        return self._aligned(np.empty, shape)

    @staticmethod
    def _aligned(allocate: Any, shape: tuple[int, ...]) -> np.ndarray:
        size = math.prod(shape)
        buffer = allocate(size + _ALIGNMENT_BYTES // 4, np.float32)
        start = -buffer.ctypes.data % _ALIGNMENT_BYTES // 4
        return buffer[start : start + size].reshape(shape)

    def to_device(self, array: Any, dtype: Any = np.float32) -> np.ndarray:
        return np.ascontiguousarray(
            array.get() if hasattr(array, "__cuda_array_interface__") else array, dtype
        )

    def to_host(self, array: Any) -> np.ndarray:
        return np.asarray(array)

    def resident(self, array: Any) -> np.ndarray:
        return read_only(array.view())

    def operand(self, image: Any) -> np.ndarray:
        return np.asarray(image)

    def launch(self, kernel: Kernel | Stage, shape: tuple[int, int], *args: Any) -> None:
        if isinstance(kernel, Stage):
            entry, block = stage_entry(kernel), pack_stage_arguments(shape, *args)
        else:
            codes, block = pack_arguments((*shape, *args))
            entry = load_entry((kernel,), codes)
        run_together(entry, _bands(0, shape[0], _threads_for(shape)), block)

    def launch_stages(
        self,
        stages: list[Stage],
        kept_planes: int,
        shape: tuple[int, int],
        uniforms: list[float],
        *arrays: Any,
    ) -> None:
        (height, width), threads = shape, _threads_for(shape)
        if not kept_planes:
            self.launch(stages[0], shape, uniforms, *arrays)
            return
        count = min(round(4 * kept_planes * height * width / _STRIP_BYTES), height // _FEWEST_STRIP_ROWS)
        # Each kernel also computes the rows beside the strip that later ones read.
        margins = [sum(later.rows_reached for later in stages[at + 1 :]) for at in range(len(stages))]
        rows = -(-height // max(count, 1))
        # An odd number of rows keeps the planes from competing for the same lines of the cache.
        kept = np.empty((kept_planes, (rows + 2 * margins[0]) | 1, width), np.float32)
        for top in range(0, height, rows):
            block = pack_stage_arguments(shape, uniforms, *arrays, kept, first_kept_row=top - margins[0])
            for stage, margin in zip(stages, margins, strict=True):
                jobs = _bands(max(top - margin, 0), min(top + rows + margin, height), threads)
                run_together(stage_entry(stage), jobs, block)

    def alternate(
        self, first: Kernel, second: Kernel, count: int, shape: tuple[int, int], *args: Any
    ) -> None:
        row_bytes = sum(arg.nbytes for arg in args if isinstance(arg, np.ndarray)) / shape[0]
        tiles = math.ceil(count / np.clip(_TILE_BYTES // row_bytes, *_TILE_DEPTHS))
        depths = [(count + tile) // tiles for tile in range(tiles)]
        codes, block = pack_arguments((*shape, *args))
        for depth in depths:
            for phase in _phases(shape[0], depth, _threads_for(shape)):
                run_together(load_entry((first, second), codes), phase, block)

    def free_bytes(self) -> int:
        return _free_bytes(int(time.monotonic()))


@lru_cache(1)
def _free_bytes(second: int) -> int:
    """Give the free memory. Cached for a second, since asking takes too long to do it for each frame."""
    import psutil

    return min(psutil.virtual_memory().available, container.free_bytes())


def _threads_for(shape: tuple[int, int]) -> int:
    return min(thread_count(), most) if (most := shape[0] * shape[1] // _POINTS_PER_THREAD) > 1 else 1


@lru_cache(1024)
def _bands(top: int, bottom: int, threads: int) -> Jobs:
    """Split rows into bands of tasks for the threads. A task is 2 × row + the index of its kernel."""
    count = 1 if threads == 1 else min(_BANDS_PER_THREAD * threads, bottom - top)
    return Jobs(np.array_split(2 * np.arange(top, bottom, dtype=np.int32), count))


@lru_cache(64)
def _phases(height: int, depth: int, threads: int) -> list[Jobs]:
    return [Jobs(phase) for phase in _wavefronts(height, depth, threads)]


def _wavefronts(height: int, depth: int, threads: int) -> list[list[np.ndarray]]:
    """Tasks for `depth` iterations in two phases: shrinking bands, then the seams between them.

    Iteration n + 1 follows iteration n one row behind, so that it finds its rows in cache.
    """
    half, row = (grid.ravel() for grid in np.indices((2 * depth, height), dtype=np.int32))
    order = np.lexsort((half, row + (half + 1) // 2))
    half, row = half[order], row[order]
    tasks = 2 * row + half % 2
    # A seam reloads its rows, so each thread has just one band.
    threads = min(threads, height // (2 * depth + 2))
    if threads < 2:
        return [[tasks]]
    cuts = np.arange(1, threads) * height // threads
    seams = [(row >= cut - (half + 1) // 2) & (row < cut + half // 2) for cut in cuts]
    owner = np.where(np.any(seams, axis=0), -1, np.searchsorted(cuts, row, side="right"))
    return [[tasks[owner == thread] for thread in range(threads)], [tasks[seam] for seam in seams]]
