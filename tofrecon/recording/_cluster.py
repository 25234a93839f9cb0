"""Frames on a Dask cluster. Each task carries its samples, so a worker needs no file and can be lost."""

import logging
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from typing import Any

from tofrecon._compute.threads import thread_count
from tofrecon._version import __version__
from tofrecon.errors import DataWarning, InputError
from tofrecon.reconstruction._video import Task
from tofrecon.recording._pool import Pool
from tofrecon.recording._task import Outcome, attempt

# The cluster's threads are counted again after this time.
_RECOUNT_S = 1.0
_DASK_CONFIG = {
    # A frame in a task is large by design: scattered data would be lost with its worker.
    "distributed.admin.large-graph-warning-threshold": "1 TB",
    # With this set, malloc maps every image afresh.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


@contextmanager
def cluster_pool(settings: Mapping[str, Any], scheduler: str | None, workers: int | None) -> Iterator[Pool]:
    """The cluster at the address `scheduler`, or else a new one of `workers` processes on this machine."""
    try:
        import dask
        import distributed
    except ImportError as error:
        raise InputError("a cluster needs Dask; run: pip install 'tofrecon[dask]'") from error

    with dask.config.set(_DASK_CONFIG), ExitStack() as stack:
        target = stack.enter_context(_local_cluster(workers)) if workers else scheduler
        try:
            client = stack.enter_context(distributed.Client(target, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {scheduler!r} ({error}); "
                "give the address that `dask scheduler` prints, such as tcp://HOST:8786"
            ) from error
        remote = _Remote(client, settings)
        yield Pool(remote.submit, remote.capacity, remote.collect)


def _local_cluster(workers: int) -> Any:
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        env={"NUMBA_NUM_THREADS": str(max(thread_count() // workers, 1))},
        # A reconstruction checks its own memory, and Dask's limit would pause a worker for good.
        memory_limit=0,
        # Ctrl-C reaches the whole process group, and it is for this process to end the workers.
        preload=["import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"],
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
    )


class _Remote:
    """The parts of a `Pool`, on a Dask client."""

    def __init__(self, client: Any, settings: Mapping[str, Any]) -> None:
        self._client, self._settings = client, dict(settings)
        self._executor = client.get_executor(pure=False)
        self._threads, self._recount_at = -1, 0.0
        self._told: set[str] = set()

    def submit(self, task: Task) -> Future[Any]:
        with self._explained():
            return self._executor.submit(reconstruct_frame, task, self._settings, __version__)

    def capacity(self) -> int:
        """A frame at work and one in waiting for each thread. Workers may come and go."""
        if time.monotonic() >= self._recount_at:
            with self._explained():
                threads = sum(self._client.nthreads().values())
            if not threads and self._threads:
                warnings.warn("the cluster has no workers; waiting for one to join", stacklevel=1)
            self._threads, self._recount_at = threads, time.monotonic() + _RECOUNT_S
        return 2 * max(self._threads, 1)

    def collect(self, future: Future[Any]) -> Outcome:
        with self._explained():
            outcome, problems = future.result()
        for problem in problems:
            if problem not in self._told:
                self._told.add(problem)
                warnings.warn(problem, DataWarning, stacklevel=1)
        return outcome

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except (InputError, MemoryError):
            raise
        except KilledWorker as error:
            raise InputError(
                "one worker after another died on the same frame; give them more memory or fewer threads"
            ) from error
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"the cluster failed ({type(error).__name__}: {cause}); "
                f"check that the scheduler is up, and that it and its workers have tofrecon {__version__}"
            ) from error


def reconstruct_frame(task: Task, settings: Mapping[str, Any], version: str) -> tuple[Outcome, list[str]]:
    """Reconstruct a frame on a worker, and give its data warnings' texts too. Dask shows this name."""
    if version != __version__:
        raise InputError(
            f"a worker has tofrecon {__version__}, but this is {version}; install the same on all"
        )
    with _WARNINGS.collected() as problems:
        return attempt(task, settings), problems


class _DataWarnings:
    """Collects each thread's data warnings apart. Python's own handling is shared by a worker's threads."""

    def __init__(self) -> None:
        self._lock, self._diversion = threading.Lock(), ExitStack()
        self._lists: dict[int, list[str]] = {}

    @contextmanager
    def collected(self) -> Iterator[list[str]]:
        problems: list[str] = []
        with self._lock:
            if not self._lists:
                self._divert()
            self._lists[threading.get_ident()] = problems
        try:
            yield problems
        finally:
            with self._lock:
                del self._lists[threading.get_ident()]
                if not self._lists:
                    self._diversion.close()

    def _divert(self) -> None:
        self._diversion.enter_context(warnings.catch_warnings(action="always", category=DataWarning))
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            problems = self._lists.get(threading.get_ident())
            if problems is not None and issubclass(category, DataWarning):
                problems.append(str(message))
            else:
                show(message, category, *place, **more)

        warnings.showwarning = keep


_WARNINGS = _DataWarnings()
