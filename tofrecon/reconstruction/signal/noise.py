"""Estimating a capture's noise from the capture alone: the least that any of its `witnesses` shows."""

import math
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from tofrecon.model import NoiseModel
from tofrecon.reconstruction.signal import witnesses
from tofrecon.reconstruction.signal.witnesses import Sites

_SITES_PER_BIN = 250
_FEWEST_BINS, _MAX_BINS = 4, 8
# Normal deviates within so many standard deviations have this mean square.
_CUT, _KEPT_VARIANCE = 2.5, 0.911
_WIDE_CUT, _WIDE_KEPT_VARIANCE = 3.3, 0.989
# At least this share of a witness's values, and this many, must be noise alone.
_LEAST_SHARE, _FEWEST = 0.1, 8
# Witnesses whose variances are within this factor, beside chance, see the same noise.
_SAME = 1.2
# Below this share of the amplitude, a witness shows only rounding: its samples were computed from each other.
_ROUNDING = 1e-4
_ONE_LENGTH = 1e-2


class _Reading(NamedTuple):
    """A variance, and how many of a witness's values agree with it."""

    variance: float
    support: int


def estimate_noise(
    sites: Sites,
    inflation: np.ndarray,
    quantum: float,
    lit: np.ndarray | None,
    other: np.ndarray | None = None,
) -> NoiseModel | None:
    """Variance against level, in the unit of the sites, which is a typical amplitude; None without noise.

    Args:
        inflation: (H, W), above 1 where samples were repaired.
        quantum: the step between the samples' values, or 0.
        lit: (H, W), pixels to judge apart from the others. Without a slope, theirs is the variance.
        other: another frame's samples.
    """
    rounding, inflation, levels = quantum**2 / 12, sites.at(inflation), sites.at(sites.level)
    # A constant pixel is dead, masked or clipped, and knows nothing of the noise.
    weights = np.where(sites.triples[0].any(axis=0), 1 / inflation, np.nan)
    angles, lengths = (deviates**2 * weights for deviates in witnesses.flat_regions(sites))
    direct = [witnesses.spare_steps(sites) ** 2 * np.where(inflation > 1, np.nan, weights)]
    if other is not None:
        direct.append(witnesses.other_frame(sites, other) ** 2 * weights)
    computed = _ROUNDING**2 + (1e-6 * float(np.abs(levels).max())) ** 2 + 3 * rounding
    readings = [_read(squares[:, :: len(levels) // 500 | 1], rounding) for squares in direct]
    # Samples are computed from a phasor at three or four steps only, and frames are repeated.
    genuine = [r.variance > computed for r in readings]
    genuine[0] |= len(sites.sensor.phase_steps_rad) > 4 and readings[0].support > 0
    direct = list(compress(direct, genuine))

    def variance_at(members: np.ndarray) -> _Reading:
        return _least([_read(squares.take(members, axis=1), rounding) for squares in (angles, *direct)])

    bright = np.ones(len(levels), bool) if lit is None else sites.at(lit)
    # A bin that mixed lit and dark pixels would pair one's level with the other's variance.
    bins = [part for group in (bright, ~bright) if group.any() for part in _bins(levels, group)]
    in_bins = [(levels[part[len(part) // 2]], *variance_at(part)) for part in bins]
    line = _fit_line(in_bins)
    if line and direct:
        return line
    overall = variance_at(np.flatnonzero(bright)).variance
    if not direct and overall > computed:
        bound = _bound(sites, weights, rounding) if len(sites.phasors) > 1 else math.inf
        if bound == math.inf and readings[0].support and np.abs(levels).max() > _ROUNDING:
            bound = _bound_if_ideal(angles, lengths, rounding, sites.spread)
        # Phases that come without an amplitude all get one length, whatever their noise.
        length = np.abs(sites.triples[0])
        if np.ptp(length[length > 0]) > _ONE_LENGTH:
            bound = min(bound, _read(lengths[:, bright], rounding).variance or math.inf)
        if bound < overall / 2:
            return NoiseModel(bound) if bound > 0 else None
    return (line or NoiseModel(overall)) if overall > 0 else None


def quantum_of(samples: np.ndarray) -> float:
    """The step between the values of digitized samples; 0 if they show none."""
    values = np.unique(samples.ravel()[:: samples.size // 2000 | 1])
    gaps = np.diff(values[np.isfinite(values)].astype(float))
    if len(gaps) < 5:
        return float(samples.dtype.kind in "iu")
    steps = gaps / gaps.min()
    regular = np.abs(steps - np.rint(steps)).max() < 0.05 and np.mean(steps < 1.5) > 0.1
    return float(gaps.min()) if regular else float(samples.dtype.kind in "iu")


def _read(squares: np.ndarray, rounding: float) -> _Reading:
    """The variance of the narrowest normal distribution among these squares, however many others there are.

    It takes them in from the smallest up, until the next is too large to belong.
    """
    squares = np.sort(squares, axis=None)
    squares = squares[: np.searchsorted(squares, np.inf)]
    if not squares.size:
        return _Reading(0.0, 0)
    counts = np.arange(1, squares.size + 1, dtype=np.float32)
    sums = np.cumsum(squares)
    means = np.maximum(sums / (_KEPT_VARIANCE * counts), rounding)
    # The mean of a few is uncertain, so the next may be larger.
    ends = np.append(squares[1:] > _CUT**2 * means[:-1] * (1 + 16 / counts[:-1]), True)
    first = min(max(_FEWEST, int(_LEAST_SHARE * squares.size)), squares.size) - 1
    last = first + int(ends[first:].argmax())
    # Now that the scale is known, a wider cut gives it more precisely.
    count = max(int(np.searchsorted(squares, _WIDE_CUT**2 * means[last])), last + 1)
    return _Reading(max(float(sums[count - 1]) / (_WIDE_KEPT_VARIANCE * count), rounding), count)


def _least(readings: list[_Reading]) -> _Reading:
    """The mean of the readings that are no larger than chance explains."""
    readings = [r for r in readings if r.support]
    if not readings:
        return _Reading(0.0, 0)
    ceiling = min(r.variance * (_SAME + 4 / math.sqrt(r.support)) for r in readings)
    agreeing = [r for r in readings if r.variance <= ceiling]
    count = sum(r.support for r in agreeing)
    return _Reading(sum(r.variance * r.support for r in agreeing) / count, count)


def _bound(sites: Sites, weights: np.ndarray, rounding: float) -> float:
    """The variance that the frequencies' agreement allows in the brightest pixels; inf if they are weak."""
    power = np.nan_to_num((np.abs(sites.triples[:2]) ** 2).sum(axis=1).min(axis=0))
    chosen = np.argsort(-power)[: max(len(power) // 4, 4 * _FEWEST)]
    chosen = chosen[:: len(chosen) // 400 + 1]
    sites, bound = replace(sites, centres=sites.centres[chosen], strides=sites.strides[chosen]), math.inf
    # Some sensors store one amplitude for all frequencies, whose lengths then agree whatever the noise.
    for witness, least in (witnesses.agreeing_phases, -1), (witnesses.agreeing_lengths, 1e-5 + 3 * rounding):
        deviates, limits = witness(sites)
        for squares, limit in zip(deviates**2 * weights[chosen], limits, strict=True):
            reading = _read(squares, rounding)
            if reading.support >= _FEWEST and least < reading.variance < np.median(limit):
                bound = min(bound, reading.variance)
    return bound


def _bound_if_ideal(angles: np.ndarray, lengths: np.ndarray, rounding: float, spread: float) -> float:
    """Exact samples over a background were simulated without noise, or computed from a noisy phasor.

    Noise would be the same in angle and length, or faint, the same everywhere and not far below the texture.
    """
    angle, length = _read(angles, rounding), _read(lengths, rounding)
    ratio = length.variance / (angle.variance + 1e-30)
    faint = angle.support > 0.8 * np.count_nonzero(np.isfinite(angles)) and spread * angle.variance < 0.15**2
    return math.inf if angle.support >= 100 and 1 / 1.3 < ratio < (10 if faint else 1.3) else 0.0


def _bins(levels: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    """The members' indices, in bins of similar level. Dark ones, whose noise matters most, are narrower."""
    order = np.flatnonzero(members)[np.argsort(levels[members])]
    count = min(max(len(order) // _SITES_PER_BIN, 1), _MAX_BINS)
    return np.split(order, (len(order) * (np.arange(1, count) / count) ** 1.5).astype(int))


def _fit_line(bins: list[tuple[float, float, int]]) -> NoiseModel | None:
    """Through each bin's level, variance and support; None unless it plainly rises."""
    levels, variances, counts = np.array(bins, float).T
    if np.count_nonzero(counts * variances) < _FEWEST_BINS:
        return None
    overall = variances[variances > 0].mean()
    # A variance from n values has a relative variance of about 2.5 / n.
    weights = counts / 2.5 / np.maximum(variances, 0.03 * overall) ** 2
    mean_level, mean_variance = (np.average(values, weights=weights) for values in (levels, variances))
    scatter = weights @ (levels - mean_level) ** 2
    explained = weights @ ((levels - mean_level) * (variances - mean_variance))
    if explained <= 4 * np.sqrt(scatter):
        return None
    gain = explained / scatter
    return NoiseModel(float(mean_variance - gain * mean_level), float(gain))
