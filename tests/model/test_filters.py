"""The image filters against SciPy's."""

import numpy as np
import pytest
from scipy import ndimage

from tofrecon.model import _filters as filters


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (7, 2), (13, 18)])
@pytest.mark.parametrize("radius", [0, 1, 3])
def test_windows_and_cells(shape, radius):
    images, side = np.random.default_rng(0).normal(size=(2, *shape)), 2 * radius + 1
    size = (1, side, side)
    np.testing.assert_allclose(
        filters.box_mean(images, radius), ndimage.uniform_filter(images, size, mode="nearest")
    )
    sums = ndimage.convolve(images, np.ones(size), mode="constant")
    np.testing.assert_allclose(filters.box_sum(images, radius), sums)
    np.testing.assert_array_equal(
        filters.box_sum(images > 1, radius), ndimage.maximum_filter(images > 1, size)
    )
    cells = np.add.reduceat(np.add.reduceat(images, range(0, shape[0], side), 1), range(0, shape[1], side), 2)
    np.testing.assert_allclose(filters.cell_sums(images, side), cells)
    expected = ndimage.minimum_filter(images[0], 3), ndimage.maximum_filter(images[0], 3)
    np.testing.assert_array_equal(filters.extremes(images[0]), expected)


def test_bumps_are_the_laplacian_and_vanish_on_a_plane():
    image, (row, column) = np.random.default_rng(0).normal(size=(9, 12)), np.indices((9, 12))
    np.testing.assert_allclose(filters.bumps(image)[1:-1, 1:-1], -ndimage.laplace(image)[1:-1, 1:-1] / 4)
    np.testing.assert_allclose(filters.bumps(0.3 * row - 0.7 * column), 0, atol=1e-12)
