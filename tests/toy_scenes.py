"""Small scenes, and a camera for them that shares no code with the product."""

import numpy as np

from tofrecon import Capture, Sensor
from tofrecon.model import Sampled

LIGHT_SPEED = 299_792_458.0


def room(height=48, width=70):
    """A slanted wall with a box and a disc in front; their edges cut through blocks of any size."""
    row, column = np.indices((height, width)) / np.array([height, width])[:, None, None]
    depth = 3.0 + 0.5 * column - 0.2 * row
    depth[(abs(row - 0.48) < 0.27) & (abs(column - 0.27) < 0.14)] = 1.4
    disc = np.hypot(row - 0.5, (column - 0.7) * width / height) < 0.23
    depth[disc] = (2.1 + 0.3 * row)[disc]
    return depth


def lopsided(phase):
    return np.cos(phase) + 0.08 * np.cos(3 * phase + 0.7) + 0.05 * np.sin(2 * phase)


def blocks(image, factor):
    *lead, height, width = image.shape
    return image.reshape(*lead, height // factor, factor, width // factor, factor).mean(axis=(-3, -1))


def light(depth, mhz=(90, 120), steps=4, waveform=np.cos, offsets=0.0):
    """Unit-amplitude samples (F, N, H, W)."""
    steps = 2 * np.pi * np.arange(steps) / steps if np.isscalar(steps) else np.asarray(steps)
    phase = 4e6 * np.pi * np.array(mhz)[:, None, None] * depth / LIGHT_SPEED + offsets
    return waveform(phase[:, None] + steps[:, None, None])


def capture_of(depth, factor=1, noise=0.05, amplitude=0.5, *, known=False, offsets=None, **sensor):
    """`noise` is that of a difference measurement; `offsets` are (F, H, W) at sensor resolution."""
    fine = 0.0 if offsets is None else offsets.repeat(factor, axis=1).repeat(factor, axis=2)
    clean = blocks(amplitude * light(depth, offsets=fine, **sensor), factor) + 1
    samples = np.random.default_rng(7).normal(clean, noise / np.sqrt(2))
    table = sensor.get("waveform", np.cos)(2 * np.pi * np.arange(256) / 256)
    frequencies = 1e6 * np.array(sensor.get("mhz", (90, 120)))
    return Capture(
        samples,
        Sensor(frequencies, sensor.get("steps", 4), Sampled(table), offsets),
        amplitude=np.full(len(frequencies), amplitude) if known else None,
        depth_range_m=(0.5, 5.0),
        upsample=factor,
    )


def mean_error(result, truth):
    return np.abs(result.depth - truth).mean()
