"""Seeded draws of scenes, sensors and noise on which smoothing can do harm."""

from dataclasses import dataclass

import numpy as np
from toy_scenes import light, lopsided

from tofrecon import Capture, Sensor
from tofrecon.model import Sampled

KINDS = ("mesh", "foliage", "poles", "steps", "void", "rough", "box")
FREQUENCIES_MHZ = ((20,), (30,), (90, 120), (40, 70), (80, 60), (80, 100), (16, 80, 120), (20, 50, 60))
# A sample's noise, as a share of the median amplitude.
NOISE = (0, 0.001, 0.005, 0.02, 0.05, 0.15, 0.4, 1.0)


@dataclass(frozen=True)
class Draw:
    """`truth` is NaN where there is no surface."""

    name: str
    capture: Capture
    truth: np.ndarray
    variance: float


def scene(kind, shape, rng):
    """Something of this kind before a slanted wall, between 0.6 and 4.6 m."""
    row, column = np.indices(shape)
    wall = rng.uniform(2.6, 3.9) + rng.uniform(-0.4, 0.4) * column / shape[1]
    wall += rng.uniform(-0.3, 0.3) * row / shape[0]
    front = rng.uniform(0.9, 2.0)
    if kind == "mesh":
        wire, gap = rng.integers(1, 3), rng.integers(2, 11)
        return np.where((row % (wire + gap) < wire) | (column % (wire + gap) < wire), front, wall)
    if kind == "foliage":
        size = rng.integers(1, 5)
        leaves = rng.random((2, *shape))[:, row // size, column // size]
        return np.where(
            leaves[0] < rng.uniform(0.2, 0.9), front + rng.uniform(0, 1) * (leaves[1] - 0.3), wall
        )
    if kind == "poles":
        across = np.rint(column + rng.choice([0, 0.3, 1]) * row).astype(int)
        poles = rng.random((2, across.max() + 1))[:, across]
        return np.where(poles[0] < rng.uniform(0.05, 0.4), front + 0.5 * poles[1], wall)
    if kind == "steps":
        tread = (row if rng.random() < 0.5 else row + column) // rng.integers(1, 9)
        return front + min(rng.uniform(0.02, 0.3), 2.5 / max(tread.max(), 1)) * tread
    if kind == "rough":
        return wall + 10 ** rng.uniform(-2.5, -1) * rng.standard_normal(shape).clip(-3, 3)
    inside = (abs(row / shape[0] - 0.5) < rng.uniform(0.15, 0.4)) & (abs(column / shape[1] - 0.4) < 0.25)
    return np.where(inside, front, np.nan if kind == "void" else wall)


def expose(truth, amplitude, noise, rng, mhz=(90, 120), steps=4, waveform=np.cos, level=2000.0):
    """A capture that states its sensor and nothing else."""
    clean = level + np.where(np.isnan(truth), 0, amplitude) * light(
        np.nan_to_num(truth), mhz, steps, waveform
    )
    table = Sampled(waveform(2 * np.pi * np.arange(256) / 256))
    return Capture(rng.normal(clean, noise), Sensor(1e6 * np.array(mhz), steps, table))


def draw(seed):
    rng = np.random.default_rng(seed)
    kind, shape = KINDS[seed % len(KINDS)], tuple(int(8 * 8 ** rng.random() ** 1.3) for _ in range(2))
    mhz, steps = FREQUENCIES_MHZ[rng.integers(len(FREQUENCIES_MHZ))], int(rng.choice([3, 4, 4, 4, 5, 8]))
    truth, noise = scene(kind, shape, rng), rng.choice(NOISE)
    amplitude = rng.uniform(1 - rng.choice([0, 0.2, 0.7]), 1, shape) / truth ** rng.choice([0, 2, 2])
    amplitude *= 300 / np.nanmedian(amplitude)
    waveform = lopsided if rng.random() < 0.25 else np.cos
    level = 2000 + rng.choice([0, 1]) * np.nan_to_num(amplitude)
    capture = expose(truth, amplitude, 300 * noise, rng, mhz, steps, waveform, level)
    name = f"{seed}: {kind} {shape}, {mhz} MHz, {steps} steps, {waveform.__name__}, noise {noise}"
    return Draw(name, capture, truth, (300 * noise) ** 2)


def mean_errors(truth, *results):
    """Of each result, where the last has a depth and there is a surface. A missing depth counts as 1 m."""
    judged = np.isfinite(truth + results[-1].depth)
    return [
        np.nan_to_num(np.abs(r.depth - truth)[judged], nan=1).sum() / max(judged.sum(), 1) for r in results
    ]
