"""The usual baseline against multipath, which shifts the highest frequency least."""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from tofrecon.model import Capture, Downsampling, Result, Status
from tofrecon.reconstruction import wrapped_depths

HIGHEST_FREQUENCY = "highest-frequency"

_WIDTHS_PX = 0.5, 0.7, 1.0, 1.5, 2.0, 3.0
_EDGE_MEDIANS = 4
_OF_THE_SAMPLES = Status.SATURATED | Status.LOW_SIGNAL | Status.MISSING | Status.OUT_OF_RANGE


def highest_frequency(capture: Capture, closed_form: Result, smoothness: float) -> Result:
    """The highest frequency's depth after a Gaussian blur, unwrapped with all blurred frequencies.

    The range, the resolution and the valid pixels are those of `closed_form`. It rates none of its pixels.
    """
    sensor, top = capture.sensor, int(capture.sensor.frequencies_hz.argmax())
    wavenumbers = sensor.wavenumbers.astype(np.float32)[:, None, None]
    lengths = np.abs(sensor.phasors(capture.usable_samples()))
    # Offsets may differ from pixel to pixel, so they go before the blur.
    phasors = np.nan_to_num(lengths * np.exp(1j * wavenumbers * wrapped_depths(capture)))
    width = smoothness * _best_width(phasors[top])
    phasors = gaussian_filter(phasors, (0, width, width))

    (near, far), wrap = closed_form.parameters["depth_range_m"], float(sensor.wrap_lengths_m[top])
    wrapped = np.angle(phasors[top]) / wavenumbers[top] % wrap
    depth, best = np.zeros_like(wrapped), np.full_like(wrapped, -np.inf)
    total = np.abs(phasors).sum(axis=0) + 1e-30
    for turn in range(math.floor(near / wrap) - 1, math.ceil(far / wrap) + 1):
        unwrapped = wrapped + turn * wrap
        guess = unwrapped.clip(near, far)
        agreement = (phasors * np.exp(-1j * wavenumbers * guess)).real.sum(axis=0) / total
        # On a tie, the nearer wrap stays.
        better = (agreement > best + 1e-5) & (np.abs(guess - unwrapped) <= wrap / 2)
        best[better], depth[better] = agreement[better], guess[better]

    enlarge = Downsampling(closed_form.parameters["upsample"]).enlarge
    invalid = np.isnan(closed_form.depth) | np.isnan(enlarge(np.where(phasors[top] == 0, np.nan, 0)))
    unrated = np.full(invalid.shape, np.nan)
    return replace(
        closed_form,
        depth=np.where(invalid, np.nan, enlarge(depth)),
        confidence=unrated,
        uncertainty_m=unrated,
        uncertainty_parts=None,
        status=closed_form.status & _OF_THE_SAMPLES.value,
        method=HIGHEST_FREQUENCY,
        parameters={**closed_form.parameters, "smoothness": smoothness, "gaussian_px": width},
    )


def _best_width(phasors: np.ndarray) -> float:
    """The blur's width under which the other pixels best predict each pixel's phase (leave-one-out)."""
    lit = phasors != 0
    if not lit.any():
        return _WIDTHS_PX[0]
    errors = np.array([np.abs(np.angle(_others(phasors, w) * phasors.conj()))[lit] for w in _WIDTHS_PX])
    # No blur predicts an edge, and the edges would outvote the surfaces.
    errors = np.minimum(errors, _EDGE_MEDIANS * np.median(errors, axis=1).min())
    width = _WIDTHS_PX[errors.mean(axis=1).argmin()]
    # The Gaussian that spreads as far as this one does without its centre.
    return width / math.sqrt(1 - gaussian_filter(np.ones((1, 1)), width, mode="constant").item())


def _others(phasors: np.ndarray, width: float) -> np.ndarray:
    """The blurred phasors without each pixel's own contribution, which a mirrored border enlarges."""
    down, across = (gaussian_filter(np.eye(side), (width, 0)).diagonal() for side in phasors.shape)
    return gaussian_filter(phasors, width) - np.outer(down, across).astype(np.float32) * phasors
