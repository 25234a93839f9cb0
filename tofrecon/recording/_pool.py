"""Reconstructing a few of a recording's frames at a time, on threads or on a cluster."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Event
from typing import Any

from tofrecon._compute.threads import limit_this_thread, thread_count
from tofrecon.reconstruction._video import Task
from tofrecon.recording._frames import Frame
from tofrecon.recording._task import Outcome, attempt

# In a larger result the kernels keep all cores busy, and a second frame would only double the memory.
_MAX_OVERLAPPED_PIXELS = 2**20
# The longest wait for a frame before the pool's capacity is checked again.
_POLL_S = 1.0


@dataclass(frozen=True)
class Pool:
    """Somewhere to reconstruct frames.

    Attributes:
        capacity: how many frames should be submitted and not yet collected, as of now.
    """

    submit: Callable[[Task], Future[Outcome]]
    capacity: Callable[[], int]
    collect: Callable[[Future[Outcome]], Outcome] = Future.result

    def outcomes(self, work: Iterable[tuple[Frame, Task | str]]) -> Iterator[tuple[Frame, Outcome]]:
        """Yield each frame with its outcome as it finishes, reading the `work` only as room appears.

        A frame that has a reason in place of a task is yielded at once.
        """
        flying: dict[Future[Outcome], Frame] = {}

        def landed() -> Iterator[tuple[Frame, Outcome]]:
            for future in wait(flying, _POLL_S, FIRST_COMPLETED).done:
                yield flying.pop(future), self.collect(future)

        for frame, task in work:
            if isinstance(task, str):
                yield frame, task
                continue
            flying[self.submit(task)] = frame
            while len(flying) >= self.capacity() or any(future.done() for future in flying):
                yield from landed()
        while flying:
            # Asking also finds out whether the workers are still there.
            self.capacity()
            yield from landed()


class _Abandoned(BaseException):
    """Ends a reconstruction whose job has ended."""


@contextmanager
def thread_pool(settings: Mapping[str, Any], result_pixels: int) -> Iterator[Pool]:
    """Threads of this process: one frame's NumPy work runs beside another's kernels, and both beside I/O."""
    threads = 2 if thread_count() > 1 and result_pixels <= _MAX_OVERLAPPED_PIXELS else 1
    # Frames that keep to their own share of the cores never wait for each other.
    share = math.ceil(thread_count() / threads)
    executor, ended = ThreadPoolExecutor(threads, "tofrecon-frame", limit_this_thread, (share,)), Event()

    def check_in(done: int, total: int) -> None:
        if ended.is_set():
            raise _Abandoned

    # The caller, which prepares the frames, has no spare core for a helper either.
    before = limit_this_thread(share)
    try:
        yield Pool(lambda task: executor.submit(attempt, task, settings, check_in), lambda: threads + 2)
    finally:
        limit_this_thread(before)
        ended.set()
        executor.shutdown(cancel_futures=True)
