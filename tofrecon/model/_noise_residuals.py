"""The combinations of a frame's samples that hold noise and little else.

Each function gives images (count, H, W) that have a sample's variance, and NaN where they know nothing.
Whatever else gets into one, be it geometry, harmonics or motion, can only make it larger.
"""

from fractions import Fraction
from functools import lru_cache
from itertools import pairwise

import numpy as np

from tofrecon.model._phasors import squared
from tofrecon.model.sensor import Sensor, cosine_design, without_wiggling

# Next neighbours of real sensors share noise, which would hide it.
_REACH = 2
# A regression uses about so many pixels, and needs at least so many.
_REGRESSED_PIXELS, _FEWEST_TO_REGRESS = 4000, 40
# The ratio of two frequencies is taken as a fraction with at most this denominator.
_LARGEST_DENOMINATOR = 12


def null_space(sensor: Sensor, samples: np.ndarray, level: np.ndarray, phasors: np.ndarray) -> np.ndarray:
    """The null-space residuals: what samples hold beside a level and a wave, such as I₀ − I₁ + I₂ − I₃.

    `samples` (F, N, H, W) are less their `level`. Three steps have only the level to spare.
    """
    steps = sensor.phase_steps_rad
    if len(steps) > 3:
        residuals = np.einsum("n,fnhw->fhw", spare_direction(tuple(steps)), samples)
    elif len(samples) > 1:
        weights = np.linalg.inv(cosine_design(steps))[2]
        levels = np.einsum("n,fnhw->fhw", (weights / np.linalg.norm(weights)).astype(np.float32), samples)
        residuals = np.diff(levels, axis=0) * np.float32(0.5**0.5)
    else:
        return _level_curvature(sensor, level, phasors)
    # A harmonic follows the pixel's own phase, and a mismatch between the exposures its level.
    turn = phasors * (1 / (np.abs(phasors) + np.float32(1e-12)))
    orders = {3: (3,), 4: (2,)}.get(len(steps), (2, 3))
    waves = np.concatenate([phasors * (turn if order == 2 else turn * turn) for order in orders])
    causes = np.concatenate([[np.ones_like(level), level - level.mean()], waves.real, waves.imag])
    return _unexplained(residuals, causes)


def curvature(sensor: Sensor, phasors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How phasors (F, H, W) depart from the mean of two neighbours, as (2, F, H, W) for rows and columns.

    The imaginary part is that in angle, which texture does not change; the real part is that in length.
    Also gives the lengths to which the angles refer.
    """
    total = _triples(phasors, 1)
    length = np.abs(total)
    with np.errstate(invalid="ignore", divide="ignore"):
        # The sum and the contrast of the three pixels have independent noise.
        scale = np.float32((6 * sensor.phasor_spread) ** -0.5) / length
        return (3 * phasors - total) * total.conj() * scale, length


def without_shape(sensor: Sensor, angles: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Remove from `angles` (..., F, H, W) the part that a change of depth could give."""
    direction = lengths * sensor.wavenumbers.astype(np.float32)[:, None, None]
    first, second = np.s_[..., :-1, :, :], np.s_[..., 1:, :, :]
    with np.errstate(invalid="ignore", divide="ignore"):
        across = angles[first] * direction[second] - angles[second] * direction[first]
        return across / np.sqrt(direction[first] ** 2 + direction[second] ** 2)


def closure(sensor: Sensor, phasors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How q φ₁ − p φ₂, which no depth changes, differs from a neighbour's, which has the same offsets.

    Also gives the variance at which it begins to wrap around, and so tells no more.
    """
    z = without_wiggling(sensor, phasors)
    other = np.roll(z, _REACH, axis=2 if z.shape[2] > _REACH else 1)
    frequencies, turns = sensor.frequencies_hz, np.angle(z * other.conj())
    residuals, limits = [], []
    with np.errstate(invalid="ignore", divide="ignore"):
        variances = sensor.phasor_spread * (1 / squared(z) + 1 / squared(other))
        for low, high in pairwise(np.argsort(frequencies)):
            ratio = Fraction(frequencies[high] / frequencies[low]).limit_denominator(_LARGEST_DENOMINATOR)
            p, q = ratio.denominator, ratio.numerator
            gap = (q * turns[low] - p * turns[high] + np.pi) % (2 * np.pi) - np.pi
            limits.append(1 / (q**2 * variances[low] + p**2 * variances[high]))
            residuals.append(np.where(limits[-1] > 0, gap * np.sqrt(limits[-1]), np.nan))
    return np.array(residuals), np.array(limits)


@lru_cache(maxsize=4)
def spare_direction(phase_steps_rad: tuple[float, ...]) -> np.ndarray:
    """Find the unit combination of the steps that cancels the fundamental, and best rejects harmonics."""
    steps = np.array(phase_steps_rad)
    spare = np.linalg.svd(cosine_design(steps).T)[2][3:]
    usual_size = {2: 0.03, 3: 0.1, 4: 0.01, 5: 0.04}
    seen = np.concatenate([size * cosine_design(n * steps).T[:2] for n, size in usual_size.items()]) @ spare.T
    return (np.linalg.svd(seen)[2][-1] @ spare).astype(np.float32)


def _triples(images: np.ndarray, middle: float) -> np.ndarray:
    """(2, ..., H, W): `middle` times each pixel plus its two neighbours, in its row and in its column."""
    sums, r = np.full((2, *images.shape), np.nan, images.dtype), _REACH
    sums[0, ..., r:-r] = images[..., 2 * r :] + images[..., : -2 * r]
    sums[1, ..., r:-r, :] = images[..., 2 * r :, :] + images[..., : -2 * r, :]
    sums += middle * images
    return sums


def _level_curvature(sensor: Sensor, level: np.ndarray, phasors: np.ndarray) -> np.ndarray:
    """How the level departs from its neighbours', beyond what the light that makes the wave adds to it."""
    level, length = _triples(level, -2), _triples(np.abs(without_wiggling(sensor, phasors))[0], -2)
    share = float(np.nansum(level * length) / (np.nansum(length**2) + 1e-20))
    return (level - share * length) / (6 * (1 / 3 + share**2 * sensor.phasor_spread)) ** 0.5


def _unexplained(residuals: np.ndarray, causes: np.ndarray) -> np.ndarray:
    """Give the residuals of a regression on `causes`, which ignores the few very large values."""
    stride = residuals[0].size // _REGRESSED_PIXELS | 1
    wanted, known = (images.reshape(len(images), -1)[:, ::stride] for images in (residuals, causes))
    size = np.abs(wanted).max(axis=0)
    usable = np.isfinite(size + known.sum(axis=0))
    if np.count_nonzero(usable) < _FEWEST_TO_REGRESS:
        return residuals
    usable &= size <= 3 * np.sort(size[usable])[3 * np.count_nonzero(usable) // 4]
    known, wanted = known.compress(usable, axis=1), wanted.compress(usable, axis=1)
    # einsum rather than matrix products, whose BLAS threads would spin on and slow the kernels.
    normal = np.einsum("ip,jp->ij", known, known).astype(float)
    overlap = np.einsum("ip,cp->ic", known, wanted).astype(float)
    left = total = float((wanted**2).sum())
    # Shot noise in the causes correlates with the residuals' own, so what varies as little is no cause.
    for _ in range(3):
        ridge = 20 * max(left, 0) / len(wanted) + 1e-6 * normal.diagonal() + 1e-20
        weights = np.linalg.solve(normal + np.diag(ridge), overlap)
        left = total - float((weights * (2 * overlap - normal @ weights)).sum())
    return residuals - np.einsum("ic,ihw->chw", weights.astype(causes.dtype), causes)
