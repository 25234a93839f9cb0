import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.ndimage import gaussian_filter

from tofrecon import InputError
from tofrecon.model import Glare


@given(st.integers(1, 40), st.integers(1, 40), st.floats(1.5, 30), st.floats(0, 0.1))
def test_it_is_a_sum_of_gaussians_that_keeps_the_light_and_can_be_removed(height, width, size, share):
    image = np.random.default_rng(0).random((2, height, width))
    glare = Glare((size, 2.0), (share, 0.01))
    expected = image + sum(
        part * (gaussian_filter(image, side, axes=(1, 2), truncate=6) - image)
        for side, part in ((size, share), (2, 0.01))
    )
    np.testing.assert_allclose(glare.added(image), expected, atol=1e-4)
    assert glare.added(image).sum() == pytest.approx(image.sum(), rel=1e-5)
    np.testing.assert_allclose(glare.removed(expected), image, atol=glare.share**2 + 1e-4)


@pytest.mark.parametrize(
    "bad", [((2,), ()), ((0,), (0.1,)), ((2,), (-0.1,)), ((2,), (4,)), ((np.nan,), (0.1,))]
)
def test_impossible_glare_is_refused(bad):
    with pytest.raises(InputError, match="glare"):
        Glare(*bad)
