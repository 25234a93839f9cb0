"""The kernels of convex penalties. They bear the names of TV's, so the checks by name overlook them."""

import itertools
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from emulated_gpu import Machine, installed, workload
from emulated_gpu.kernels import SANITIZED, kernel_names

from tofrecon import reconstruct
from tofrecon._compute.cuda_source import cuda_source
from tofrecon.optim.lifting import ConvexPenalty

SOURCE = "tofrecon.optim.lifting._convex"
# With hinges and lifted along the axes; with hinges and isotropic; with a corner; without hinges.
PENALTIES = {
    "quadratic": ConvexPenalty(lambda t: 3 * t * t, lambda t: 6 * t),
    "power": ConvexPenalty(lambda t: t**1.2, lambda t: 1.2 * t**0.2),
    "elastic": ConvexPenalty(lambda t: t + t * t, lambda t: 1 + 2 * t),
    "charbonnier": ConvexPenalty(lambda t: np.sqrt(t * t + 1e-4), lambda t: t / np.sqrt(t * t + 1e-4)),
}
JOBS = [((9, 35), True, True), ((34, 31), False, False), ((1, 1), True, False)]


def lift_all(xp):
    return [
        workload.lift(
            xp, shape, isotropic, penalty=penalty, narrow_band=narrow, max_iterations=20, coarse_iterations=5
        )
        for penalty in PENALTIES.values()
        for shape, isotropic, narrow in JOBS
    ]


def test_each_launch_gives_what_the_cpu_gives_and_spares_the_padding(cupy, monkeypatch):
    lockstep = runpy.run_path(str(Path(__file__).with_name("test_kernels.py")))["Lockstep"](monkeypatch)
    compare, launched = lockstep.launch, set()
    lockstep.launch = lambda backend, kernel, *args: (launched.add(kernel), compare(backend, kernel, *args))
    lift_all(np)
    assert {name for source, name in launched if source == SOURCE} == set(kernel_names(cuda_source(SOURCE)))
    # Rounding may tip a pixel's best answer into another valley.
    assert lockstep.misses.pop("restart") <= 1e-4 * lockstep.values["restart"]
    assert not any(lockstep.misses.values()), lockstep.misses


def test_whole_solves_agree_with_the_cpu(cupy):
    for found, expected in zip(lift_all(cupy), lift_all(np), strict=True):
        np.testing.assert_allclose(found.x.get(), expected.x, atol=1e-3)
        assert (found.fun, found.lower_bound) == pytest.approx((expected.fun, expected.lower_bound), rel=1e-3)


def test_the_order_of_threads_changes_no_bit(machine):
    runs = []
    for seed in (0, 10**9):
        machine.seeds = itertools.count(seed)
        runs.append([found.x.get() for found in lift_all(machine.cupy)])
    for first, second in zip(*runs, strict=True):
        np.testing.assert_array_equal(first, second)


@pytest.mark.slow
def test_sanitizers_find_nothing(build_folder):
    asked = subprocess.run(["g++", "-print-file-name=libasan.so"], capture_output=True, text=True, check=True)
    if not Path(runtime := asked.stdout.strip()).is_file():
        pytest.skip("needs g++'s AddressSanitizer library")
    path = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    environment = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0", "PYTHONPATH": path}
    run = subprocess.run(
        [sys.executable, __file__, build_folder], env=os.environ | environment, capture_output=True, text=True
    )
    assert run.stdout.split() == [str(len(PENALTIES) * len(JOBS))], run.stderr


@pytest.mark.parametrize("penalty", ["quadratic", "huber", "charbonnier"])
def test_the_paper_s_method_agrees_with_the_cpu(cupy, penalty):
    capture = workload.capture_of((5, 9), 2)
    found, expected = (
        reconstruct(capture, method="paper", penalty=penalty, device=d) for d in ("cuda", "cpu")
    )
    assert found.energy[-1] == pytest.approx(expected.energy[-1], rel=1e-3)
    assert np.nanmedian(abs(found.depth - expected.depth)) < 1e-4


if __name__ == "__main__":
    with installed(Machine(sys.argv[1], SANITIZED)) as machine:
        print(len(lift_all(machine.cupy)))
