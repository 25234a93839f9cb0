"""A stream compiles before its first result what later frames need, once for each machine."""

from dataclasses import replace

import numpy as np
import pytest
from moving_scenes import FINE, film, view

from tofrecon import Capture, Stream
from tofrecon._compute import code_cache
from tofrecon._compute.fusion import program
from tofrecon.model import DepthImage
from tofrecon.reconstruction import _precompile


def raw_frames():
    """The camera rests, and then pans."""
    still, panning = (film(frames=3, pan=(pan, 0), hand=None) for pan in (0, 0.06))
    samples = np.tile(np.concatenate([still.samples, panning.samples]), (2, 3))
    return replace(still, samples=samples[0], ground_truth_m=None), samples


def depth_frames():
    views = np.array([view(time, pan=(1, 0), hand=None) for time in (0, 0, 1, 2, 3)])
    depth, albedo = np.tile(views[..., ::FINE, ::FINE], (2, 3)).swapaxes(0, 1)
    noisy = np.random.default_rng(0).normal(depth, 0.003)
    frames = [DepthImage(z, False, 1000 * a / z**2) for z, a in zip(noisy, albedo, strict=True)]
    return Capture.of_depth(frames[0], 40e6), frames


@pytest.fixture
def uncompiled(monkeypatch):
    """The cache has no note of any precompilation, but keeps its kernels."""
    notes, read, store = set(), code_cache._read_verified, code_cache._store

    def is_note(path):
        return path.name.startswith("done-")

    def read_verified(path):
        return (b"" if path in notes else None) if is_note(path) else read(path)

    monkeypatch.setattr(code_cache, "_read_verified", read_verified)
    monkeypatch.setattr(code_cache, "_store", lambda p, code: notes.add(p) if is_note(p) else store(p, code))


@pytest.mark.parametrize("recording", [raw_frames, depth_frames])
def test_no_later_frame_needs_a_new_kernel(recording, uncompiled):
    source, frames = recording()
    stream = Stream(source, fast=True)
    program._program.cache_clear()
    stream.push(frames[0])
    recorded = program._program.cache_info().misses
    for frame in frames[1:]:
        stream.push(frame)
    assert program._program.cache_info().misses == recorded > 0


def test_it_happens_once_and_changes_no_result(uncompiled, monkeypatch):
    source, frames = depth_frames()
    first = Stream(source, fast=True).push(frames[0])
    monkeypatch.setattr(_precompile, "_play", lambda *_: pytest.fail("precompiled again"))
    np.testing.assert_array_equal(Stream(source, fast=True).push(frames[0]).depth, first.depth)
