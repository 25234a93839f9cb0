"""The CPU back end's tiling, vector code and cache."""

import os
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, strategies as st

from tofrecon._compute import code_cache, container, lanes, threads
from tofrecon._compute.calls import pointer_code
from tofrecon._compute.cpu import _wavefronts
from tofrecon._compute.probe import number_points
from tofrecon.optim.lifting import _lifting_kernels, _local_kernels

# Compiles one small kernel, and prints its answer and whether Numba was needed.
PROGRAM = """
import sys
import numpy as np
from tofrecon._compute import Planes, backend_for
from tofrecon.optim.lifting._lifting_kernels import coarsen
backend = backend_for("cpu")
coarse = Planes(backend, (1, 1))
out, fine = coarse.zeros(), Planes(backend, (2, 2)).pack(np.array([[1, 2], [3, 4]]))
backend.launch(coarsen, (1, 1), 1, 2, fine, out)
print(coarse.total(out), "numba" in sys.modules)
"""


def run_program(cache, **environment):
    environment = os.environ | {"TOFRECON_CACHE_DIR": str(cache), **environment}
    return subprocess.run(
        [sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True, check=True
    )


@given(st.integers(1, 260), st.integers(1, 20), st.integers(1, 6), st.booleans())
def test_tiling_gives_each_row_the_neighbours_that_plain_sweeps_would(height, depth, threads, backwards):
    done = np.zeros(height, int)
    for phase in _wavefronts(height, depth, threads):
        for tasks in phase[::-1] if backwards else phase:
            for row, half in zip(tasks // 2, tasks % 2, strict=True):
                assert done[row] % 2 == half
                neighbour = row + 1 if half else row - 1
                if 0 <= neighbour < height:
                    assert done[neighbour] - done[row] in (0, 1)
                done[row] += 1
    assert (done == 2 * depth).all()


def test_the_lifting_iteration_is_vector_code():
    codes = ("q",) * 3 + ("Pf",) * 5 + ("q",) + ("f",) * 5
    code = str(code_cache.module_of((_lifting_kernels.primal_step, _lifting_kernels.dual_step), codes, False))
    arithmetic = re.findall(r"= f(?:add|sub|mul|div) [a-z ]*?(<16 x float>|float|double)", code)
    assert "double" not in arithmetic
    assert arithmetic.count("<16 x float>") > 10 * arithmetic.count("float")


def test_kernels_compile_once_and_a_damaged_cache_is_rebuilt(tmp_path):
    first, second = run_program(tmp_path, NUMBA_DISABLE_JIT="1"), run_program(tmp_path)
    assert (first.stdout, second.stdout) == ("10.0 True\n", "10.0 False\n")
    assert "compiling kernels" in first.stderr
    assert not second.stderr
    (stored,) = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes()[:-9])
    assert run_program(tmp_path).stdout == "10.0 True\n"


@pytest.mark.parametrize("cpu", ["", "generic"])
def test_kernels_run_without_a_writable_cache_and_without_wide_vectors(tmp_path, cpu):
    (tmp_path / "file").touch()
    run = run_program(tmp_path / "file" / "cache", NUMBA_CPU_NAME=cpu)
    assert run.stdout == "10.0 True\n"
    assert "set TOFRECON_CACHE_DIR" in run.stderr


@pytest.mark.parametrize(
    ("module", "name", "value", "matters"),
    [
        (_lifting_kernels, "FIELDS", 9, True),
        (_lifting_kernels, "descend", _local_kernels.ascend, True),
        (_local_kernels, "load", lanes.gather, True),
        (lanes, "BORDER", 3, True),
        (_lifting_kernels, "ascend", _local_kernels.project, False),
        (_lifting_kernels, "LOW", 99, False),
    ],
)
def test_a_kernels_key_follows_just_what_it_uses(monkeypatch, module, name, value, matters):
    monkeypatch.setattr(code_cache, "fingerprint", code_cache.fingerprint.__wrapped__)
    before = code_cache.fingerprint(_lifting_kernels.primal_step)
    monkeypatch.setattr(module, name, value)
    assert (code_cache.fingerprint(_lifting_kernels.primal_step) != before) == matters


def test_another_architecture_or_system_has_another_key_even_for_a_generic_cpu(monkeypatch):
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    keys = set()
    for triple in ("x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu", "x86_64-pc-windows-msvc"):
        monkeypatch.setattr("llvmlite.binding.get_process_triple", lambda triple=triple: triple)
        keys.add(code_cache.cache_key(code_cache.fingerprint(number_points), on_gpu=False))
    assert len(keys) == 3


@lanes.kernel
def allocates(y, height, width, out):
    out[0] = np.arange(width).cumsum()[y]


def test_a_kernel_that_needs_python_is_refused():
    with pytest.raises(RuntimeError, match="neither allocate nor raise"):
        code_cache.module_of((allocates,), ("q", "q", "Pf"), False)


def test_a_32_bit_integer_has_one_code_whatever_the_system_calls_it():
    on_windows = SimpleNamespace(kind="i", itemsize=4, char="l")
    assert pointer_code(on_windows) == pointer_code(np.dtype(np.int32)) == "Pi"


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "150000 100000\n"}, 2),
        ({"cpu.max": "50000 100000\n"}, 1),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
        ({}, 64),
    ],
)
def test_threads_respect_a_containers_quota(tmp_path, monkeypatch, files, expected):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(container, "_CGROUP", tmp_path)
    monkeypatch.setattr(container, "cores", container.cores.__wrapped__)
    assert threads.thread_count() == expected


def test_kernels_still_run_in_a_thread_that_outlives_the_main_one():
    program = """
import threading
from tofrecon._compute import Planes, backend_for
from tofrecon._compute.probe import number_points
def late():
    threading.main_thread().join()
    planes = Planes(backend_for("cpu"), (100, 100))
    out = planes.zeros()
    planes.backend.launch(number_points, planes.shape, 1.0, out)
    print(planes.total(out))
threading.Thread(target=late).start()
"""
    environment = os.environ | {"NUMBA_NUM_THREADS": "2"}
    run = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert run.stdout == f"{float(sum(range(10_000)))}\n", run.stderr
