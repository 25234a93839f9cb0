"""A driver may overwrite its buffer as soon as `push` has returned."""

import numpy as np
import pytest
from moving_scenes import FINE, film, view

from tofrecon import Capture, Stream
from tofrecon.model import DepthImage

FRAMES = 16


def raw_samples():
    """The pan is too slow for the exposures to be aligned, which would copy them."""
    capture = film(frames=FRAMES, pan=(0.004, 0), hand=None)
    return capture, capture.samples.astype(np.float32), lambda samples: samples


def depth_images():
    frames = np.array([view(time, pan=(0.3, 0), hand=None) for time in range(FRAMES)])[..., ::FINE, ::FINE]
    frames = np.random.default_rng(0).normal(frames, 0.005).astype(np.float32)

    def image(pair):
        return DepthImage(pair[0], False, pair[1])

    return Capture.of_depth(image(frames[0]), 40e6), frames, image


@pytest.mark.parametrize("recording", [raw_samples, depth_images])
def test_a_reused_buffer_changes_no_result(recording):
    source, frames, wrapped = recording()
    reusing, plain = (Stream(source, fast=True) for _ in range(2))
    buffer = np.empty_like(frames[0])
    for frame in frames:
        buffer[...] = frame
        found = reusing.push(wrapped(buffer))
        buffer[...] = 0
        np.testing.assert_array_equal(found.depth, plain.push(wrapped(frame)).depth)
