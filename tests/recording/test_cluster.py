"""A real scheduler and real worker processes, all on 127.0.0.1."""

import json
import socket
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from recordings import contents, distances, wall_samples, write_recording

from tofrecon import Capture, DataWarning, InputError, Sensor, write_capture
from tofrecon.cli import main
from tofrecon.recording import _cluster, reconstruct_recording

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

COUNT = 16
ON_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Cluster:
    """Its processes run in a folder of their own, where the tests' relative paths mean nothing."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def start(self, *arguments):
        command = [sys.executable, "-m", "dask", *arguments, *ON_LOOPBACK]
        self.processes.append(subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL))
        return self.processes[-1]

    def start_scheduler(self):
        self.scheduler = self.start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        while True:
            assert self.scheduler.poll() is None
            try:
                self.address = json.loads((self.folder / "scheduler.json").read_text())["address"]
                return
            except (OSError, ValueError):
                time.sleep(0.05)

    def start_worker(self):
        return self.start("worker", self.address, "--nthreads", "1", "--no-nanny")


@pytest.fixture
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.start_scheduler()
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()


@pytest.fixture
def expected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reconstruct_recording(write_recording("in.h5", wall_samples(distances(COUNT))), "local.h5")
    return contents("local.h5")


@pytest.mark.slow
def test_a_worker_killed_midway_costs_no_frame(cluster, expected, refused, monkeypatch):
    victim, _ = cluster.start_worker(), cluster.start_worker()
    with distributed.Client(cluster.address, set_as_default=False) as observer:
        observer.wait_for_workers(2, timeout=120)
        frozen = psutil.Process(victim.pid)
        (address,) = (
            at for at, pid in observer.run(lambda: psutil.Process().pid).items() if pid == victim.pid
        )
        lost = []

        def strike(done, total):
            # Frozen, the worker keeps the frames that it is sent, so that some are sure to die with it.
            if done == 4:
                frozen.suspend()
            if done > 4 and not lost:
                lost.extend(observer.processing()[address])
                if lost:
                    victim.kill()

        reconstruct_recording("in.h5", "out.h5", scheduler=cluster.address, progress=strike)
        assert lost
        assert len(observer.nthreads()) == 1
    assert contents("out.h5") == expected

    command = "reconstruct", "in.h5", "-o", "other.h5", "--scheduler", cluster.address
    assert "no method 'best'" in refused(*command, "--method", "best")
    monkeypatch.setattr(_cluster, "__version__", "0.0")
    assert "install the same" in refused(*command)


@pytest.mark.slow
def test_a_run_waits_for_workers_and_outlives_its_scheduler(cluster, expected):
    def strike(done, total):
        if done == 0:
            threading.Timer(0.5, cluster.start_worker).start()
        if done == 3:
            cluster.scheduler.kill()

    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        pytest.warns(UserWarning, match="no workers"),
        pytest.raises(InputError, match="the cluster failed"),
    ):
        reconstruct_recording("in.h5", "out.h5", scheduler=cluster.address, progress=strike)
    assert reconstruct_recording("in.h5", "out.h5", resume=True).resumed_frames >= 3
    assert contents("out.h5") == expected


@pytest.mark.slow
def test_local_workers_listen_on_loopback_only(expected):
    hosts = set()

    def look(done, total):
        if done == 1:
            for process in psutil.Process(), *psutil.Process().children(recursive=True):
                hosts.update(c.laddr.ip for c in process.net_connections() if c.status == psutil.CONN_LISTEN)

    reconstruct_recording("in.h5", "out.h5", workers=2, progress=look)
    assert hosts == {"127.0.0.1"}
    assert contents("out.h5") == expected


def test_a_workers_data_warnings_reach_the_user_once(tmp_path, capfd):
    sensor = Sensor([20e6])
    samples = sensor.response(np.full((12, 16), 2.0))
    write_capture(Capture(np.array([samples] * 3), sensor, amplitude=[100.0]), tmp_path / "in.h5")
    with warnings.catch_warnings(action="default", category=DataWarning):
        assert (
            main(["reconstruct", str(tmp_path / "in.h5"), "-o", str(tmp_path / "out.h5"), "--workers", "1"])
            == 0
        )
    (line,) = (line for line in capfd.readouterr().err.splitlines() if "stored amplitude" in line)
    assert line.startswith("tofrecon: warning: the samples swing 0.01 times")


def test_each_of_a_workers_threads_returns_its_own_warnings(monkeypatch):
    together = threading.Barrier(3)

    def attempt(frame, *_):
        together.wait(60)
        warnings.warn(frame, DataWarning, stacklevel=1)
        together.wait(60)
        return "done"

    monkeypatch.setattr(_cluster, "attempt", attempt)
    before = warnings.showwarning, list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        reports = list(
            pool.map(lambda name: _cluster.reconstruct_frame(name, {}, _cluster.__version__), "abc")
        )
    assert reports == [("done", [name]) for name in "abc"]
    assert (warnings.showwarning, warnings.filters) == before


def test_a_missing_scheduler_or_dask_is_explained(refused, tmp_path, monkeypatch):
    path = write_recording(tmp_path / "in.h5", wall_samples(distances(2)))
    command = "reconstruct", path, "-o", tmp_path / "out.h5"
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        deaf.bind(("127.0.0.1", 0))
        assert "no Dask scheduler" in refused(*command, "--scheduler", f"127.0.0.1:{deaf.getsockname()[1]}")
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "tofrecon[dask]" in refused(*command, "--workers", 2)
    assert list(tmp_path.iterdir()) == [path]
