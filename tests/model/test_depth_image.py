import pickle
from dataclasses import replace

import numpy as np
import pytest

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


def test_samples_are_cosine_steps_of_the_radial_distance():
    capture = Capture.of_depth(DepthImage(Z, True, AMPLITUDE), 80e6, LENS)
    np.testing.assert_allclose(radial_depth(capture), Z * SECANTS, rtol=1e-6)
    np.testing.assert_allclose(capture.samples, cosine_steps(Z * SECANTS, AMPLITUDE, 80e6), atol=1e-3)
    assert capture.depth_image.has_frequency
    assert not capture.depth_is_z
    assert (Z * SECANTS).max() < capture.search_range_m[1] < 6


def test_without_a_frequency_no_depth_wraps():
    capture = Capture.of_depth(DepthImage(20 * Z, False))
    (phasor,) = capture.sensor.phasors(capture.samples)
    distance = np.angle(phasor) % (2 * np.pi) / capture.sensor.wavenumbers
    np.testing.assert_allclose(distance, 20 * Z, atol=1e-4)
    assert not capture.depth_image.has_frequency


@pytest.mark.parametrize("frames", [(), (2,)])
def test_samples_follow_a_lens_that_arrives_later_once(frames):
    z, amplitude = (np.broadcast_to(image, (*frames, 8, 12)) for image in (Z, AMPLITUDE))
    bare = Capture.of_depth(DepthImage(z, True, amplitude), 80e6)
    assert bare.depth_is_z
    later = replace(pickle.loads(pickle.dumps(replace(bare, camera=LENS))), upsample=2).frame(-1)
    np.testing.assert_allclose(later.samples, cosine_steps(Z * SECANTS, AMPLITUDE, 80e6), atol=1e-3)
    np.testing.assert_allclose(replace(later, camera=None).samples, bare.frame(0).samples, atol=1e-3)


def test_only_a_missing_depth_makes_samples_unusable():
    depth, amplitude = Z.copy(), AMPLITUDE.copy()
    depth[0, :3], amplitude[0, 1], amplitude[1, :3] = (0, -1, np.inf), np.inf, (0, np.nan, np.inf)
    capture = replace(Capture.of_depth(DepthImage(depth, True, amplitude), 20e6), camera=LENS)
    assert np.argwhere(np.isnan(capture.usable_samples()[0, 0])).tolist() == [[0, 0], [0, 1], [0, 2]]
    assert np.argwhere(capture.saturated()[0, 0]).tolist() == [[0, 1]]
    np.testing.assert_allclose(
        abs(capture.sensor.phasors(capture.samples[..., 1:, :]))[0, 0, :3], [100, 100, 107], 1e-5
    )


def test_images_of_different_sizes_are_refused():
    with pytest.raises(InputError, match="amplitude image has shape"):
        DepthImage(Z, True, AMPLITUDE[1:])
