"""Keeping what holds no light, a dark background or a dead frequency, out of a frame's statistics."""

from dataclasses import replace

import numpy as np

from tofrecon.model import Capture, Sensor
from tofrecon.model._filters import box_mean, glance, masked_mean
from tofrecon.model._phasors import squared

# Bounds on a phasor's power over that of its noise: in 5×5 pixels, and at one frequency in the whole frame.
_DARK, _LIT = 1.5, 4.0
_DEAD, _ALIVE = 1.15, 3.0
# With a larger share of dark pixels, a median over the frame no longer describes the scene.
_MOST_DARK = 1 / 3
_FEWEST_LIT, _FEWEST_TO_JUDGE = 25, 400
_GLANCE = 1000


def lit_pixels(power: np.ndarray) -> np.ndarray | None:
    """From the power over that of the noise; None unless much of the frame is dark and some is not."""
    # A window's mean is only that low where a third of its pixels are about as low.
    some = glance(power, _GLANCE)
    if np.count_nonzero(some < 1.5 * _DARK) < _MOST_DARK / 3 * np.count_nonzero(some >= 0):
        return None
    pooled, present = masked_mean(power, 2), ~np.isnan(power)
    if np.count_nonzero(present & (pooled < _DARK)) <= _MOST_DARK * np.count_nonzero(present):
        return None
    # This takes off the rim that pooling added.
    lit = present & (box_mean((pooled > _LIT).astype(np.float32), 2) > 0.99)
    return lit if np.count_nonzero(lit) >= _FEWEST_LIT else None


def live_frequencies(phasors: np.ndarray, variance: np.ndarray, spread: float) -> np.ndarray:
    """Which hold any signal, from phasors (F, H, W) whose parts have `spread` times this variance."""
    bright = squared(glance(phasors, _GLANCE)) > 8 * _LIT * spread * glance(variance, _GLANCE)
    if 2 * bright.sum(axis=1).min() > bright.shape[1]:
        return np.ones(len(phasors), bool)
    power = squared(phasors) / (2 * spread * variance)
    counts = np.array([np.count_nonzero(~np.isnan(image)) for image in power])
    means = np.fmax(np.minimum(power, 4 * _LIT), 0).sum(axis=(1, 2)) / np.maximum(counts, 1)
    noise_alone = (means < _DEAD) & (counts >= _FEWEST_TO_JUDGE) & (means.max() > _ALIVE)
    return (means > 0) & ~noise_alone


def with_frequencies(capture: Capture, live: np.ndarray) -> Capture:
    old = capture.sensor
    waveforms = [old.waveforms[index] for index in np.flatnonzero(live)]
    sensor = Sensor(old.frequencies_hz[live], old.phase_steps_rad, waveforms, old.phase_offset_rad[live])
    amplitude = None if capture.amplitude is None else capture.amplitude[live]
    return replace(capture, samples=capture.samples[live], sensor=sensor, amplitude=amplitude)
