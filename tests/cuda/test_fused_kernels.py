"""The CUDA kernels of fused functions against NumPy's own evaluation of them."""

import pickle

import numpy as np
import pytest
from fused_functions import (
    CASES,
    ELEMENTARY,
    EXTREMES,
    arguments,
    assert_alike,
    check_each_call,
    play,
    products_own,
)

from tofrecon._compute import Resident, backend_for, fused
from tofrecon._compute.devices import use_device
from tofrecon._compute.fusion import program


@pytest.mark.parametrize("function", CASES, ids=lambda function: function.__name__)
def test_kernels_give_what_numpy_gives(cupy, function, monkeypatch):
    monkeypatch.setattr(program, "FEWEST_PIXELS", 0)
    for shape in (1, 24), (13, 39):
        args = arguments(shape)
        with use_device("cuda"):
            assert_alike(fused(function)(*args), function, args)


@pytest.mark.parametrize("function", ELEMENTARY)
def test_zeros_subnormal_numbers_and_infinities_mean_what_they_mean_to_numpy(cupy, function, monkeypatch):
    monkeypatch.setattr(program, "FEWEST_PIXELS", 0)
    with use_device("cuda"), np.errstate(all="ignore"):
        found = fused(lambda x: function(x))(EXTREMES[None])
        assert isinstance(found, Resident)
        np.testing.assert_allclose(np.asarray(found)[0], function(EXTREMES), rtol=2e-5, atol=1e-37)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tofrecon.DataWarning")
def test_each_of_the_products_functions_gives_what_numpy_gives(cupy, monkeypatch):
    seen = check_each_call(monkeypatch)
    play("cuda")
    assert seen == products_own()


def test_a_resident_image_acts_as_its_read_only_array(cupy):
    array = np.random.default_rng(0).normal(size=(3, 5, 7)).astype(np.float32)
    uses = [
        lambda a: a[1, ::2, 3:] * 2 + array[0, :3, :4],
        lambda a: a.reshape(3, -1).take([4, 30], axis=1),
        lambda a: a[a > 0],
        lambda a: (a.min(), a.max(), a.any(), np.count_nonzero(a), a[2, 1, 0], len(a)),
        lambda a: np.concatenate([a, array]).mean(axis=1),
        lambda a: np.array(list(a)).T @ np.flatnonzero(a)[:3],
        lambda a: pickle.loads(pickle.dumps(a)),
    ]
    for use in uses:
        image = backend_for("cuda").resident(cupy.asarray(array))
        np.testing.assert_array_equal(use(image), use(array))
    with pytest.raises(ValueError, match="read-only"):
        image += 1
