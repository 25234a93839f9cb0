import cv2
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from skimage.transform import downscale_local_mean

from tofrecon import InputError
from tofrecon.model import Downsampling

operators = st.builds(Downsampling, st.integers(1, 4), st.sampled_from([0, 0.4, 1.5, 6]))


@given(st.integers(1, 5))
def test_it_is_the_block_mean_even_of_integers(factor):
    image = np.random.default_rng(factor).integers(200, 256, (2, 3 * factor, 4 * factor), np.uint8)
    assert_allclose(Downsampling(factor)(image), downscale_local_mean(image, (1, factor, factor)))


def test_the_blur_is_opencvs_gaussian():
    image = np.random.default_rng(0).random((20, 30))
    blurred = cv2.GaussianBlur(image, (13, 13), 1.5, borderType=cv2.BORDER_REFLECT)
    assert_allclose(Downsampling(2, 1.5)(image), downscale_local_mean(blurred, 2), atol=1e-9)


@given(operators, st.integers(1, 4), st.integers(1, 4))
def test_adjoint_is_the_transpose_and_the_norm_is_exact(operator, height, width):
    fine = (height * operator.factor, width * operator.factor)
    forward = operator(np.eye(np.prod(fine)).reshape(-1, *fine)).reshape(np.prod(fine), -1)
    backward = operator.adjoint(np.eye(height * width).reshape(-1, height, width))
    assert_allclose(backward.reshape(height * width, -1), forward.T, atol=1e-12)
    assert np.linalg.norm(forward, 2) ** 2 == pytest.approx(operator.squared_norm)


@pytest.mark.parametrize("arguments", [(0,), (1.5,), (2, -1), (2, np.nan)])
def test_impossible_operators_are_refused(arguments):
    with pytest.raises(InputError):
        Downsampling(*arguments)


def test_partial_blocks_are_refused():
    with pytest.raises(InputError, match="crop"):
        Downsampling(2)(np.zeros((4, 5)))


@given(operators, st.integers(1, 5))
def test_the_band_is_k_along_one_axis(operator, size):
    line = np.random.default_rng(size).random(size * operator.factor)
    seen, weights = operator.band(size)
    assert_allclose((line[seen] * weights).sum(axis=1), operator(np.tile(line, (operator.factor, 1)))[0])


@pytest.mark.parametrize("blur_px", [0.2, 0.3, 0.45, 0.7, 1.5])
def test_the_true_width_is_the_standard_deviation_of_a_point_s_image(blur_px):
    places = np.arange(-10, 11)
    image = Downsampling(1, blur_px).with_true_width()(1.0 * (places == 0)[None])[0]
    assert np.sqrt(image @ places**2) == pytest.approx(blur_px, rel=0.02)
