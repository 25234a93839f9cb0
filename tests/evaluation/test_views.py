"""The shaded relief, and the map of the frequencies' disagreement."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from tofrecon import Capture, InputError, Sensor
from tofrecon.evaluation import compare, shaded
from tofrecon.evaluation._disagreement import disagreements_m
from tofrecon.model import Camera, Square

LENS = Camera(Camera.pinhole(40, 42, 15.5, 11.5).matrix, [-0.2, 0.05, 0, 0])
SHAPE = 24, 32
LIGHT = np.array([-0.8, -0.52, -0.3]) / np.linalg.norm([0.8, 0.52, 0.3])
C = 299_792_458

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@given(st.floats(-1, 1), st.floats(-1, 1), st.floats(0.2, 20))
def test_a_plane_has_the_brightness_of_its_normal(x, y, distance):
    normal = np.array([x, y, -1.5]) / np.linalg.norm([x, y, 1.5])
    radial = -distance / (LENS.rays(SHAPE) @ normal)
    for image in shaded(radial, LENS), shaded(LENS.radial_to_z(radial), LENS, depth_is_z=True):
        assert_allclose(image[:-1, :-1], (1 + normal @ LIGHT) / 2, atol=1e-4)
        assert_allclose(image, (1 + normal @ LIGHT) / 2, atol=0.06)


def test_the_finest_grain_and_a_pole_of_one_pixel_show():
    wall = np.full((240, 320), 2.0)
    grainy = wall + 0.001 * (np.indices(wall.shape).sum(axis=0) % 2)
    assert shaded(grainy, depth_is_z=True).std() > 0.05
    wall[:, 100] = 1.8
    row = shaded(wall, depth_is_z=True)[120]
    assert row[99] > row[0] + 0.15 and row[100] < row[0] - 0.4


def test_only_the_pixels_without_a_depth_have_no_shade():
    depth = np.full(SHAPE, 2.0)
    depth[0, :3] = np.nan, 0, np.inf
    assert np.argwhere(np.isnan(shaded(depth))).tolist() == [[0, 0], [0, 1], [0, 2]]
    assert np.isnan(shaded(np.full(SHAPE, np.nan))).all()
    assert np.isfinite(shaded([[2.0]])).all()
    with pytest.raises(InputError, match="one image"):
        shaded(np.ones((2, 3, 4)))


def test_a_second_return_parts_the_frequencies_by_the_analytic_amount():
    sensor = Sensor([100e6, 20e6, 50e6])
    samples = sensor.response(np.full(SHAPE, 2.0)) + 0.3 * sensor.response(np.full(SHAPE, 2.6))
    k = 4 * np.pi * sensor.frequencies_hz / C
    bias = np.angle(1 + 0.3 * np.exp(0.6j * k)) / k
    gaps = compare(Capture(samples, sensor), methods=["closed-form"]).disagreements_m
    assert list(gaps) == ["20 MHz − 100 MHz", "50 MHz − 100 MHz"]
    assert_allclose([*gaps.values()], np.ones(SHAPE) * (bias[1:] - bias[0])[:, None, None], atol=1e-5)


def test_what_the_capture_states_is_no_disagreement():
    rng = np.random.default_rng(0)
    sensor = Sensor([20e6, 100e6], 4, Square(), rng.normal(0, 1, (2, *SHAPE)))
    depth = rng.uniform(0.5, 7, SHAPE)
    samples = sensor.response(depth)
    samples[1, 0, 3, 4] = np.nan
    (gap,) = disagreements_m(Capture(samples, sensor), depth + 0.05).values()
    assert np.argwhere(np.isnan(gap)).tolist() == [[3, 4]]
    assert np.nanmax(np.abs(gap)) < 1e-3
    assert not disagreements_m(Capture(samples[:1], Sensor([20e6])), depth)
