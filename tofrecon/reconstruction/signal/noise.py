"""Estimating a capture's noise from the capture alone."""

import numpy as np

from tofrecon.model import NoiseModel, Sensor

_MAX_PIXELS = 20_000
_PIXELS_PER_BIN = 400
_FEWEST_BINS, _MAX_BINS = 4, 12
# Next neighbours of real sensors share noise, which would hide it.
_REACH = 2


def estimate_noise(
    sensor: Sensor, phasors: np.ndarray, level: np.ndarray, scale: float, lit: np.ndarray | None
) -> NoiseModel | None:
    """Fit variance against level to the phase jitter between nearby pixels; None if there is none to see.

    Texture changes a phasor's length and not its angle, so only the angle is used. Shape turns the angles
    of all frequencies in proportion, so with several frequencies that part is projected out.

    Args:
        phasors: (F, H, W), NaN where unusable.
        level: (H, W), the mean sample.
        scale: a sample's variance over that of a phasor's real or imaginary part.
        lit: (H, W), pixels to sample apart from the others. Without a slope, theirs is the variance.
    """
    stencil = _stencil(level.shape, lit)

    def sampled(images: np.ndarray) -> np.ndarray:
        return np.stack([images.reshape(*images.shape[:-2], -1).take(at, axis=-1) for at in stencil])

    around = sampled(phasors)
    if sensor.phase_offset_rad.ndim == 3:
        around = around * np.exp(-1j * sampled(sensor.phase_offset_rad))
    total = around.sum(axis=0)
    length = np.abs(total)
    with np.errstate(invalid="ignore", divide="ignore"):
        # The sum and the contrast of the five pixels have independent noise.
        jitter = ((5 * around[0] - total) * total.conj()).imag / (length * np.sqrt(20 / scale))
        if len(phasors) > 1:
            shape = length * sensor.wavenumbers[:, None]
            jitter = jitter - shape * (shape * jitter).sum(axis=0) / (shape**2).sum(axis=0)
    freedom = max(len(phasors) - 1, 1)
    # Wilson and Hilferty's median of χ² turns a median of these squares into a variance.
    squares = (jitter**2).sum(axis=0) / (freedom * (1 - 2 / (9 * freedom)) ** 3)
    levels = sampled(level).mean(axis=0)
    usable = np.isfinite(squares) & np.isfinite(levels)
    levels, squares = levels[usable], squares[usable]
    # The medians of a bin that mixed lit and dark pixels would pair one's level with the other's variance.
    bright = np.ones(len(levels), bool) if lit is None else sampled(lit)[0, usable]
    overall = float(np.median(squares[bright])) if bright.any() else 0.0
    bins = [part for group in (bright, ~bright) if group.any() for part in _bins(levels, group)]
    return (_fit_line(levels, squares, bins) or NoiseModel(overall)) if overall > 0 else None


def _stencil(shape: tuple[int, ...], lit: np.ndarray | None) -> np.ndarray:
    """The flat indices (5, pixels) of a subsample of pixels and their four neighbours."""
    height, width = shape
    stride = max(1, round(np.sqrt(height * width / _MAX_PIXELS))) if lit is None else 1
    # A line sensor has all four neighbours along its one long axis.
    reach_y, reach_x = (_REACH * (side > 2 * _REACH) for side in (height, width))
    shifts = [(0, 0), (reach_y, 0), (-reach_y, 0), (0, reach_x), (0, -reach_x)]
    if not (reach_y and reach_x):
        shifts = [(step * reach_y // _REACH, step * reach_x // _REACH) for step in (0, 1, -1, 2, -2)]
    rows, columns = np.arange(reach_y, height - reach_y, stride), np.arange(reach_x, width - reach_x, stride)
    centres = (width * rows[:, None] + columns).ravel()
    if lit is not None:
        bright, dark = centres[lit.ravel()[centres]], centres[~lit.ravel()[centres]]
        centres = np.concatenate([part[:: 2 * len(part) // _MAX_PIXELS + 1] for part in (bright, dark)])
    return centres + np.array([dy * width + dx for dy, dx in shifts])[:, None]


def _bins(levels: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    """The members' indices, in bins of similar level."""
    order = np.flatnonzero(members)[np.argsort(levels[members])]
    return np.array_split(order, np.clip(len(order) // _PIXELS_PER_BIN, 1, _MAX_BINS))


def _fit_line(levels: np.ndarray, squares: np.ndarray, bins: list[np.ndarray]) -> NoiseModel | None:
    """None unless the variance plainly grows with the level."""
    overall = float(np.median(squares))
    if len(bins) < _FEWEST_BINS or not overall > 0:
        return None
    centres, variances = (
        np.array([np.median(values[i]) for i in bins], float) for values in (levels, squares)
    )
    # Each bin's variance is known to the same relative precision.
    weights = 1 / np.maximum(variances, 0.1 * overall) ** 2
    mean_level, mean_variance = (np.average(values, weights=weights) for values in (centres, variances))
    scatter = weights @ (centres - mean_level) ** 2
    explained = weights @ ((centres - mean_level) * (variances - mean_variance))
    standard_error = np.sqrt(scatter * 5.4 / len(bins[0]))
    if explained <= 4 * standard_error:
        return None
    gain = explained / scatter
    return NoiseModel(float(mean_variance - gain * mean_level), float(gain))
