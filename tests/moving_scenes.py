"""Moving scenes from formulas, independent of `tofrecon.simulation`."""

import numpy as np

from tofrecon import Capture, Sensor

SHAPE, FINE = (48, 64), 4


def view(time, pan=(0, 0), hand=(0, 0), roll=0.0, approach=0.0):
    """Distance and albedo on the fine grid, `time` exposures on: a patterned wall, a shelf and a disc."""
    y, x = (np.indices((FINE * SHAPE[0], FINE * SHAPE[1])) + 0.5) / FINE
    u, v = x - pan[0] * time + roll * time * (y - 24), y - pan[1] * time - roll * time * (x - 32)
    shelf = (u + 0.3 * v) % 40 < 11
    distance = np.where(shelf, 2.0, 2.8 - 0.004 * u) - approach * time
    albedo = 0.6 + 0.25 * np.sin(u / 1.5 + np.sin(v / 4)) * np.cos(v / 1.9)
    if hand is None:
        return distance, albedo
    disc = np.hypot(x - 34 - hand[0] * time, y - 23 - hand[1] * time) < 11
    return np.where(disc, 1.1, distance), np.where(disc, 0.6, albedo)


def film(mhz=(80, 60), steps=4, frames=None, order=None, noise=4.0, offset=0.0, seed=0, **movement):
    """A capture with ground truth, NaN where a pixel holds two surfaces. The last frame is at time 0."""
    count, rng = len(mhz) * steps, np.random.default_rng(seed)
    samples, truths = np.empty((frames or 1, len(mhz), steps, *SHAPE)), []

    def blocks(image):
        return image.reshape(SHAPE[0], FINE, SHAPE[1], FINE)

    for frame in range(frames or 1):
        middle = 2 * count * (frame + 1 - (frames or 1))
        for index, (frequency, step) in enumerate(np.ndindex(len(mhz), steps)):
            distance, albedo = view(middle + (order[index] if order else index) - (count - 1) / 2, **movement)
            phase = 4e6 * np.pi * mhz[frequency] * blocks(distance) / 299_792_458 + 2 * np.pi * step / steps
            wave = np.cos(phase + np.broadcast_to(offset, SHAPE)[:, None, :, None])
            light = blocks(albedo) * (300 + 2000 * (1 + wave) / blocks(distance) ** 2)
            samples[frame, frequency, step] = rng.normal(light.mean(axis=(1, 3)), noise)
        truth = blocks(view(middle, **movement)[0])
        truths.append(np.where(np.ptp(truth, axis=(1, 3)) < 0.1, truth.mean(axis=(1, 3)), np.nan))
    offsets = np.broadcast_to(offset, (len(mhz), *SHAPE)) if np.ndim(offset) else None
    return Capture(
        samples if frames else samples[0],
        Sensor(1e6 * np.array(mhz), steps, None, offsets),
        depth_range_m=(0.5, 4.0),
        ground_truth_m=np.array(truths) if frames else truths[0],
    )


def error_m(depth, truth):
    """The mean absolute error, in which a pixel without depth counts as 1 m."""
    return float(np.nan_to_num(np.abs(depth - truth), nan=1)[np.isfinite(truth)].mean())
