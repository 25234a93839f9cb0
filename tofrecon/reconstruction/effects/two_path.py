"""A two-path model, for cells in which an echo is about as strong as the direct return or stronger.

That happens on a glossy surface at a grazing angle, where the fit's small Gaussian remainder does not hold.
Dorrington et al. (2011) separate two returns by their frequencies. Here a table of echoes, each with a
strength and a delay, gives a posterior of the direct return's depth. The arguments are only read.
"""

from functools import lru_cache

import numpy as np

from tofrecon.model._phasors import squared

# The table's echoes: their amplitude over the direct return's, and their delay in scene distances.
_STRENGTHS = np.geomspace(0.2, 10.0, 11)
_DELAYS = np.linspace(0.02, 0.8, 32)
# An echo is spread over this share of its delay.
_WIDTHS = 0.1, 0.3
# The prior falls by this power of the strength, and by e over this delay. Delays count in scene distances.
_STRENGTH_POWER, _TYPICAL_DELAY = 0.25, 0.6
# The least relative error of a phasor under this model.
_MODEL_ERROR = 0.035
# The wraps were chosen with the whole image, so an echo may only bring a surface nearer, or nearly so.
_LEAST_LEAD = -0.1
# The posterior's bins, in scene distances.
_BIN = 0.015
# The weight of each neighbour's log posterior in a cell's own.
_NEIGHBOUR_WEIGHT = 0.8


def direct_returns(
    seen: np.ndarray,
    variance: np.ndarray,
    depth: np.ndarray,
    places: np.ndarray,
    k: np.ndarray,
    scene_m: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the posterior median of the direct return's depth, and its root mean square error.

    Args:
        seen: (F, n), phasors without the phase of `depth`, (n,), which is where they fit best.
        variance: (n,), of a log phasor's two parts.
        places: (2, n), the cells' rows and columns.
    """
    echoes, leads, log_prior = _echoes(tuple((k.ravel() * scene_m).round(1).tolist()))
    units = seen / np.sqrt(squared(seen).sum(axis=0) + 1e-30)
    overlap = np.maximum(np.concatenate([units.real, units.imag]).T @ echoes, 0)
    misfit = (1 - overlap**2) * (len(k) / (variance + _MODEL_ERROR**2))[:, None]
    scores = log_prior - 3 * np.log1p(misfit / 6)
    chances = np.exp(scores - scores.max(axis=1, keepdims=True))

    step = _BIN * scene_m
    bins = np.maximum(np.rint(depth[:, None] / step - leads / _BIN).astype(int), 0)
    count = int(bins.max()) + 1
    sums = np.bincount(
        (bins + count * np.arange(len(depth))[:, None]).ravel(), chances.ravel(), count * len(depth)
    )
    own = sums.reshape(-1, count).astype(np.float32)
    own[:, 0] = 0
    own /= own.sum(axis=1, keepdims=True) + 1e-30

    # Neighbours that are swamped too lie mostly on the same steep surface.
    apart = np.arange(count)[:, None] - np.arange(count)
    votes = np.log(own @ np.exp(-0.5 * (apart / 3) ** 2).astype(np.float32) + 0.01)
    index = np.full(places.max(axis=1) + 3, len(depth))
    index[*places + 1] = np.arange(len(depth))
    votes = np.vstack([votes, np.zeros(count, np.float32)])
    support = sum(
        votes[index[places[0] + dy, places[1] + dx]] for dy, dx in np.ndindex(3, 3) if (dy, dx) != (1, 1)
    )
    posterior = own * np.exp(_NEIGHBOUR_WEIGHT * support) + 1e-30
    posterior /= posterior.sum(axis=1, keepdims=True)
    median = (posterior.cumsum(axis=1) < 0.5).sum(axis=1)
    return step * median, step * np.sqrt((own * apart[median] ** 2).sum(axis=1))


@lru_cache(8)
def _echoes(wavenumbers: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tabulate a direct return plus each echo as unit vectors (2F, m), relative to a depth that fits them.

    Also how far the direct return leads that depth, and the log prior. Lengths count in scene distances.
    """
    k = np.array(wavenumbers)[:, None]
    strength, delay, width = (grid.ravel() for grid in np.meshgrid(_STRENGTHS, _DELAYS, _WIDTHS))
    sums = 1 + strength * np.exp(1j * k * delay - 0.5 * (k * delay * width) ** 2)
    sums /= np.linalg.norm(sums, axis=0)
    leads = np.arange(_LEAST_LEAD, 1.5, 0.1 / k.max())
    overlap = (sums.T @ np.exp(-1j * k * leads)).real
    peaks = (overlap[:, 1:-1] > overlap[:, :-2]) & (overlap[:, 1:-1] >= overlap[:, 2:])
    which, at = np.nonzero(peaks & (overlap[:, 1:-1] > 0.85 * overlap.max(axis=1, keepdims=True)))
    seen = sums[:, which] * np.exp(-1j * k * leads[at + 1])
    log_prior = -_STRENGTH_POWER * np.log(strength[which]) - delay[which] / _TYPICAL_DELAY
    return (
        np.concatenate([seen.real, seen.imag]).astype(np.float32),
        leads[at + 1],
        log_prior.astype(np.float32),
    )
