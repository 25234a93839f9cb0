"""The errors of a single pixel's best distance, by Monte Carlo.

A pixel's noisy samples are decoded by least squares, with a free amplitude, as the method "matched" does. A
formula would hold only for a strong cosine. Plain draws would never show a rare wrong wrap, so most of them
are moved to where one is about to happen, and weighted back (importance sampling).
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from tofrecon.model import Sensor
from tofrecon.simulation._exposure import Exposure

# The draws come in equal parts, most of them at the wrong wraps within a factor e⁴ of the likeliest.
_PARTS, _WRONG_WRAP_PARTS, _WRONG_WRAP_MARGIN = 8, 6, 4.0
_NODES_PER_WRAP = 32
# The search for the right wrap's distance spans this many standard deviations to each side.
_LOCAL_SIGMAS, _LOCAL_NODES = 6, 19
# So many draws' correlations fit in the cache.
_BATCH = 1024


class DistanceSearch:
    """A least-squares search for the distance whose samples, at their best amplitude, match a pixel's."""

    def __init__(self, sensor: Sensor, exposure: Exposure, near_m: float, far_m: float) -> None:
        self._sensor, self._exposure = sensor, exposure
        self._amplitudes = exposure.electrons(sensor)[0]
        self._half_wrap_m = sensor.wrap_lengths_m.min() / 2
        count = math.ceil(_NODES_PER_WRAP * (far_m - near_m) / (2 * self._half_wrap_m)) + 1
        self._nodes_m = _padded_grid(near_m, far_m, count)
        self._templates = self._unit_samples(self._nodes_m)

    def errors(
        self, distances_m: np.ndarray, signals: np.ndarray, electrons: np.ndarray, draws: int
    ) -> Iterator[tuple[float, float, float]]:
        """Each wall's precision, share of wrong wraps and mean error.

        `electrons` are the mean samples, (walls, F × N), and `signals` their modulated part.
        """
        noise = _normal_draws(signals.shape[1], math.ceil(math.log2(max(draws, _PARTS))))
        deviations = np.sqrt(self._exposure.variance_e(electrons))
        local_nodes = self._local_nodes_m(distances_m, signals, deviations.max(axis=1))
        local_templates = self._unit_samples(local_nodes)
        for wall, distance_m in enumerate(distances_m):
            signal, deviation, templates = signals[wall], deviations[wall], local_templates[wall]
            shifts = self._shifts(distance_m, templates[len(templates) // 2], signal, deviation)
            moved = noise + shifts.repeat(len(noise) // len(shifts), axis=0)
            # Each draw counts by its true density over that of the mixture that it came from.
            with np.errstate(over="ignore"):
                weights = 1 / np.exp(shifts @ moved.T - (shifts**2).sum(axis=1)[:, None] / 2).mean(axis=0)
            # Few electrons have a skewed distribution (Cornish and Fisher's expansion).
            samples = signal + deviation * moved + electrons[wall] / (6 * deviation**2) * (moved**2 - 1)
            error = np.abs(_best(samples, self._templates, self._nodes_m) - distance_m)
            local = np.abs(_best(samples, templates, local_nodes[wall]) - distance_m)
            wrong = error > self._half_wrap_m
            right = weights * ~wrong
            # Beyond the unambiguous range no draw is right, and the noise is that around the alias.
            variance = np.average(local**2, weights=right if right.sum() > 1 else weights)
            mean = np.average(np.where(wrong, error, local), weights=weights)
            yield math.sqrt(variance), float(np.average(wrong, weights=weights)), float(mean)

    def _local_nodes_m(
        self, distances_m: np.ndarray, signals: np.ndarray, deviations: np.ndarray
    ) -> np.ndarray:
        """A fine grid of distances around each wall.

        The grid over the whole range is too coarse for a strong signal, and clips the noise.
        """
        step_m = 1e-4 * self._half_wrap_m
        own, after = self._unit_samples(distances_m + step_m * np.array([[0], [1]]))
        slopes = np.linalg.norm(after - own, axis=1) / step_m * (own * signals).sum(axis=1)
        reach_m = self._half_wrap_m / np.maximum(slopes * self._half_wrap_m / (_LOCAL_SIGMAS * deviations), 1)
        return distances_m[:, None] + reach_m[:, None] * _padded_grid(-1, 1, _LOCAL_NODES)

    def _shifts(
        self, distance_m: float, own: np.ndarray, signal: np.ndarray, deviations: np.ndarray
    ) -> np.ndarray:
        """The centres for importance sampling: the likeliest noise by which each close wrong wrap wins.

        Rows of zeros follow, for the plain draws.
        """
        nodes_m, scores = self._nodes_m[1:-1], self._templates[1:-1] @ signal
        scores[np.abs(nodes_m - distance_m) <= self._half_wrap_m] = -np.inf
        around = np.pad(scores, 1, constant_values=-np.inf)
        (peaks,) = np.nonzero((scores > around[:-2]) & (scores >= around[2:]))
        if not peaks.size:
            return np.zeros((1, len(signal)))
        towards = self._templates[1 + peaks] - own
        normals = towards * deviations
        shifts = normals * (-(towards @ signal) / ((normals**2).sum(axis=1) + 1e-300))[:, None]
        rarity = (shifts**2).sum(axis=1) / 2
        wrong_wraps = np.argsort(rarity)[: np.count_nonzero(rarity <= rarity.min() + _WRONG_WRAP_MARGIN)]
        return np.pad(
            shifts[np.resize(wrong_wraps, _WRONG_WRAP_PARTS)], [(0, _PARTS - _WRONG_WRAP_PARTS), (0, 0)]
        )

    def _unit_samples(self, distances_m: np.ndarray) -> np.ndarray:
        """The part of the samples that the difference measurements see, as (..., F × N) with length 1."""
        measurements = self._amplitudes[:, None, None] * self._sensor.measurements(distances_m.ravel())
        samples = (self._sensor.difference_matrix.T @ measurements).reshape(-1, distances_m.size).T
        samples /= np.linalg.norm(samples, axis=1, keepdims=True) + 1e-300
        return samples.reshape(*distances_m.shape, -1)


def _best(samples: np.ndarray, templates: np.ndarray, nodes_m: np.ndarray) -> np.ndarray:
    """Each draw's distance of the highest correlation, between the second node and the last but one.

    Every peak is refined with a parabola first, since two wraps may differ by less than two nodes do.
    """
    if len(samples) > _BATCH:
        return np.concatenate(
            [_best(part, templates, nodes_m) for part in np.split(samples, len(samples) // _BATCH)]
        )
    scores = templates @ samples.T
    rises = scores[1:] > scores[:-1]
    rises[0], rises[-1] = True, False
    node, draw = np.divmod(np.flatnonzero(rises[:-1] > rises[1:]), len(samples))
    before, at, after = (scores[node + step, draw] for step in range(3))
    slope, bend = (after - before) / 2, np.maximum(2 * at - before - after, 1e-100)
    shift = np.clip(slope / bend, -node, len(nodes_m) - 3 - node).clip(-1, 1)
    heights = at + shift * (slope - bend * shift / 2)
    highest, best = np.full(len(samples), -np.inf), np.empty(len(samples))
    np.maximum.at(highest, draw, heights)
    wins = heights == highest[draw]
    best[draw[wins]] = (nodes_m[node + 1] + shift * (nodes_m[1] - nodes_m[0]))[wins]
    return best


def _padded_grid(first: float, last: float, count: int) -> np.ndarray:
    return first + (last - first) / (count - 1) * np.arange(-1, count + 1)


@lru_cache(4)
def _normal_draws(size: int, doublings: int) -> np.ndarray:
    """Standard normal draws from a scrambled Sobol sequence, which converge faster than random ones.

    Every wall gets the same draws, which makes the curves smooth.
    """
    from scipy.special import ndtri
    from scipy.stats import qmc

    return ndtri(qmc.Sobol(size, rng=np.random.default_rng(0)).random_base2(doublings).clip(1e-12))
