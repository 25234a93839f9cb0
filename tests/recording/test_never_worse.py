"""What a frame borrows from the frames before it helps, or else is overruled."""

from dataclasses import replace

import numpy as np
import pytest
from moving_scenes import SHAPE, error_m, film

from tofrecon import Capture, Stream, reconstruct
from tofrecon.model import DepthImage

pytestmark = pytest.mark.filterwarnings("ignore::tofrecon.DataWarning")


def random_recording(rng, mhz):
    """Three takes, between which the light, the scene and its movement change."""
    takes = [
        film(
            mhz,
            frames=int(rng.integers(1, 4)),
            noise=float(rng.choice([2, 6, 30])),
            seed=int(rng.integers(1000)),
            hand=[None, (0, 0), (0.2, 0)][rng.integers(3)],
            pan=(float(rng.choice([0, 0.1])), 0),
        )
        for _ in range(3)
    ]
    turns = [np.s_[..., :: rng.choice([1, -1])] for _ in takes]
    samples, truths = (
        np.concatenate([getattr(take, name)[turn] for take, turn in zip(takes, turns, strict=True)])
        for name in ("samples", "ground_truth_m")
    )
    return replace(takes[0], samples=samples, ground_truth_m=None), truths


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_no_frame_of_a_random_recording_is_worse_than_alone(seed, fast):
    capture, truths = random_recording(np.random.default_rng(seed), [(80, 60), (30,), (20,)][seed % 3])
    if seed % 3 == 2:
        own = reconstruct(capture, method="closed-form")
        capture = Capture.of_depth(DepthImage(own.depth, False, own.amplitude))
    together = reconstruct(capture, fast=fast).depth
    for index, truth in enumerate(truths):
        alone = error_m(reconstruct(capture.frame(index), fast=fast).depth, truth)
        assert error_m(together[index], truth) < 1.3 * alone + 0.001, index


@pytest.mark.parametrize("pattern_m", [0.005, 0.0])
def test_a_moving_camera_loses_its_fixed_pattern_and_gets_none(pattern_m):
    rng, (row, column) = np.random.default_rng(0), np.indices(SHAPE)
    pattern = rng.normal(0, pattern_m, SHAPE)
    truths = [2 + 0.3 * np.sin((column + 2 * time) / 23) + 0.004 * row for time in range(40)]
    images = [DepthImage(rng.normal(truth + pattern, 0.002), False) for truth in truths]
    stream = Stream(Capture.of_depth(images[0]), multipath="off", fast=True)
    for image in images:
        stream.push(image)
    found = stream._video._pattern.pattern_m
    assert np.std(pattern - (0 if found is None else found)) < max(0.3 * pattern_m, 2e-4)
