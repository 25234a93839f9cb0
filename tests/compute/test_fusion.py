"""A fused function's kernels against NumPy's own evaluation of it."""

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
    stencils,
)

from tofrecon._compute import cpu, fill, fused
from tofrecon._compute.fusion import program
from tofrecon.model._filters import box_mean, cell_sums, from_cells


@pytest.fixture(autouse=True)
def kernels_at_any_size(monkeypatch):
    monkeypatch.setattr(program, "FEWEST_PIXELS", 0)


@pytest.mark.parametrize("function", CASES, ids=lambda function: function.__name__)
@pytest.mark.parametrize("shape", [(1, 24), (2, 25), (13, 39), (70, 64)])
def test_kernels_give_what_numpy_gives(function, shape):
    args = arguments(shape)
    assert_alike(fused(function)(*args), function, args)


@pytest.mark.parametrize(
    ("function", "values"),
    [
        (np.exp, np.linspace(-80, 80, 4000)),
        (np.log, np.geomspace(1e-30, 1e30, 4000)),
        (np.cos, np.linspace(-200, 200, 4000)),
        (np.sin, np.linspace(-200, 200, 4000)),
        (np.floor, np.linspace(-500, 500, 4000).round(1)),
        (np.rint, np.arange(-2000, 2000) / 4),
    ],
)
def test_the_series_are_as_good_as_single_precision(function, values):
    image = values.astype(np.float32).reshape(-1, 40)
    found = fused(lambda image: function(image))(image)
    np.testing.assert_allclose(
        found, function(image.astype(float)), rtol=1e-6, atol=1e-6 * (function != np.exp)
    )


def test_the_threads_and_the_arrays_layout_change_no_bit(monkeypatch):
    args = arguments((90, 70))
    results = []
    for threads, order in ("1", "C"), ("3", "F"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        results.append(fused(CASES[2])(np.asarray(args[0], order=order), *args[1:]))
    for first, second in zip(*results, strict=True):
        np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("view", [np.s_[:, 3:20, 5:60], np.s_[::2, ::3], np.s_[:, ::-1], np.s_[..., ::2]])
def test_views_are_read_and_filled_in_place(view):
    stack, target = arguments((40, 70))[0][1:], np.zeros((2, 40, 70), np.float32)
    smooth = fused(lambda images: box_mean(images, 3))
    np.testing.assert_allclose(smooth(stack[view]), box_mean(stack[view], 3), atol=1e-5)
    fill([target[:, 3:20, 5:60]], smooth, stack[:, :17, :55])
    np.testing.assert_allclose(target[:, 3:20, 5:60], box_mean(stack[:, :17, :55], 3), atol=1e-5)
    assert np.count_nonzero(target) == 2 * 17 * 55


@pytest.mark.parametrize("cell", [(1, 8), (3, 3), (4, 2), (8, 8)])
def test_cells_are_summed_and_enlarged_up_to_a_ragged_border(cell):
    counts = arguments((21, 75))[2]
    starts = [np.arange(0, size, side) for size, side in zip(counts.shape, cell, strict=True)]
    expected = np.add.reduceat(np.add.reduceat(counts.astype(int), starts[0]), starts[1], axis=1)
    np.testing.assert_array_equal(cell_sums(counts, cell), expected)
    side, cells = cell[1], counts.astype(np.float32)
    np.testing.assert_array_equal(
        from_cells(cells, side, (29, 61)), np.kron(cells, np.ones((side, side)))[:29, :61]
    )


def test_other_floats_and_sizes_share_a_kernel():
    recorded = []

    @fused
    def scaled(image, factor):
        recorded.append(1)
        return image * factor

    assert [scaled(np.ones((3, width)), width / 2)[0, 0] for width in (30, 40)] == [15, 20]
    assert len(recorded) == 1


def test_a_branch_on_a_value_is_refused():
    with pytest.raises(TypeError, match="cannot branch"):
        fused(lambda image, factor: image * factor if factor else image)(np.ones((3, 30)), 2.0)


@pytest.mark.filterwarnings("ignore::tofrecon.DataWarning")
def test_each_of_the_products_functions_gives_what_numpy_gives(monkeypatch):
    seen = check_each_call(monkeypatch)
    play("cpu")
    assert seen == products_own()


@pytest.mark.parametrize("function", ELEMENTARY)
def test_a_function_means_the_same_for_small_and_large_images(function, monkeypatch):
    run = fused(lambda x: function(x))
    monkeypatch.setattr(program, "FEWEST_PIXELS", 100)
    small, large = run(EXTREMES[None]), run(np.tile(EXTREMES, (100, 1)))
    np.testing.assert_allclose(large[-1], small[0], rtol=2e-5, atol=1e-37)


@pytest.mark.parametrize("shape", [(200, 37), (333, 64)])
def test_strips_of_rows_change_no_bit(shape, monkeypatch):
    args = arguments(shape)
    monkeypatch.setattr(program, "FEWEST_PIXELS", 0)
    whole = fused(stencils)(*args)
    monkeypatch.setattr(cpu, "_STRIP_BYTES", 1)
    monkeypatch.setattr(cpu, "_FEWEST_STRIP_ROWS", 7)
    for found, expected in zip(fused(stencils)(*args), whole, strict=True):
        np.testing.assert_array_equal(found, expected)
