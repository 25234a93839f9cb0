"""The checks before a sweep's fit: which frames and pixels carry a signal, and the sign of the steps."""

import warnings
from dataclasses import replace

import numpy as np

from tofrecon.calibration._curve import phase_errors
from tofrecon.calibration._sweep import Sweep
from tofrecon.calibration._weights import directions
from tofrecon.errors import DataWarning, InputError

# The pixels × frames from which a waveform is fitted, and the fewest pairs of pixels. It has a few dozen
# unknowns, so this sample leaves it far more exact than the offsets.
_OBSERVATIONS, _FEWEST_PAIRS = 120_000, 200
# Pixels below this share of the bright ones' amplitude probably miss the target.
_DIMMEST_SHARE = 0.2
# The coherence is 1 for a cosine, over 0.95 for the worst real waveforms, and about 1 / √T for T frames with
# unrelated distances.
_LEAST_COHERENCE = 0.75


def choose_pixels(sweep: Sweep) -> np.ndarray:
    """A repeatable sample of well-lit pixels. Entries 2i and 2i + 1 are neighbours."""
    wanted = max(_OBSERVATIONS // (2 * len(sweep.frames)), _FEWEST_PAIRS)
    firsts = 2 * np.random.default_rng(0).permutation(max(sweep.pixel_count // 2, 1))[: 8 * wanted]
    pairs = np.minimum(np.stack([firsts, firsts + 1], axis=1), sweep.pixel_count - 1)
    sensor = sweep.capture.sensor
    lit = np.ones(len(pairs), bool)
    for frequency in range(len(sensor.frequencies_hz)):
        amplitudes = np.abs(phase_errors(sweep.observe(frequency, pairs.ravel()), sensor))
        signal = np.minimum(amplitudes, np.percentile(amplitudes, 90, axis=1, keepdims=True)).sum(axis=0)
        bright = np.percentile(signal[signal > 0], 90) if signal.any() else np.inf
        lit &= (signal.reshape(-1, 2) > _DIMMEST_SHARE * bright).all(axis=1)
    if not lit.any():
        raise InputError(
            "the sweep has no usable pixels: its samples are constant, saturated or NaN, or its distances "
            "are NaN; check the exposure and the import"
        )
    return pairs[lit][:wanted].ravel()


def blank_frames(sweep: Sweep, pixels: np.ndarray) -> np.ndarray:
    """(T,): the frames in which some frequency has nothing to show."""
    count = len(sweep.capture.sensor.frequencies_hz)
    return np.any([~sweep.observe(i, pixels).valid.any(axis=1) for i in range(count)], axis=0)


def step_sign(sweep: Sweep, pixels: np.ndarray) -> int:
    """The sign of the steps under which the phase follows the distance."""
    stated = sweep.capture.sensor
    sensors = [replace(stated, phase_steps_rad=sign * stated.phase_steps_rad) for sign in (1, -1)]
    observations = [sweep.observe(i, pixels) for i in range(len(stated.frequencies_hz))]
    coherence = np.array([[_coherence(phase_errors(o, sensor)) for o in observations] for sensor in sensors])
    best = int(np.argmax(coherence.sum(axis=1)))
    if coherence[best].min() < _LEAST_COHERENCE:
        frequency = stated.frequencies_hz[np.argmin(coherence[best])]
        raise InputError(
            f"at {frequency / 1e6:g} MHz the phase does not follow the stated distances; check their order "
            "and unit, the frequencies and their order, the encoding, and the order of the phase steps"
        )
    if best:
        warnings.warn(
            "the phase steps run opposite to their stated sign, which the calibration corrects; distances "
            "in reverse order or delays of the wrong sign look the same, so check it at a known distance",
            DataWarning,
            stacklevel=3,
        )
    return (1, -1)[best]


def _coherence(errors: np.ndarray) -> float:
    """How well the frames agree on the phase error, whatever each pixel's own offset."""
    frames = np.linalg.svd(directions(errors), full_matrices=False)[0][:, 0]
    return float(np.abs(frames.sum()) / np.abs(frames).sum())
