"""The CPU back end's tiling, vector code and cache."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, strategies as st

from tofrecon import InputError
from tofrecon._compute import Kernels, Planes, backend_for, compiler, native, sources, toolchain
from tofrecon._compute.compiler import entry_module
from tofrecon._compute.cpu import _wavefronts

# Compiles one small kernel, and prints its answer and whether Numba was needed.
PROGRAM = """
import sys
import numpy as np
from tofrecon._compute import Kernels, Planes, backend_for
backend = backend_for("cpu")
coarse = Planes(backend, (1, 1))
out, fine = coarse.zeros(), Planes(backend, (2, 2)).pack(np.array([[1, 2], [3, 4]]))
backend.launch(Kernels("tofrecon.optim.lifting._lifting")["coarsen"], (1, 1), 1, 2, fine, out)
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
    kernels = Kernels("tofrecon.optim.lifting._lifting")
    codes = ("q",) * 3 + ("Pfloat32",) * 5 + ("q",) + ("f",) * 5
    code = str(entry_module((kernels["primal_step"], kernels["dual_step"]), codes))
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


def key_of(source):
    return native.cache_key((Kernels(source)["any"],), ("q",))


@pytest.mark.parametrize(
    ("edited", "matters"),
    [
        ("tofrecon.optim.lifting._lifting_cpu", True),
        ("tofrecon.optim.lifting._local_cpu", True),
        ("tofrecon.optim.lifting._layout", True),
        ("tofrecon._compute.lanes", True),
        ("tofrecon._compute.planes", True),
        ("tofrecon._compute.compiler", True),
        ("tofrecon._compute._probe_cpu", False),
        ("tofrecon.optim.lifting.solver", False),
    ],
)
def test_a_kernels_key_follows_just_the_sources_that_it_imports(monkeypatch, edited, matters):
    before, text = key_of("tofrecon.optim.lifting._lifting"), sources._text
    monkeypatch.setattr(sources, "_text", lambda name: text(name) + "#" if name == edited else text(name))
    assert (key_of("tofrecon.optim.lifting._lifting") != before) == matters


def test_another_architecture_or_system_has_another_key_even_for_a_generic_cpu(monkeypatch):
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    keys = set()
    for triple in ("x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu", "x86_64-pc-windows-msvc"):
        monkeypatch.setattr("llvmlite.binding.get_process_triple", lambda triple=triple: triple)
        keys.add(key_of("tofrecon._compute._probe"))
    assert len(keys) == 3


@pytest.fixture
def number_points(tmp_path, monkeypatch):
    """Runs a kernel as a new installation would."""
    monkeypatch.setenv("TOFRECON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("tofrecon._compute.cpu.load_entry", native.load_entry.__wrapped__)
    monkeypatch.setattr(toolchain, "object_code_works", toolchain.object_code_works.__wrapped__)

    def run():
        planes = Planes(backend_for("cpu"), (2, 3))
        out = planes.zeros()
        planes.backend.launch(Kernels("tofrecon._compute._probe")["number_points"], planes.shape, 2.0, out)
        return planes.view(out).ravel().tolist()

    return run


def does_nothing(*_):
    return lambda *_: None


@pytest.mark.parametrize(
    ("module", "name", "value", "said"),
    [
        (compiler, "ENTRY_TYPE", "i32 (ptr, ptr, i64, ptr)", "calling convention"),
        (toolchain, "link", does_nothing, "wrong result"),
    ],
)
def test_code_that_fails_its_check_is_never_stored_and_kernels_still_run(
    number_points, monkeypatch, tmp_path, caplog, module, name, value, said
):
    monkeypatch.setattr(module, name, value)
    assert number_points() == [0, 2, 4, 6, 8, 10]
    assert re.search(f"each run compiles .*{said}.*pip install", caplog.text)
    assert not list(tmp_path.iterdir())


def test_a_numba_that_cannot_compile_is_named_with_a_remedy(number_points, monkeypatch):
    monkeypatch.setattr("numba.cfunc", None)
    with pytest.raises(InputError, match=r"Numba \d.* cannot compile .*TypeError.*pip install 'numba"):
        number_points()


def test_kernels_still_run_in_a_thread_that_outlives_the_main_one():
    program = """
import threading
from tofrecon._compute import Kernels, Planes, backend_for
def late():
    threading.main_thread().join()
    planes = Planes(backend_for("cpu"), (100, 100))
    out = planes.zeros()
    planes.backend.launch(Kernels("tofrecon._compute._probe")["number_points"], planes.shape, 1.0, out)
    print(planes.total(out))
threading.Thread(target=late).start()
"""
    environment = os.environ | {"NUMBA_NUM_THREADS": "2"}
    run = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert run.stdout == f"{float(sum(range(10_000)))}\n", run.stderr
