"""A depth camera's images go through the same method, and keep their wraps and their holes."""

import numpy as np
import pytest
from toy_scenes import blocks, room

from tofrecon import Capture, InputError, Status, Stream, read_result, reconstruct, write_capture
from tofrecon.model import DepthImage
from tofrecon.reconstruction import METHODS
from tofrecon.recording import reconstruct_recording

TRUTH = 3 * room()
HOLE = np.s_[5:7, 5:7]


def image(frames=(), amplitude=True):
    depth = np.random.default_rng(0).normal(TRUTH, 0.01, (*frames, *TRUTH.shape)).round(3)
    depth[..., *HOLE] = 0
    return DepthImage(
        depth, False, np.broadcast_to(1e4 / TRUTH, depth.shape) if amplitude else None, step_m=1e-3
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("frequency_hz", [None, 100e6])
def test_no_depth_wraps_and_holes_stay(method, frequency_hz):
    result = reconstruct(Capture.of_depth(image(), frequency_hz, frame_id="tof"), method=method)
    assert np.isnan(result.depth[HOLE]).all() and np.isnan(result.depth).sum() == 4
    assert np.nanquantile(np.abs(result.depth - TRUTH), 0.97) < 0.1
    assert not (result.status & Status.AMBIGUOUS_WRAP).any()
    assert result.frame_id == "tof"


@pytest.mark.parametrize("amplitude", [False, True])
@pytest.mark.parametrize("options", [{}, {"fast": True}, {"upsample": 2}])
def test_the_noise_falls_and_the_uncertainty_fits(amplitude, options):
    result = reconstruct(Capture.of_depth(image(amplitude=amplitude)), multipath="off", **options)
    factor = options.get("upsample", 1)
    error = np.abs(result.depth - TRUTH.repeat(factor, 0).repeat(factor, 1))
    assert np.nanmedian(error) < 0.0025 * factor
    # The truth is that of whole sensor pixels, and has no slope within them.
    error = np.abs(blocks(result.depth, factor) - TRUTH)
    assert np.mean((error < 2 * blocks(result.uncertainty_m, factor))[np.isfinite(error)]) > 0.8


def test_frames_are_streamed_merged_and_averaged(tmp_path):
    capture = Capture.of_depth(image((4,)))
    stream = Stream(capture, temporal=True, method="closed-form")
    streamed = [stream.push(capture.depth_image.frame(index)).depth for index in range(4)]
    write_capture(capture, tmp_path / "in.h5")
    reconstruct_recording(tmp_path / "in.h5", tmp_path / "out.h5", average=4, method="closed-form")
    for depth in streamed[-1], read_result(tmp_path / "out.h5").depth:
        assert np.nanstd(depth - TRUTH) == pytest.approx(0.005, rel=0.15)
    with pytest.raises(InputError, match="DepthImage"):
        stream.push(np.ones((1, 4, *TRUTH.shape)))
    with pytest.raises(InputError, match="of_depth"):
        Stream(capture.sensor).push(image())
