"""The combinations of a frame's samples that hold noise and little else.

Each function gives deviates (count, sites) that have a sample's variance. Whatever else gets into one, be it
geometry, harmonics or motion, can only make it larger.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from tofrecon.model import Sensor
from tofrecon.reconstruction._filters import box_sum
from tofrecon.reconstruction.signal.frequencies import straightened

# Sites times frequencies.
_MOST_PHASORS = 8400
# Next neighbours of real sensors share noise, which would hide it.
_REACH = 2
_FEWEST_TO_REGRESS = 40
_LARGEST_DENOMINATOR = 12


@dataclass(frozen=True, eq=False)
class Sites:
    """Some of a frame's pixels, each between two neighbours in its row or its column.

    Attributes:
        samples: (F, N, H, W), less the `level` (H, W).
        phasors: (F, H, W), NaN where unusable.
        spread: the variance of a phasor's real or imaginary part, over that of a sample.
        centres, strides: flat indices of the pixels, and from there to a neighbour; 0 without one.
    """

    sensor: Sensor
    samples: np.ndarray
    level: np.ndarray
    phasors: np.ndarray
    spread: float
    centres: np.ndarray
    strides: np.ndarray

    def at(self, images: np.ndarray, side: int = 0) -> np.ndarray:
        """Images (..., H, W) at the centres, or at the neighbours on `side` −1 or 1."""
        return images.reshape(*images.shape[:-2], -1).take(self.centres + side * self.strides, axis=-1)

    @cached_property
    def triples(self) -> np.ndarray:
        """(3, F, sites): the phasors at the centres and on both sides, without per-pixel offsets."""
        triples = np.stack([self.at(self.phasors, side) for side in (0, -1, 1)])
        if (offsets := self.sensor.phase_offset_rad).ndim == 3:
            triples *= np.exp(-1j * np.stack([self.at(offsets, side) for side in (0, -1, 1)]))
        triples[1:, :, self.strides == 0] = np.nan
        return triples


def choose_sites(shape: tuple[int, ...], lit: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The centres and strides for phasors of this shape. The `lit` pixels get as many as the others."""
    count, height, width = shape
    spots = _spots(_MOST_PHASORS // min(count, 3))
    # The rim of what is lit belongs to neither group.
    groups = [np.arange(height * width)] if lit is None else map(np.flatnonzero, (lit, ~box_sum(lit, 4)))
    centres = np.concatenate([g[(spots * len(g)).astype(int)] if len(g) > len(spots) else g for g in groups])
    rows, columns = np.divmod(centres, width)
    in_row = (columns >= _REACH) & (columns < width - _REACH)
    in_column = (rows >= _REACH) & (rows < height - _REACH)
    in_row &= ~in_column | ((rows + columns) & 1 == 0)
    return centres, _REACH * np.where(in_row, 1, width * in_column)


@lru_cache(maxsize=3)
def _spots(count: int) -> np.ndarray:
    """From 0 to 1. Multiples of the golden ratio fall into step with no periodic pattern."""
    return np.sort(np.arange(count) * ((5**0.5 - 1) / 2) % 1)


def spare_steps(sites: Sites) -> np.ndarray:
    """What a pixel's samples hold beside a level and a wave. Three steps have only the level to spare."""
    steps, samples, level = sites.sensor.phase_steps_rad, sites.at(sites.samples), sites.at(sites.level)
    if len(steps) > 3:
        deviates = np.einsum("n,fnp->fp", _spare_direction(tuple(steps)), samples)
    elif len(samples) > 1:
        weights = np.linalg.inv(_wave(steps, 1, constant=True))[:, 2]
        levels = np.einsum("n,fnp->fp", (weights / np.linalg.norm(weights)).astype(np.float32), samples)
        deviates = np.diff(levels, axis=0) / 2**0.5
    else:
        return _level_bends(sites)
    # A harmonic follows the pixel's own phase, and a mismatch between the steps its level.
    z = sites.at(sites.phasors)
    turn = z * (1 / (np.abs(z) + 1e-12))
    orders = {3: (3,), 4: (2,)}.get(len(steps), (2, 3))
    harmonic = np.concatenate([z * turn * turn if order == 3 else z * turn for order in orders])
    causes = np.concatenate([[np.ones_like(level), level - level.mean()], harmonic.real, harmonic.imag])
    return _unexplained(deviates, causes)


def flat_regions(sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """How a phasor departs from its neighbours' in angle, and in length.

    Texture changes only the length. Shape turns all frequencies in proportion, which is projected out.
    """
    total = sites.triples.sum(axis=0)
    length = np.abs(total)
    with np.errstate(invalid="ignore", divide="ignore"):
        # The sum and the contrast of the three pixels have independent noise.
        jitter = (3 * sites.triples[0] - total) * total.conj() * ((6 * sites.spread) ** -0.5 / length)
        shape = length * sites.sensor.wavenumbers[:, None].astype(np.float32)
        return (_across(jitter.imag, shape) if len(total) > 1 else jitter.imag), jitter.real


def agreeing_phases(sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """How q φ₁ − p φ₂, which no depth changes, differs from a neighbour's, which has the same offsets.

    Also gives the variance at which it begins to wrap around, and so tells no more.
    """
    z = straightened(sites.sensor, np.nan_to_num(sites.triples[:2].swapaxes(0, 1)))
    frequencies, turns = sites.sensor.frequencies_hz, np.angle(z[:, 0] * z[:, 1].conj())
    order = np.argsort(frequencies)
    with np.errstate(invalid="ignore", divide="ignore"):
        looseness = sites.spread * (np.abs(z) ** -2.0).sum(axis=1)
        deviates, limits = [], []
        for low, high in pairwise(order):
            ratio = Fraction(frequencies[high] / frequencies[low]).limit_denominator(_LARGEST_DENOMINATOR)
            p, q = ratio.denominator, ratio.numerator
            gap = (q * turns[low] - p * turns[high] + np.pi) % (2 * np.pi) - np.pi
            limits.append(1 / (q**2 * looseness[low] + p**2 * looseness[high]))
            deviates.append(np.where(limits[-1] > 0, gap * np.sqrt(limits[-1]), np.nan))
    return np.array(deviates), np.array(limits)


def agreeing_lengths(sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """How the frequencies' lengths depart from their usual ratio, and the variance that makes that moot."""
    lengths = np.abs(straightened(sites.sensor, np.nan_to_num(sites.triples[0])))
    gains = np.sqrt((lengths**2).sum(axis=1, keepdims=True)) + 1e-12
    limits = np.minimum(lengths[1:], lengths[:-1]) ** 2 / (16 * sites.spread)
    return np.where(limits > 0, _across(lengths, gains) / sites.spread**0.5, np.nan), limits


def other_frame(sites: Sites, samples: np.ndarray) -> np.ndarray:
    """How the phasors differ from those of another frame's `samples`, in the same unit."""
    change = (sites.at(sites.phasors) - sites.sensor.phasors(sites.at(samples))) / (2 * sites.spread) ** 0.5
    parts = np.concatenate([change.real, change.imag])
    # What moved changes both parts, so each tells where to trust the other.
    partners = np.abs(np.concatenate([change.imag, change.real]))
    known = np.sort(partners[np.isfinite(partners)])
    return np.where(partners <= (known[int(0.4 * known.size)] if known.size else 0), parts, np.nan)


def _level_bends(sites: Sites) -> np.ndarray:
    """How the level departs from its neighbours', beyond what the light that makes the wave adds to it."""
    levels = np.array([sites.at(sites.level, side) for side in (0, -1, 1)])
    lengths = np.abs(straightened(sites.sensor, sites.triples.swapaxes(0, 1)))[0]
    level, length = (2 * values[0] - values[1] - values[2] for values in (levels, lengths))
    share = np.nansum(level * length) / (np.nansum(length**2) + 1e-20)
    return (level - share * length)[None] / np.sqrt(6 * (1 / 3 + share**2 * sites.spread))


def _across(values: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """For each two frequencies in a row, the part of their values at right angles to `direction`."""
    first, second = direction[:-1], direction[1:]
    return (values[:-1] * second - values[1:] * first) / np.sqrt(first**2 + second**2)


def _wave(steps: np.ndarray, order: int, constant: bool = False) -> np.ndarray:
    return np.array([np.cos(order * steps), np.sin(order * steps), np.ones_like(steps)][: 2 + constant])


@lru_cache(maxsize=4)
def _spare_direction(phase_steps_rad: tuple[float, ...]) -> np.ndarray:
    """Among the unit combinations of the steps that see no wave, the one that sees least of its harmonics."""
    steps = np.array(phase_steps_rad)
    spare = np.linalg.svd(_wave(steps, 1, constant=True))[2][3:]
    usual_size = {2: 0.03, 3: 0.1, 4: 0.01, 5: 0.04}
    seen = np.concatenate([size * _wave(steps, order) for order, size in usual_size.items()]) @ spare.T
    return (np.linalg.svd(seen)[2][-1] @ spare).astype(np.float32)


def _unexplained(deviates: np.ndarray, causes: np.ndarray) -> np.ndarray:
    """The residuals of a regression, in which the few very large values have no say."""
    size = np.abs(deviates).max(axis=0)
    usable = np.isfinite(size + causes.sum(axis=0))
    if np.count_nonzero(usable) < _FEWEST_TO_REGRESS:
        return deviates
    usable &= size <= 3 * np.sort(size[usable])[3 * np.count_nonzero(usable) // 4]
    known, wanted = causes.compress(usable, axis=1), deviates.compress(usable, axis=1)
    # einsum rather than matrix products, whose BLAS threads would spin on and slow the kernels.
    normal = np.einsum("ip,jp->ij", known, known).astype(float)
    overlap = np.einsum("ip,cp->ic", known, wanted).astype(float)
    left = total = float((wanted**2).sum())
    # Shot noise in the causes correlates with the deviates' own, so what varies as little is no cause.
    for _ in range(3):
        ridge = 20 * max(left, 0) / len(wanted) + 1e-6 * normal.diagonal() + 1e-20
        weights = np.linalg.solve(normal + np.diag(ridge), overlap)
        left = total - float((weights * (2 * overlap - normal @ weights)).sum())
    return deviates - np.einsum("ic,ip->cp", weights.astype(causes.dtype), causes)
