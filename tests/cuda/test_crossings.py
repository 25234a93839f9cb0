"""What passes between the host and the GPU, for frames so large that all their stages run as kernels."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from emulated_gpu import workload
from moving_scenes import film

from tofrecon import Stream, reconstruct
from tofrecon._compute import backend_for
from tofrecon._compute.cpu import CpuBackend
from tofrecon.model.result import IMAGE_TYPES

WAYS = "upload", "download"


def counts(machine):
    """Those since the last call: launches, uploads and downloads."""
    kinds = Counter(kind for kind, _ in machine.events)
    machine.events.clear()
    return np.array([kinds[kind] for kind in ("launch", *WAYS)])


def test_a_default_frame_agrees_with_the_cpu_and_crosses_no_more_often(machine):
    capture = workload.large_capture()
    backend_for("cuda")
    counts(machine)
    found = reconstruct(capture, device="cuda")
    assert (counts(machine) <= (1200, 30, 65)).all()
    assert np.mean(np.abs(found.depth - reconstruct(capture, device="cpu").depth) > 1e-3) < 0.01


@pytest.mark.parametrize(("fast", "most"), [(True, (100, 4, 20)), (False, (600, 12, 50))])
def test_a_keyframe_is_fitted_on_the_gpu_and_serves_still_frames(machine, monkeypatch, fast, most):
    capture = workload.large_capture(frames=3)
    monkeypatch.setattr(CpuBackend, "launch", lambda _, kernel, *args: pytest.fail(kernel.name))
    monkeypatch.setattr(CpuBackend, "launch_stages", lambda _, stages, *args: pytest.fail(stages[0].name))
    stream = Stream(capture, fast=fast, device="cuda")
    stream.push(capture.samples[0])
    assert ("launch", "radiosity_step") in machine.events
    for frame in capture.samples[1:]:
        counts(machine)
        stream.push(frame)
    assert (counts(machine) <= most).all()


@pytest.mark.parametrize("pan", [0, pytest.param(0.06, marks=pytest.mark.slow)])
def test_a_frame_crosses_to_the_gpu_once_each_way(machine, pan):
    capture = film(frames=3, pan=(pan, 0), hand=(pan, 0))
    samples = np.tile(capture.samples, (5, 5)).astype("f")
    capture = replace(capture, samples=samples, depth_range_m=None, ground_truth_m=None)
    on_gpu, on_cpu = (Stream(capture, fast=True, device=device) for device in ("cuda", "cpu"))
    for frame in samples:
        machine.events.clear()
        found, expected = on_gpu.push(frame), on_cpu.push(frame)
    assert np.mean(np.abs(found.depth - expected.depth) > 1e-3) < 0.01
    pixels = found.depth.size
    up, down = ([size for kind, size in machine.events if kind == way and size >= pixels] for way in WAYS)
    assert up == [frame.size]
    assert down == [pixels] * len(IMAGE_TYPES)
    assert all(getattr(found, name).flags.writeable for name in IMAGE_TYPES)
