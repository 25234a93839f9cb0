"""Finding what holds no signal in a raw frame: a dark background, or a dead modulation frequency.

Both are kept out of the frame's statistics, such as its typical noise. Which pixels get no depth is decided
later, in `quality/presence.py`.
"""

from dataclasses import replace

import numpy as np

from tofrecon.model import Capture, Sensor
from tofrecon.model._filters import box_mean, masked_mean, sampled_pixels
from tofrecon.model._phasors import squared

# Powers are over that of the noise, so that noise alone has 1. A mean over 5×5 pixels is dark below the
# first, and lit above the second.
_DARK, _LIT = 1.5, 4.0
# A frequency is dead if its mean over the frame is below the first, while another's is above the second.
_DEAD, _ALIVE = 1.15, 3.0
# With a larger share of dark pixels, a median over the frame no longer describes the scene.
_MOST_DARK = 1 / 3
# The pixels that a median needs, and that tell a mean power of 1 from `_DEAD` by three standard errors.
_FEWEST_LIT, _FEWEST_TO_JUDGE = 25, 400
# A sample of so many pixels clears a well-lit frame, which spares the full test.
_SAMPLED_PIXELS = 1000


def lit_pixels(power: np.ndarray) -> np.ndarray | None:
    """Find the lit pixels by their power over the noise's; None unless much, but not all, is dark."""
    # A window's mean is only that low where a third of its pixels are about as low.
    some = sampled_pixels(power, _SAMPLED_PIXELS)
    if np.count_nonzero(some < 1.5 * _DARK) < _MOST_DARK / 3 * np.count_nonzero(some >= 0):
        return None
    pooled, present = masked_mean(power, 2), ~np.isnan(power)
    if np.count_nonzero(present & (pooled < _DARK)) <= _MOST_DARK * np.count_nonzero(present):
        return None
    # This takes off the rim that pooling added.
    lit = present & (box_mean((pooled > _LIT).astype(np.float32), 2) > 0.99)
    return lit if np.count_nonzero(lit) >= _FEWEST_LIT else None


def live_frequencies(phasors: np.ndarray, variance: np.ndarray, spread: float) -> np.ndarray:
    """Tell which frequencies hold a signal, from phasors (F, H, W) with `spread` times this variance."""
    bright = squared(sampled_pixels(phasors, _SAMPLED_PIXELS)) > 8 * _LIT * spread * sampled_pixels(
        variance, _SAMPLED_PIXELS
    )
    if 2 * bright.sum(axis=1).min() > bright.shape[1]:
        return np.ones(len(phasors), bool)
    power = squared(phasors) / (2 * spread * variance)
    counts = np.array([np.count_nonzero(~np.isnan(image)) for image in power])
    means = np.fmax(np.minimum(power, 4 * _LIT), 0).sum(axis=(1, 2)) / np.maximum(counts, 1)
    noise_alone = (means < _DEAD) & (counts >= _FEWEST_TO_JUDGE) & (means.max() > _ALIVE)
    return (means > 0) & ~noise_alone


def with_frequencies(capture: Capture, live: np.ndarray) -> Capture:
    """Reduce a capture and its sensor to the `live` frequencies."""
    old = capture.sensor
    waveforms = [old.waveforms[index] for index in np.flatnonzero(live)]
    sensor = Sensor(old.frequencies_hz[live], old.phase_steps_rad, waveforms, old.phase_offset_rad[live])
    amplitude = None if capture.amplitude is None else capture.amplitude[live]
    return replace(capture, samples=capture.samples[live], sensor=sensor, amplitude=amplitude)
