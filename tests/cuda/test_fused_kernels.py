"""The CUDA kernels of fused functions against NumPy's own evaluation of them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from fused_functions import CASES, arguments, assert_alike, check_each_call, play, products_own
from moving_scenes import film

from tofrecon import Stream
from tofrecon._compute import backend_for, fused
from tofrecon._compute.devices import use_device
from tofrecon._compute.fusion import program
from tofrecon.model.result import IMAGE_TYPES

WAYS = "upload", "download"


@pytest.mark.parametrize("function", CASES, ids=lambda function: function.__name__)
def test_kernels_give_what_numpy_gives(cupy, function, monkeypatch):
    monkeypatch.setattr(program, "FEWEST_PIXELS", 0)
    for shape in (1, 24), (13, 39):
        args = arguments(shape)
        with use_device("cuda"):
            assert_alike(fused(function)(*args), function, args)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tofrecon.DataWarning")
def test_each_of_the_products_functions_gives_what_numpy_gives(cupy, monkeypatch):
    seen = check_each_call(monkeypatch)
    # A recording prepares its keyframes on the CPU.
    monkeypatch.setattr(program, "current_backend", lambda: backend_for("cuda"))
    play("cuda")
    assert seen == products_own()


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
    # Under a pan, the keyframe's map of the noise has moved too.
    assert up == [frame.size] + [pixels] * bool(pan)
    assert down == [pixels] * len(IMAGE_TYPES)
    assert all(getattr(found, name).flags.writeable for name in IMAGE_TYPES)


def test_a_resident_image_acts_as_its_read_only_array(cupy):
    array = np.random.default_rng(0).normal(size=(3, 5, 7)).astype(np.float32)
    uses = [
        lambda a: a[1, ::2, 3:] * 2 + array[0, :3, :4],
        lambda a: a.reshape(3, -1).take([4, 30], axis=1),
        lambda a: a[a > 0],
        lambda a: (a.min(), a.max(), a.any(), np.count_nonzero(a), a[2, 1, 0], len(a)),
        lambda a: np.concatenate([a, array]).mean(axis=1),
        lambda a: np.array(list(a)).T @ np.flatnonzero(a)[:3],
        lambda a: pickle.loads(pickle.dumps(a)),
    ]
    for use in uses:
        image = backend_for("cuda").resident(cupy.asarray(array))
        np.testing.assert_array_equal(use(image), use(array))
    with pytest.raises(ValueError, match="read-only"):
        image += 1
