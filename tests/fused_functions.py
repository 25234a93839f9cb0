"""Functions that use all that can be fused, and recordings whose frames reach the product's own."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
from moving_scenes import FINE, SHAPE, film, view

import tofrecon
from tofrecon import Capture, Sensor, reconstruct
from tofrecon._compute import Blank, Table, fused, moved, on_host, places, sides
from tofrecon._compute.devices import use_device
from tofrecon._compute.fusion import program
from tofrecon.model import Camera, DepthImage, Glare, Trapezoid
from tofrecon.model._filters import box_mean, box_sum, extremes
from tofrecon.reconstruction.motion.alignment import align


def arguments(shape):
    rng = np.random.default_rng(shape)
    stack = rng.normal(size=(3, *shape)).astype(np.float32)
    stack[0][rng.random(shape) < 0.1] = np.nan
    phasors = (rng.normal(size=(2, *shape, 2)) @ [1, 1j]).astype(np.complex64)
    counts = rng.integers(0, 65536, shape, np.uint16)
    table = Table((rng.normal(size=(2, 5, 50, 2)) @ [1, 1j]).astype(np.complex64))
    return stack, phasors, counts, stack[1] > 0, table, rng.normal(size=(2, 3)).astype(np.float32), 0.7


def arithmetic(stack, z, counts, mask, table, matrix, number):
    mixed = np.einsum("ij,jhw->ihw", matrix, np.nan_to_num(stack))
    turned = z[0] * z[1].conj() / (z[1] + 9j) - number * 1j
    return (
        mixed**2 / number + counts / 1e4,
        turned,
        np.angle(z),
        np.abs(z) ** 1.5,
        (mask * 7).astype(np.uint8),
    )


def missing_values(stack, z, counts, mask, table, matrix, number):
    first, second = stack[:2]
    pairs = (first, second), (second, first), (first, number), (0.2, first)
    picked = [f(*pair) for f in (np.maximum, np.minimum, np.fmax, np.fmin) for pair in pairs]
    masks = np.stack([first < 0, ~(first >= 0) & mask, np.isnan(stack).any(axis=0) | (first != second)])
    return np.stack([*picked, first.clip(-1, 1), np.exp(first), np.log(abs(first))]), masks


def stencils(stack, z, counts, mask, table, matrix, number):
    smooth = box_mean(box_mean(stack[1:] ** 2, 1) + 1, 2)
    spread = box_sum(box_sum(stack[1], 1) > 0, 2) & ~moved(mask, -1, 3)
    return smooth, spread, np.stack(extremes(stack[0])), moved(moved(z, 0, 2), 1, -1) + sides(mask)[0]


def lookups(stack, z, counts, mask, table, matrix, number):
    rows, columns = places(stack)
    return table.at(rows - 2, columns + 7), table[1].at(np.floor(9 * stack[0]), np.rint(30 * stack[1]))


CASES = [arithmetic, missing_values, stencils, lookups]


EXTREMES = np.float32([0, -0.0, -1, 1e-42, 1e-38, 0.5, 2.5, -3.5, 88.6, 89, -100, 2**22 + 0.5, 3e38, np.inf])
EXTREMES = np.r_[EXTREMES, -EXTREMES, np.float32("nan")]
ELEMENTARY = [
    *(np.log, np.exp, np.nan_to_num, np.rint, np.floor, np.sqrt),
    *(lambda x: x**1.5, lambda x: x**5, lambda x: np.sqrt(x) ** 2),
]


def fetched(value):
    return value.get() if hasattr(value, "__cuda_array_interface__") else on_host(value)


def assert_alike(found, function, args, most_wrong=0.0):
    """A share `most_wrong` may differ, where rounding tips a comparison."""
    with np.errstate(all="ignore"):
        expected = function(*map(program._for_numpy, args))
    given = 0 if isinstance(args[0], Blank) else np.abs(np.nan_to_num(program._for_numpy(args[0]))).mean()
    for mine, theirs in zip(*(r if isinstance(r, tuple) else [r] for r in (found, expected)), strict=True):
        mine, theirs = fetched(mine), program._single(np.asarray(theirs))
        assert (mine.shape, mine.dtype) == (theirs.shape, theirs.dtype), function.__name__
        size = np.abs(theirs[np.isfinite(theirs)]).mean() if np.isfinite(theirs).any() else 0
        wrong = ~np.isclose(mine, theirs, rtol=2e-4, atol=2e-5 * size + 1e-6 * given, equal_nan=True)
        assert wrong.mean() <= most_wrong, function.__name__


def play(device):
    """Recordings that reach every fused function of the product. Add to them what a new one needs."""
    for recording in _of_raw_samples, _under_a_flickering_lamp, _of_one_frequency, _of_a_depth_camera:
        recording(device)
    with use_device(device):
        align(film(roll=0.012, hand=None))


def _of_raw_samples(device):
    """A pan past a dark corner, with glare, harmonics, offsets and a dead pixel."""
    capture = film(frames=3, pan=(0.06, 0.03), hand=(0.06, 0.03), offset=0.2)
    # Wide enough for a vector of the largest cells.
    samples = np.tile(capture.samples, 5).astype("f")
    samples[..., :6, :48] = np.random.default_rng(0).normal(300, 4, (3, 2, 4, 6, 48))
    samples[2, ..., 30, 50] = np.nan
    sensor = replace(capture.sensor, waveforms=(Trapezoid(0.4),) * 2, phase_offset_rad=[0.2, 0.2])
    capture = replace(
        capture, samples=samples, sensor=sensor, glare=Glare((6,), (0.001,)), ground_truth_m=None
    )
    reconstruct(capture, fast=True, temporal=True, device=device, multipath="on", self_calibrate="off")
    for method in "matched", "closed-form":
        reconstruct(capture.frame(0), method=method, device=device)


def _under_a_flickering_lamp(device):
    lamp = np.random.default_rng(0).normal(0, 100, (1, 4, 1, 1)) * view(0)[1][::FINE, ::FINE]
    capture = Capture(np.tile(film((30,)).samples + lamp, 3).astype("f"), Sensor([30e6]))
    reconstruct(capture, fast=True, upsample=2, device=device, multipath="off", self_calibrate="off")


def _of_one_frequency(device):
    """A pan with a fixed pattern, and shot noise of a level that is not stored."""
    rng = np.random.default_rng(1)
    capture = film((40,), frames=4, pan=(0.15, 0), hand=None, noise=0.0, offset=rng.normal(0, 0.02, SHAPE))
    samples = np.tile(capture.samples - capture.samples.mean(axis=2, keepdims=True), 3)
    samples += rng.normal(size=samples.shape) * np.sqrt(0.05 * np.abs(samples).max(axis=2, keepdims=True))
    camera = Camera.pinhole(170, 170, 95.5, 23.5)
    reconstruct(Capture(samples.astype("f"), Sensor([40e6]), camera=camera), fast=True, device=device)


def _of_a_depth_camera(device):
    """A pan with holes, glare and an amplitude of 8 bits. Then a frame without any amplitude."""
    rng = np.random.default_rng(2)
    views = np.array([view(time, pan=(1, 0), hand=None) for time in (0, 1, 1)])
    depth, albedo = np.tile(views[..., ::FINE, ::FINE], 3).swapaxes(0, 1)
    light = albedo / depth**2
    depth += rng.normal(0, 3e-4, depth.shape) / light
    depth[rng.random(depth.shape) < 0.01] = np.nan
    image = DepthImage(depth, False, np.rint(250 * np.sqrt(light / light.max())))
    camera, glare = Camera.pinhole(170, 170, 95.5, 23.5), Glare((6,), (0.001,))
    reconstruct(Capture.of_depth(image, 40e6, camera, glare=glare), fast=True, temporal=True, device=device)
    reconstruct(Capture.of_depth(DepthImage(depth[0], False)), device=device)


def check_each_call(monkeypatch):
    """From now on, every fused function runs as kernels and is held against NumPy. Returns their names."""
    launched, called, seen = program._launched, program._called, set()

    def within_another(function, *args):
        seen.add(_name(function))
        return called(function, *args)

    def checked(function, args, backend, outputs):
        found = launched(function, args, backend, outputs)
        if found is NotImplemented:
            return found
        with monkeypatch.context() as inner:
            inner.setattr(program, "FEWEST_PIXELS", np.inf)
            inner.setattr(program, "_called", within_another)
            assert_alike(found, function, [fetched(each) for each in args], most_wrong=0.002)
        seen.add(_name(function))
        return found

    monkeypatch.setattr(program, "FEWEST_PIXELS", 0)
    monkeypatch.setattr(program, "_launched", checked)
    return seen


def products_own():
    """The names of all its fused functions."""
    root, wrapper = Path(tofrecon.__file__).parents[1], fused(products_own).__code__
    paths = (path for path in root.glob("tofrecon/**/*.py") if "fused" in path.read_text("utf-8"))
    modules = (import_module(".".join(path.relative_to(root).with_suffix("").parts)) for path in paths)
    values = (each for module in modules for each in vars(module).values())
    return {_name(each) for each in values if getattr(each, "__code__", None) is wrapper}


def _name(function):
    return f"{function.__module__}.{function.__name__}"
