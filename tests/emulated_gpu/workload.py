"""Small jobs that reach every kernel, on sizes that fit no block."""

import re
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
from moving_scenes import film

import tofrecon
from tofrecon import Sensor, reconstruct
from tofrecon._compute.lanes import Kernel
from tofrecon.model import Trapezoid
from tofrecon.model.scene import Scene
from tofrecon.optim.lifting import ConvexPenalty, IntervalQuadratics, solve_lifted
from tofrecon.simulation import PAPER_SENSOR, Exposure, simulate


def capture_of(shape, factor, **options):
    """A slanted wall behind a disc and a thin pole."""
    y, x = np.indices((factor * shape[0], factor * shape[1])) / factor
    disc, pole = np.hypot(y - 0.4 * shape[0], x - 0.6 * shape[1]) < 0.4 * min(shape), abs(x - 4.4) < 0.5
    depth = np.select([disc, pole], [1.3 + 0.01 * y, 2.1], 3.2 + 0.01 * x - 0.02 * y)
    scene = Scene(depth, albedo=np.where(disc, 0.4, 0.9), depth_range_m=(0.5, 4.5))
    return simulate(scene, upsample=factor, **{"noise": 0.08, **options})


def large_capture(frames=None):
    """Just large enough for fused functions to run as kernels, as they do for a real camera."""
    capture = film(frames=frames)
    samples = np.tile(capture.samples, (2, 2)).astype("f")
    return replace(capture, samples=samples, depth_range_m=None, ground_truth_m=None)


def flawed_capture(shape, factor):
    """Three frequencies, an offset for each pixel, no stated amplitude, and missing samples."""
    rng = np.random.default_rng(1)
    offsets = rng.uniform(-0.3, 0.3, (3, *shape))
    sensor = Sensor([40e6, 90e6, 120e6], 3, Trapezoid(), phase_offset_rad=offsets)
    capture = capture_of(shape, factor, sensor=sensor, noise=Exposure())
    samples = np.where(rng.random(capture.samples.shape) < 0.01, np.nan, capture.samples)
    samples[..., 2, 3] = np.nan
    return replace(capture, samples=samples)


def mismatched_capture(shape, factor):
    """One frequency has a phase offset that the capture does not state."""
    actual = replace(PAPER_SENSOR, phase_offset_rad=[0.0, 0.4])
    return replace(capture_of(shape, factor, sensor=actual, noise=0.01), sensor=PAPER_SENSOR)


# A capture's recipe and the method, or what `options_for` turns into an option.
RECONSTRUCTIONS = {
    "auto": (lambda: capture_of((13, 37), 2), "auto"),
    "auto-1x": (lambda: capture_of((21, 35), 1, sensor=PAPER_SENSOR, noise=Exposure()), "auto"),
    "auto-3x-flawed": (lambda: flawed_capture((7, 11), 3), "auto"),
    "auto-4x": (lambda: capture_of((5, 8), 4), "auto"),
    "auto-mismatch": (lambda: mismatched_capture((16, 24), 2), "as stated"),
    "auto-aliases": (lambda: replace(capture_of((9, 33), 1), depth_range_m=(0.5, 9.0)), "auto"),
    "auto-row": (lambda: capture_of((1, 47), 1), "auto"),
    "auto-column": (lambda: capture_of((15, 1), 2), "auto"),
    "auto-blur": (lambda: capture_of((7, 17), 2, blur_px=1.2), "auto"),
    "auto-blur-1x-flawed": (lambda: replace(flawed_capture((9, 15), 1), blur_px=0.6), "auto"),
    "fast": (lambda: capture_of((21, 35), 1, sensor=PAPER_SENSOR, noise=Exposure()), "fast"),
    "fast-flawed": (lambda: flawed_capture((9, 15), 1), "fast"),
    "fast-2x-row": (lambda: capture_of((1, 31), 2), "fast"),
    "auto-multipath": (lambda: capture_of((18, 26), 1, noise=Exposure()), "multipath"),
    "paper": (lambda: capture_of((7, 17), 2), "paper"),
    "paper-blur": (lambda: capture_of((6, 9), 2, blur_px=0.7), "paper"),
    "paper-1x-flawed": (lambda: flawed_capture((9, 15), 1), "paper"),
    "matched": (lambda: flawed_capture((9, 33), 1), "matched"),
}


def options_for(method):
    return {
        "fast": {"fast": True},
        "multipath": {"multipath": "on"},
        "as stated": {"multipath": "off", "self_calibrate": "off"},
    }.get(method, {"method": method})


def run(name, device):
    make, method = RECONSTRUCTIONS[name]
    return reconstruct(make(), device=device, **options_for(method))


def wavy_volume(shape, samples=17):
    """Costs with several valleys, the deepest of which follows a step."""
    rng = np.random.default_rng(2)
    truth = np.where(np.indices(shape).sum(axis=0) < sum(shape) / 2, 0.25, 0.7) + rng.normal(0, 0.05, shape)
    error = np.linspace(0, 1, samples)[:, None, None] - truth
    return (error**2 + 0.1 * np.sin(9 * error) ** 2).astype(np.float32)


def lift(xp, shape, isotropic, **options):
    weight = np.random.default_rng(3).uniform(0.05, 0.2, shape if isotropic else (2, *shape))
    cost = IntervalQuadratics.from_samples(xp.asarray(wavy_volume(shape)), (0, 1))
    return solve_lifted(cost, xp.asarray(weight), isotropic=isotropic, **options)


def everything(xp, device):
    """The images of all jobs. With widths of 15 and 31, a row has but one spare column."""
    lifted = [lift(xp, shape, shape[0] % 2, max_iterations=60).x for shape in [(9, 35), (34, 31), (1, 1)]]
    return [*lifted, *(run(name, device).depth for name in RECONSTRUCTIONS)]


# With hinges and lifted along the axes; with hinges and isotropic; with a corner; without hinges.
PENALTIES = {
    "quadratic": ConvexPenalty(lambda t: 3 * t * t, lambda t: 6 * t),
    "power": ConvexPenalty(lambda t: t**1.2, lambda t: 1.2 * t**0.2),
    "elastic": ConvexPenalty(lambda t: t + t * t, lambda t: 1 + 2 * t),
    "charbonnier": ConvexPenalty(lambda t: np.sqrt(t * t + 1e-4), lambda t: t / np.sqrt(t * t + 1e-4)),
}
JOBS = [((9, 35), True, True), ((34, 31), False, False), ((1, 1), True, False)]


def lift_all(xp):
    return [
        lift(
            xp, shape, isotropic, penalty=penalty, narrow_band=narrow, max_iterations=20, coarse_iterations=5
        )
        for penalty in PENALTIES.values()
        for shape, isotropic, narrow in JOBS
    ]


def all_kernels():
    root = Path(tofrecon.__file__).parents[1]
    paths = (
        path
        for path in root.glob("tofrecon/**/*.py")
        if re.search(r"^@\w*kernel", path.read_text("utf-8"), re.M)
    )
    modules = (import_module(".".join(path.relative_to(root).with_suffix("").parts)) for path in paths)
    return {each for module in modules for each in vars(module).values() if isinstance(each, Kernel)}


CONVEX_KERNELS = {each for each in all_kernels() if each.function.__module__.endswith("_convex_kernels")}
