"""The stand-in must refuse what CuPy refuses, and offer nothing that CuPy lacks."""

import inspect
import re
from functools import reduce
from types import SimpleNamespace

import numpy as np
import pytest
from emulated_gpu import Machine
from emulated_gpu.arrays import CREATORS, FUNCTIONS, METHODS, ndarray

from tofrecon._compute.probe import number_points


@pytest.fixture(scope="module")
def real():
    return pytest.importorskip("cupy")


def parameters(function):
    """Compiled functions state their signature in the first line of their docstring."""
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:
        stated = re.search(r"\((.*)\)", function.__doc__.splitlines()[0])[1]
        return [re.search(r"(\w+)(=|$)", part)[1] for part in stated.split(",") if re.search(r"\w", part)]


def names(space, prefix=()):
    for name, value in vars(space).items():
        if isinstance(value, SimpleNamespace):
            yield from names(value, (*prefix, name))
        elif not name.startswith("_"):
            yield (*prefix, name)


def test_cupy_has_every_name_of_the_stand_in(real):
    cupy = Machine().cupy
    assert all(reduce(getattr, path, real) for path in names(cupy))
    assert set(vars(cupy.get_default_memory_pool())) <= set(dir(real.cuda.MemoryPool))
    assert {name for name in vars(ndarray) if not name.startswith("_")} - set(dir(real.ndarray)) == {
        "machine"
    }


def test_cupy_takes_every_parameter_in_the_same_place(real):
    functions = {**FUNCTIONS, **CREATORS, "asarray": "a dtype", "ascontiguousarray": "a dtype"}
    for name, stated in functions.items():
        assert parameters(getattr(real, name))[: len(stated.split())] == stated.split(), name
    for name, stated in METHODS.items():
        assert parameters(getattr(real.ndarray, name))[1:][: len(stated.split())] == stated.split(), name
    assert "blocking" in parameters(real.asarray)
    assert "path" in parameters(real.RawModule)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda xp, a: a + np.ones(3),
        lambda xp, a: np.ones(3) * a,
        lambda xp, a: np.ones(3).__iadd__(a),
        lambda xp, a: a + [1, 2, 3],  # noqa: RUF005
        lambda xp, a: np.asarray(a),
        lambda xp, a: np.full(3, a),
        lambda xp, a: np.ones(3).__setitem__(..., a),
        lambda xp, a: a.__setitem__(..., np.ones(3)),
        lambda xp, a: np.where(np.ones(3, bool), a, 0),
        lambda xp, a: np.concatenate([a, np.ones(3)]),
        lambda xp, a: a.clip(np.zeros(3), 1),
        lambda xp, a: a.sum(where=True),
        lambda xp, a: xp.sqrt(np.ones(3)),
        lambda xp, a: xp.ascontiguousarray(np.ones(3)),
        lambda xp, a: np.ones(3) + a.sum(),
        lambda xp, a: range(a.sum()),
    ],
)
def test_mixing_and_implicit_conversion_fail(cupy, mistake):
    array = cupy.asarray(np.ones(3))
    with pytest.raises((TypeError, ValueError)):
        mistake(cupy, array)


def test_a_kernel_refuses_numbers_of_another_type(machine, tmp_path):
    (path := tmp_path / "probe.ptx").write_bytes(
        machine.code_of((number_points,), ("q", "q", "f", "Pf"), True)
    )
    kernel = machine.cupy.RawModule(path=str(path)).get_function("number_points")
    right = [np.int32(1), np.int32(1), np.float32(1), machine.cupy.zeros(80, np.float32)]
    kernel((1, 1, 1), (1, 1, 1), tuple(right))
    for index, wrong in [(0, 1), (0, np.int64(1)), (2, 1.0), (2, np.int32(1)), (3, np.zeros(80, np.float32))]:
        with pytest.raises(TypeError):
            kernel((1, 1, 1), (1, 1, 1), (*right[:index], wrong, *right[index + 1 :]))
