"""Running kernels side by side."""

import contextlib
import ctypes
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np

from tofrecon._compute import container, mailbox
from tofrecon._compute.calls import Entry
from tofrecon._compute.code_cache import LLVM_LOCK, cached
from tofrecon._compute.machine import engine_of, optimized

# A helper offers its core to others so many times, for a few milliseconds, before it goes to sleep.
_PATIENCE = 400
_own = threading.local()
if hasattr(os, "register_at_fork"):
    # A forked child has none of the helpers that its parent's mailbox counts on.
    os.register_at_fork(after_in_child=lambda: vars(_own).pop("mailbox", None))


def limit_this_thread(count: int) -> int:
    """Let the calling thread's kernels use only so many threads, or with 0 all. Returns the limit before."""
    before, _own.limit = getattr(_own, "limit", 0), count
    return before


def thread_count() -> int:
    """How many threads a kernel launched from here may use."""
    return getattr(_own, "limit", 0) or _process_threads()


def _process_threads() -> int:
    """NUMBA_NUM_THREADS, or else the cores that this process and its container may use."""
    stated = os.environ.get("NUMBA_NUM_THREADS", "")
    if stated.isdigit():
        return max(int(stated), 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, container.cores())


class Jobs:
    """Lists of a kernel's tasks that may run side by side, in the order of their rows."""

    def __init__(self, task_lists: Sequence[np.ndarray]) -> None:
        self.task_lists = task_lists
        self.table = np.array([(tasks.ctypes.data, len(tasks)) for tasks in task_lists], np.int64)
        self.address = self.table.ctypes.data


def run_together(entry: Entry, jobs: Jobs, arguments: bytes) -> None:
    """Run the jobs on all threads. Each takes the next job, so that a slow core holds nobody up."""
    if len(jobs.task_lists) < 2 or (helpers := min(len(jobs.task_lists), thread_count()) - 1) < 1:
        for tasks, count in jobs.table.tolist():
            entry.run(tasks, count, arguments)
        return
    if not hasattr(_own, "mailbox"):
        _own.mailbox = _Mailbox()
    _own.mailbox.run(entry, jobs, arguments, helpers)


class _Mailbox:
    """The memory through which one calling thread shares its jobs; see `mailbox.py`."""

    def __init__(self) -> None:
        self._fields, self._invited = (ctypes.c_int64 * mailbox.FIELDS)(), 0
        self._arguments = ctypes.c_char_p.from_buffer(self._fields, 8 * mailbox.ARGUMENTS)
        self._post, self._lead, self._assist = _mailbox_functions()
        if sys.platform == "win32":
            pause = ctypes.windll.kernel32.SwitchToThread
        else:
            pause = ctypes.CDLL(None).sched_yield
        self._fields[mailbox.PAUSE] = ctypes.cast(pause, ctypes.c_void_p).value or 0

    def run(self, entry: Entry, jobs: Jobs, arguments: bytes, helpers: int) -> None:
        fields, count = self._fields, len(jobs.task_lists)
        self._arguments.value = arguments
        fields[mailbox.ENTRY] = entry.address
        fields[mailbox.JOBS], fields[mailbox.DONE] = jobs.address, 0
        try:
            if (missing := helpers - self._invited + self._post(fields, count)) > 0:
                team = _team(os.getpid(), _process_threads() - 1)
                self._invited += team.start(partial(self._assist, fields, _PATIENCE), missing)
        finally:
            # Kernels hold bare pointers, so their arrays must outlive them even on Ctrl-C.
            self._lead(fields, count if fields[mailbox.CLAIMS] else 0)
            fields[mailbox.CLAIMS] = 0


@cache
def _mailbox_functions() -> list[Any]:
    with LLVM_LOCK:
        engine = engine_of(
            cached("mailbox", (), False, lambda: optimized(mailbox.mailbox_module(), [], False))
        )
    prototype = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)
    functions: list[Any] = [
        prototype(engine.get_function_address(name)) for name in ("post", "lead", "assist")
    ]
    functions[0].engine = engine
    return functions


class _Team:
    def __init__(self, size: int) -> None:
        self._threads: list[int] = []
        self._pool = ThreadPoolExecutor(size, "tofrecon", self._enrol)
        library = ctypes.PyDLL(None) if hasattr(os, "sched_setaffinity") else None
        self._current_core = getattr(library, "sched_getcpu", None)

    def start(self, work: Callable[[], None], count: int) -> int:
        """Start helper threads on the work, and return how many will do it."""
        # In a virtual machine, Linux tends to wake a thread on its waker's core, where the two take turns.
        if self._current_core and (others := os.sched_getaffinity(0) - {self._current_core()}):
            with contextlib.suppress(OSError):
                for thread in self._threads:
                    os.sched_setaffinity(thread, others)
        # Once the main thread has ended, a pool takes no more work. The caller then does it alone.
        if not threading.main_thread().is_alive():
            return 0
        return len([self._pool.submit(work) for _ in range(count)])

    def _enrol(self) -> None:
        self._threads.append(threading.get_native_id())


@cache
def _team(process: int, size: int) -> _Team:
    """Give the helper threads. Keyed by the process, since a forked child lacks its parent's threads."""
    return _Team(size)
