"""The CUDA kernels of fused functions against NumPy's own evaluation of them."""

import pytest
from fused_functions import CASES, arguments, assert_alike, check_each_call, play, products_own

from tofrecon._compute import backend_for, fused
from tofrecon._compute.devices import use_device
from tofrecon._compute.fusion import program


@pytest.mark.parametrize("function", CASES, ids=lambda function: function.__name__)
def test_kernels_give_what_numpy_gives(cupy, function, monkeypatch):
    monkeypatch.setattr(program, "FEWEST_PIXELS", 0)
    for shape in (1, 24), (13, 39):
        args = arguments(shape)
        with use_device("cuda"):
            assert_alike(fused(function)(*args), function, args)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tofrecon.DataWarning")
def test_each_of_the_products_functions_gives_what_numpy_gives(cupy, monkeypatch):
    seen = check_each_call(monkeypatch)
    # A recording prepares its keyframes on the CPU.
    monkeypatch.setattr(program, "current_backend", lambda: backend_for("cuda"))
    play("cuda")
    assert seen == products_own()
