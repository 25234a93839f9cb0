import pickle
from dataclasses import replace

import numpy as np
import pytest

from tofrecon import Sensor, Status, reconstruct
from tofrecon.errors import InputError
from tofrecon.model import LIGHT_SPEED, Camera, Capture, DepthImage
from tofrecon.model.capture import radial_depth

LENS = Camera.pinhole(10, 10, 5.5, 3.5)
ROW, COLUMN = np.indices((8, 12))
SECANTS = np.hypot(1, np.hypot(COLUMN - 5.5, ROW - 3.5) / 10)
Z = 2 + 0.1 * COLUMN
AMPLITUDE = 100.0 + ROW


def cosine_steps(radial, amplitude, frequency):
    steps = np.pi / 2 * np.arange(4)[:, None, None]
    return amplitude * np.cos(4 * np.pi * frequency * radial / LIGHT_SPEED + steps)[None]


def test_a_capture_holds_the_radial_distance_and_no_samples():
    capture = Capture.of_depth(DepthImage(Z, True, AMPLITUDE), 80e6, LENS)
    np.testing.assert_allclose(radial_depth(capture), Z * SECANTS, rtol=1e-6)
    assert capture.samples.size == 0 and capture.shape == Z.shape
    assert capture.depth_image.has_frequency
    assert not capture.depth_is_z
    assert (Z * SECANTS).max() < capture.search_range_m[1] < 6


def test_the_samples_that_it_implies_are_cosine_steps_of_the_radial_distance():
    samples = DepthImage(Z, True, AMPLITUDE).samples(Sensor([80e6]), LENS)
    np.testing.assert_allclose(samples, cosine_steps(Z * SECANTS, AMPLITUDE, 80e6), atol=1e-3)


def test_without_a_frequency_no_depth_wraps():
    capture = Capture.of_depth(DepthImage(20 * Z, False))
    np.testing.assert_allclose(reconstruct(capture, method="closed-form").depth, 20 * Z, atol=1e-4)
    assert not capture.depth_image.has_frequency


@pytest.mark.parametrize("frames", [(), (2,)])
def test_the_distance_follows_a_lens_that_arrives_later_once(frames):
    z, amplitude = (np.broadcast_to(image, (*frames, 8, 12)) for image in (Z, AMPLITUDE))
    bare = Capture.of_depth(DepthImage(z, True, amplitude), 80e6)
    assert bare.depth_is_z
    later = replace(pickle.loads(pickle.dumps(replace(bare, camera=LENS))), upsample=2).frame(-1)
    np.testing.assert_allclose(radial_depth(later), Z * SECANTS, rtol=1e-6)
    np.testing.assert_allclose(radial_depth(replace(later, camera=None)), Z, rtol=1e-6)


def test_only_a_missing_depth_makes_a_pixel_unusable():
    depth, amplitude = Z.copy(), AMPLITUDE.copy()
    depth[0, :3], amplitude[0, 1], amplitude[1, :3] = (0, -1, np.inf), np.inf, (0, np.nan, np.inf)
    result = reconstruct(
        Capture.of_depth(DepthImage(depth, True, amplitude), 20e6, LENS), method="closed-form"
    )
    assert np.argwhere(np.isnan(result.depth)).tolist() == [[0, 0], [0, 1], [0, 2]]
    assert np.argwhere(result.status & Status.SATURATED).tolist() == [[0, 1]]
    np.testing.assert_allclose(result.depth[1], (Z * SECANTS)[1], rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.uint16, np.int32])
def test_integer_millimetres_are_named(dtype):
    with pytest.raises(InputError, match="millimetres"):
        DepthImage((1000 * Z).astype(dtype), True)


def test_images_of_different_sizes_are_refused():
    with pytest.raises(InputError, match="amplitude image has shape"):
        DepthImage(Z, True, AMPLITUDE[1:])
