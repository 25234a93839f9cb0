"""Finding the values by which a camera marks pixels without a depth, where nobody has stated them."""

import numpy as np

_MOST_CODES = 8
# Counts from here on are codes in several cameras, such as Espros's.
_FIRST_STATUS_CODE = 64000
_SAMPLED_ROWS = 64
# A value must fill this many of the sampled pixels before its lack of noise counts.
_FEWEST_PIXELS = 24


def depth_codes(counts: np.ndarray, amplitude: np.ndarray | None = None) -> list[float]:
    """The values of a depth image (H, W) that are codes, and no surface. Missing pixels are NaN.

    The image is in whole counts, or else in millimetres.
    """
    codes = _reserved(counts)
    rows = slice(None, None, -(-len(counts) // _SAMPLED_ROWS))
    sample = np.where(np.isin(counts[rows], codes), np.nan, counts[rows]) if codes else counts[rows]
    return sorted(codes + _noiseless(sample, None if amplitude is None else amplitude[rows]))


def _reserved(counts: np.ndarray) -> list[float]:
    """The codes that stand apart from all other values: just under a power of two, very large, or near 0."""
    codes: list[float] = []
    lowest, top = np.fmin.reduce(counts, axis=None), np.fmax.reduce(counts, axis=None)
    while _is_reserved(top) and lowest < 0.9 * top:
        is_near = (counts > 0.9 * top) & (counts <= top)
        values = np.unique(counts[is_near])
        # A stray pixel may hit a small reserved value by chance.
        is_chance = top < 32000 and is_near.sum() < 4
        if is_chance or len(values) > _MOST_CODES or not all(map(_is_reserved, values)):
            break
        codes += values.tolist()
        top = counts.max(where=counts < values[0], initial=0)
    # Eight bits clip far surfaces, which leaves no gap.
    if top == 255 and np.count_nonzero(counts == 255) > 4 * np.count_nonzero(counts == 254):
        codes.append(float(top))
    if lowest <= _MOST_CODES and top > 300 and not ((counts > _MOST_CODES) & (counts < 100)).any():
        codes += np.unique(counts[counts <= _MOST_CODES]).tolist()[:_MOST_CODES]
    return codes


def _is_reserved(count: float) -> bool:
    if not 1000 < count < _FIRST_STATUS_CODE:
        return bool(count >= _FIRST_STATUS_CODE)
    below = 2 ** np.ceil(np.log2(count)) - round(count)
    return bool(below == 1 or (count > 4000 and 0 < below <= _MOST_CODES))


def _noiseless(counts: np.ndarray, amplitude: np.ndarray | None) -> list[float]:
    """The values that many pixels share exactly, though noise would scatter a real surface over several."""
    is_valid = np.isfinite(counts)
    values, sizes = np.unique(counts[is_valid], return_counts=True)
    if len(values) < 2:
        return []
    step, total = max(np.median(np.diff(values)), 1), np.append(0, np.cumsum(sizes))
    around = np.subtract(*(total[np.searchsorted(values, values + side * step)] for side in (2.5, -2.5)))
    is_spike = (sizes >= _FEWEST_PIXELS) & (sizes > 0.95 * around)
    if amplitude is None:
        # Of all surfaces, only the farthest is known to have no more light than the others.
        is_spike[:-1], light, codes = False, np.ones_like(counts), []
    else:
        light = amplitude
        # Without light there is no depth, and a guess would scatter over the whole range.
        dark, dark_sizes = np.unique(
            counts[is_valid & (light < np.fmax.reduce(light, axis=None) / 1e4)], return_counts=True
        )
        least = 0 if len(dark) <= _MOST_CODES else 0.7 * dark_sizes.sum()
        codes = dark[dark_sizes >= max(_FEWEST_PIXELS, least)].tolist()
    for value in values[is_spike][::-1][:_MOST_CODES]:
        if value not in codes and _expected_noise(counts / step, light, value / step) > 1:
            codes.append(float(value))
    return codes


def _expected_noise(counts: np.ndarray, light: np.ndarray, value: float) -> float:
    """The least noise that the other pixels predict for those with this value.

    It falls with the amplitude, or with its square root where shot noise dominates.
    """
    is_own = counts == value
    curvature, others = np.abs(np.diff(np.where(is_own, np.nan, counts), 2)), light[:, 1:-1]
    is_usable = np.isfinite(curvature) & np.isfinite(others) & (others > 0)
    if is_usable.sum() < 4 * _FEWEST_PIXELS:
        return 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = others[is_usable] / np.median(light[is_own]).clip(min=0)
        scaled = curvature[is_usable] * np.fmin(ratio, np.sqrt(ratio))
    # The median second difference of white noise is 1.65 standard deviations. Rounding alone can make it 1.
    return float(np.quantile(np.where(curvature[is_usable] > 1.5, scaled, 0), 0.5, method="lower") / 1.65)
