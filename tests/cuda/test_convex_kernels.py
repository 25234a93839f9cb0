"""The kernels of convex penalties. They bear the names of TV's, so the checks by name overlook them."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
from emulated_gpu import Machine, installed, workload
from emulated_gpu.workload import JOBS, PENALTIES, lift_all

from tofrecon import reconstruct


def test_each_launch_gives_what_the_cpu_gives_and_spares_the_padding(cupy, monkeypatch):
    lockstep = runpy.run_path(str(Path(__file__).with_name("test_kernels.py")))["Lockstep"](monkeypatch)
    compare, launched = lockstep.launch, set()
    lockstep.launch = lambda backend, kernel, *args: (launched.add(kernel), compare(backend, kernel, *args))
    lift_all(np)
    assert launched >= workload.CONVEX_KERNELS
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


def test_the_sanitizer_finds_nothing():
    with installed(Machine(sanitized=True)) as machine:
        assert len(lift_all(machine.cupy)) == len(PENALTIES) * len(JOBS)


@pytest.mark.parametrize("penalty", ["quadratic", "huber", "charbonnier"])
def test_the_paper_s_method_agrees_with_the_cpu(cupy, penalty):
    capture = workload.capture_of((5, 9), 2)
    found, expected = (
        reconstruct(capture, method="paper", penalty=penalty, device=d) for d in ("cuda", "cpu")
    )
    assert found.energy[-1] == pytest.approx(expected.energy[-1], rel=1e-3)
    assert np.nanmedian(abs(found.depth - expected.depth)) < 1e-4
