"""Running kernels side by side."""

import contextlib
import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache

_own = threading.local()


def limit_this_thread(count: int) -> None:
    """Let the kernels that the calling thread launches use only so many threads."""
    _own.limit = count


def thread_count() -> int:
    """How many threads a kernel launched from here may use."""
    return getattr(_own, "limit", 0) or _process_threads()


def _process_threads() -> int:
    """NUMBA_NUM_THREADS, or else the cores that this process may use."""
    stated = os.environ.get("NUMBA_NUM_THREADS", "")
    if stated.isdigit():
        return max(int(stated), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_together(jobs: Sequence[Callable[[], object]]) -> None:
    """Run jobs that release the GIL. Each thread takes the next one, so that a slow core holds nobody up."""
    waiting = deque(jobs)

    def work() -> None:
        while True:
            try:
                job = waiting.popleft()
            except IndexError:
                return
            job()

    helpers = min(len(jobs), thread_count()) - 1
    futures = _team(os.getpid(), _process_threads() - 1).start(work, helpers) if helpers > 0 else []
    try:
        work()
    finally:
        # Kernels hold bare pointers, so their arrays must outlive them even on Ctrl-C.
        waiting.clear()
        started = [future for future in futures if not future.cancel()]
        wait(started)
    for future in started:
        future.result()


class _Team:
    def __init__(self, size: int) -> None:
        self._threads: list[int] = []
        self._pool = ThreadPoolExecutor(size, "tofrecon", self._enrol)
        library = ctypes.PyDLL(None) if hasattr(os, "sched_setaffinity") else None
        self._current_core = getattr(library, "sched_getcpu", None)

    def start(self, work: Callable[[], None], count: int) -> list[Future]:
        # In a virtual machine, Linux tends to wake a thread on its waker's core, where the two take turns.
        if self._current_core and (others := os.sched_getaffinity(0) - {self._current_core()}):
            with contextlib.suppress(OSError):
                for thread in self._threads:
                    os.sched_setaffinity(thread, others)
        # Once the main thread has ended, a pool takes no more work. The caller then does it alone.
        if not threading.main_thread().is_alive():
            return []
        return [self._pool.submit(work) for _ in range(count)]

    def _enrol(self) -> None:
        self._threads.append(threading.get_native_id())


@cache
def _team(process: int, size: int) -> _Team:
    """Keyed by the process, because a forked child has none of its parent's threads."""
    return _Team(size)
