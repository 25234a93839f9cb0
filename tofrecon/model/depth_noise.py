"""Estimating a depth image's noise from the image alone: shot noise, fixed pattern, rounding and filtering.

Noise belongs to the camera, and relief to a place. A lens blurs relief, so scatter that is white from pixel
to pixel is noise. Coarser scatter is noise only as far as the smoothest surfaces have it too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tofrecon._compute import Blank, Table, fused, moved, places, sides
from tofrecon.model._filters import between_cells, cell_sums, median_of_nine, sampled_pixels, sampled_together
from tofrecon.model._robust_variance import CELL, narrowest_variance

# The noise law is fitted to a sample of so many pixels. The second count of usable ones is enough, and below
# the third nothing is fitted. The fit takes so many Newton steps.
_SITES, _ENOUGH_SITES, _FEWEST_SITES, _NEWTON_STEPS = 3000, 100, 20, 6
# The floor is usually this share of a typical pixel's variance, give or take the second in its logarithm.
_FLOOR_SHARE, _FLOOR_SPREAD = 0.2, 2.0
# By chance, and for its edges, a cell's variance departs from the law by up to this in the logarithm.
_CHANCE = 0.35
# An earlier frame's law holds while the variance is within this factor of it.
_SAME_LAW = 1.3
# No depth is known better than this, and no camera rounds it more coarsely than the second.
_LEAST_M, _COARSEST_STEP_M = 2e-5, 0.03
# In squared steps: the variance of independent noise that does as much harm as the terraces of rounding.
_TERRACES = 0.8
# The share of an image in which coarse scatter is taken to be noise.
_FLAT_SHARE = 0.6
# Across a hole, depths that differ by this share are of two surfaces.
_LIKE_DEPTHS = 0.08
# Each opposite pair of a pixel's neighbours, as one of the two.
PAIRS = (0, 1), (1, 0), (1, 1), (1, -1)


class Cause(NamedTuple):
    """A predictor of the variance: a positive image (H, W), with a normal prior on its exponent.

    No sensor's noise follows a power below `least_power`, though what a filter leaves of it may.
    """

    image: np.ndarray
    power: float
    spread: float
    least_power: float = -np.inf


class NoiseLaw(NamedTuple):
    """The white variance in m² is floor + exp(log_factor) × the product of the causes to their powers.

    The mean of many pixels has `correlation` times the variance that it would have from that.
    """

    floor: float
    log_factor: float
    powers: tuple[float, ...]
    correlation: float = 1.0


class DepthNoise(NamedTuple):
    """A depth's `variance` (H, W) in m², and the noise law that it follows where the image shows no other.

    Where neighbours share their noise, it is that of independent noise which would do as much harm to their
    mean.
    """

    variance: np.ndarray
    law: NoiseLaw


def estimate_depth_noise(
    depth_m: np.ndarray,
    causes: Sequence[Cause],
    step_m: float = 0.0,
    known: NoiseLaw | None = None,
) -> DepthNoise:
    """Estimate each pixel's variance in a depth image that has NaN in its holes.

    Args:
        step_m: the step to which the depth was rounded.
        known: the law of an earlier frame, which is kept if this one bears it out.
    """
    least, images = max(step_m**2 / 12, _LEAST_M**2), [cause.image for cause in causes]
    for needs_all in True, False:
        residual = white_scatter(depth_m, needs_all)
        sites = np.array(sampled_together(_SITES, residual, *images), float)
        sites = sites[:, np.isfinite(sites).all(axis=0) & (sites[1:] > 0).all(axis=0)]
        if sites.shape[1] >= _ENOUGH_SITES:
            break
    squares, logs = np.maximum(sites[0] ** 2, least / 2), np.log(sites[1:])
    known = known if known and _still_holds(known, squares, logs) else None
    law = known or _fitted_law(squares, logs, causes)
    white = _by_law(residual, max(law.floor, least), np.array([law.log_factor, *law.powers]), *images)
    ratios = Table(_local_ratios(residual, white, least))
    law = known or law._replace(correlation=_correlation(depth_m, white, ratios))
    return DepthNoise(_in_all(white, ratios, law.correlation, max(step_m, _LEAST_M)), law)


def rounding_step(depth_m: np.ndarray) -> float:
    """The step to which the depths were rounded; 0 if their values show none."""
    values = np.unique(sampled_pixels(depth_m, _SITES)).astype(float)
    values = values[np.isfinite(values)]
    gaps = np.diff(values)
    if not len(gaps):
        return 0.0
    # A few distinct values say nothing of their own step, but may be whole millimetres.
    step = float(np.mean(gaps[gaps < 1.5 * gaps.min()])) if len(gaps) >= 5 else 1e-3
    # A step of 2.5 mm that was then rounded to millimetres alternates between 2 and 3.
    counts = gaps[gaps < 4.5 * step] / step
    is_regular = np.abs(counts - np.rint(counts)).max(initial=0) < 0.21 and counts.size >= len(gaps) / 2
    return float(f"{step:.3g}") if is_regular and 1e-6 * values[-1] < step < _COARSEST_STEP_M else 0.0


@fused
def white_scatter(image: np.ndarray, needs_all: bool) -> np.ndarray:
    """A combination of 3×3 pixels with the variance of one, and blind to any quadric (Immerkær, 1996).

    Beside a hole it is NaN, or unless it `needs_all` nine, the mean second difference of the pairs that are
    left.
    """
    bends = np.stack([moved(image, *way) + moved(image, -way[0], -way[1]) - 2 * image for way in PAIRS])
    whole = (2 * (bends[0] + bends[1]) - bends[2] - bends[3]) / 6
    count = (~np.isnan(bends)).astype(np.float32).sum(axis=0)
    partial = np.where(np.isnan(bends), 0, bends).sum(axis=0) / np.sqrt(count * (2 + 4 * count))
    (rows, columns), (height, width) = places(image), sides(image)
    inside = ((rows > 0) & (rows < height - 1)) & ((columns > 0) & (columns < width - 1))
    return np.where(inside, whole if needs_all else np.where(count > 3, whole, partial), np.nan)


def _still_holds(law: NoiseLaw, squares: np.ndarray, logs: np.ndarray) -> bool:
    if len(law.powers) != len(logs) or len(squares) < _FEWEST_SITES:
        return False
    level = narrowest_variance(squares / (law.floor + np.exp(law.log_factor + np.array(law.powers) @ logs)))[
        0
    ]
    return bool(1 / _SAME_LAW < level < _SAME_LAW)


def _fitted_law(squares: np.ndarray, logs: np.ndarray, causes: Sequence[Cause]) -> NoiseLaw:
    """Fit the noise law to squared residuals, given the logarithms of the causes.

    For normal noise of the variance v, exp(−r² / 2v) has the mean √½. An edge can add no more than 1 to that.
    """
    usual = np.array([cause.power for cause in causes])
    if len(squares) < _FEWEST_SITES:
        return NoiseLaw(float(np.median(squares)) if len(squares) else 0.0, -80.0, tuple(0 * usual))
    middle = logs.mean(axis=1)
    terms = np.vstack([np.ones_like(squares), logs - middle[:, None]])
    typical = np.log(np.median(squares * np.exp(-usual @ terms[1:])) / 0.455)
    values = expected = np.r_[typical + np.log(_FLOOR_SHARE), typical, usual]
    precision = np.r_[_FLOOR_SPREAD, 10, [cause.spread for cause in causes]] ** -2.0
    for _ in range(_NEWTON_STEPS):
        floor, rest = np.exp(values[0]), np.exp(values[1:] @ terms)
        variance = floor + rest
        slopes = np.vstack([floor / variance, terms * (rest / variance)])
        # The mean falls by √½ / 4 for each unit of log v, and has a variance of 0.077.
        excess, weight = (0.5**0.5 - np.exp(-0.5 * squares / variance)) * 32**0.5, 0.4
        normal = weight * slopes @ slopes.T + np.diag(precision)
        values = values + np.linalg.solve(
            normal, weight * slopes @ excess + precision * (expected - values)
        ).clip(-2, 2)
        values[2:] = np.maximum(values[2:], [cause.least_power for cause in causes])
    # Edges and relief have raised the level, though hardly the shape.
    level = float(narrowest_variance(squares / (np.exp(values[0]) + np.exp(values[1:] @ terms)))[0])
    level = min(max(level, 0.25), 1)
    return NoiseLaw(
        level * np.exp(values[0]), values[1] + np.log(level) - values[2:] @ middle, tuple(values[2:])
    )


@fused
def _by_law(like: np.ndarray, floor: float, law: np.ndarray, *images: np.ndarray) -> np.ndarray:
    exponent = law[0] + sum(power * np.log(image) for power, image in zip(law[1:], images, strict=True))
    return floor + np.exp(np.fmin(exponent, 0))


def _local_ratios(residual: np.ndarray, variance: np.ndarray, least_m2: float) -> np.ndarray:
    """For each cell, its variance over the law's, as far as chance does not explain that."""
    sums, counts = np.asarray(cell_sums(_closeness(residual, variance, least_m2), CELL))
    # The mean closeness is 1 / √(1 + ratio). A few imagined pixels that obey the law steady it.
    logs = median_of_nine(np.log(np.maximum(((counts + 4) / (sums + 8**0.5)) ** 2 - 1, 0.01)))
    return np.exp(logs * np.maximum(1 - _CHANCE**2 / (logs**2 + 1e-12), 0)).astype(np.float32)


@fused
def _closeness(residual: np.ndarray, variance: np.ndarray, least_m2: float) -> np.ndarray:
    known = ~np.isnan(residual)
    closeness = np.exp(-0.5 * np.maximum(residual**2, least_m2 / 2) / variance)
    return np.stack([np.where(known, closeness, 0), known.astype(np.float32)])


@fused
def _in_all(white: np.ndarray, ratios: Table, correlation: float, step_m: float) -> np.ndarray:
    """Give the total variance, with correlation and rounding.

    A vendor's filter spares the noisiest places, so their excess variance is not shared between neighbours.
    """
    ratio = between_cells(white, ratios, float(CELL))
    variance = np.maximum(white * (ratio + (correlation - 1) * np.minimum(ratio, 1)), step_m**2 / 12)
    # Without noise to dither it, rounding leaves terraces.
    return variance + _TERRACES * step_m**2 * np.exp(1 - 12 * variance / step_m**2)


def _correlation(depth_m: np.ndarray, white: np.ndarray, ratios: Table) -> float:
    """Estimate the noise's correlation from the scatter of the means over 2×2 and 4×4 pixels.

    A filter's noise grows ever less from one scale to the next, and a scene's relief ever more.
    """
    sums = _present(depth_m, white, ratios)
    growths: list[float] = []
    for _ in range(2):
        sums = cell_sums(sums, 2)
        squares, relief = sampled_pixels(
            _scatter_of_means(Blank(sums.shape, 4 ** (len(growths) + 1)), sums), _SITES
        )
        flattest = np.argsort(relief)[: round(_FLAT_SHARE * np.count_nonzero(relief < np.inf))]
        level, count = narrowest_variance(squares[flattest])
        growths.append(
            float(level) / np.prod(growths) / (1 + 4 / count**0.5) if count >= _FEWEST_SITES else 1.0
        )
        growths[-1] = max(min(growths), 1)
    return float(np.prod(growths))


@fused
def _present(depth_m: np.ndarray, white: np.ndarray, ratios: Table) -> np.ndarray:
    """Prepare the images for the means over blocks. Lone holes are filled, or no block would be whole."""
    return bridged(depth_m, white * between_cells(white, ratios, float(CELL)))


def bridged(depth_m: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Stack depth and variance, with each lone hole filled from opposite pairs of like neighbours."""
    both = np.stack([depth_m, variance])
    total, weights = 0 * np.nan_to_num(both), 0
    for down, right in PAIRS:
        first, second = moved(both, down, right), moved(both, -down, -right)
        weight = np.fmax(1 - ((first[0] - second[0]) / (_LIKE_DEPTHS * first[0])) ** 2, 0)
        total, weights = total + np.where(weight > 0, weight * (first + second), 0), weights + 2 * weight
    return np.where(np.isnan(depth_m), total / weights, both)


@fused
def _scatter_of_means(grid: Blank, sums: np.ndarray) -> np.ndarray:
    """The squared white scatter over what independent noise would give, and a measure of the relief there.

    The two are orthogonal, so choosing the flattest places does not choose the weakest noise.
    """
    depth, variance = sums
    rows, columns = ([moved(depth, i * down, i * (1 - down)) for i in (-1, 1)] for down in (1, 0))
    along, across = rows[0] + depth + rows[1], columns[0] + depth + columns[1]
    twist = columns[1] - columns[0]
    relief = (
        (moved(along, 0, 1) + moved(along, 0, -1) - 2 * along) ** 2 / 18
        + (moved(across, 1, 0) + moved(across, -1, 0) - 2 * across) ** 2 / 18
        + (moved(twist, 1, 0) - moved(twist, -1, 0)) ** 2 / 4
    )
    return np.stack([white_scatter(depth, True) ** 2, relief]) / variance
