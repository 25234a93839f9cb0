"""Estimating the lens's blur from a frame's own depth edges, as a knife-edge test does.

Where one surface hides another, the light changes in a perfect step, which texture and shading need not do.
So edge-spread functions of many widths are fitted to the profiles across jumps in phase. A lens widens them
in every direction, while motion spares the edges that run along it, and glare leaves their core sharp. It
only reads the signal; `methods/auto/lens_trial.py` decides whether the blur is undone.
"""

import math
from functools import cache

import numpy as np

from tofrecon.model.sensor import offset_images
from tofrecon.reconstruction._job import Job

# A profile's pixels on either side of its edge.
_REACH = 4
# For the rows, and again for the columns: the pixels to search and the edges to fit, which bound the time.
_PIXELS, _EDGES = 20_000, 400
# The grid of the steps that are fitted: the Gaussian's standard deviation, and the edge's place in its pixel.
_WIDTHS_PX, _PLACES_PX = np.linspace(0, 2.4, 25), np.linspace(-0.6, 0.6, 13)
# A depth edge turns the phase by this much, and its dimmer side shows that by this many standard deviations.
_TURN_RAD, _SIGMAS = 0.5, 3.5
# A profile is a clean step if noise is under the first share of its variance, and the step leaves under the
# second beyond that noise.
_NOISY, _UNEXPLAINED = 0.15, 0.02
# A direction with fewer edges has no reliable median.
_LEAST_EDGES = 6
# Below this, a blur cannot be told from the softness of rounded outlines, and modelling it gains nothing.
_LEAST_BLUR_PX = 0.31
# A lens, unlike motion, gives the edges of each direction at least this share of the overall width.
_ROUNDNESS = 0.6
# No edge is sharper than the lens, so the blur exceeds the sharp edges' widths by at most their scatter.
_SCATTER_PX = 0.13
# In Δχ²: the most that one edge counts against a width (3σ), and the sum that rules the width out (5σ).
_MOST_LOSS, _RULED_OUT = 9.0, 25.0


def estimate_blur(job: Job) -> float:
    """Estimate the Gaussian blur's standard deviation in sensor pixels; 0 unless the edges show one."""
    signal = job.signal
    if min(signal.shape) <= 2 * _REACH:
        return 0.0
    phasors, variance = signal.phasors, signal.phasor_variance
    if (offsets := offset_images(signal.sensor).astype(np.float32))[0].size > 1:
        phasors = phasors * (np.cos(offsets) - 1j * np.sin(offsets))
    outlines, ceiling, losses = [], np.inf, np.zeros(len(_WIDTHS_PX))
    for lines, noise in ((phasors, variance), (phasors.swapaxes(1, 2), variance.T)):
        jumps, contrasts = _edges(lines, noise)
        outlines.append(_edge_widths(lines, noise, *jumps, _NOISY))
        if not _surely_wide(outlines[-1][0]):
            return 0.0
        losses += _dimmer_side_losses(lines, noise, *jumps, signal.sensor.wavenumbers)
        if (
            len(sharpest := np.sort(_edge_widths(lines, noise, *contrasts, _UNEXPLAINED)[0]))
            >= 3 * _LEAST_EDGES
        ):
            ceiling = min(ceiling, float(sharpest[len(sharpest) // 4]) + _SCATTER_PX)
    widths, slants = np.concatenate(outlines, axis=1)
    directions = outlines[0][0], outlines[1][0], widths[slants > 0.5], widths[slants < -0.5]
    narrowest = min(_middle_mean(some) for some in directions if len(some) >= _LEAST_EDGES)
    widest = float(_WIDTHS_PX[losses < losses.min() + _RULED_OUT].max())
    blur = min(_middle_mean(widths), ceiling, widest + _SCATTER_PX)
    return round(blur, 2) if blur >= _LEAST_BLUR_PX and narrowest >= _ROUNDNESS * blur else 0.0


def _surely_wide(widths: np.ndarray) -> bool:
    """Whether a sign test puts the median above what sharp captures give, by two standard deviations."""
    wide = int(np.count_nonzero(widths > _LEAST_BLUR_PX))
    return len(widths) >= _LEAST_EDGES and wide >= len(widths) / 2 + math.sqrt(len(widths))


def _middle_mean(widths: np.ndarray) -> float:
    """Average the widths near their median, but a little below: an outline is never sharper than the lens."""
    return float(np.sort(widths)[round(0.3 * len(widths)) : round(0.6 * len(widths)) + 1].mean())


def _edge_widths(
    phasors: np.ndarray, variance: np.ndarray, rows: np.ndarray, columns: np.ndarray, noisy: float
) -> tuple[np.ndarray, np.ndarray]:
    """Measure the blur at each clean step that the rows cross, and that edge's slant in columns a row.

    Noise is at most the `noisy` share of a clean step's variance.
    """
    window = columns[:, None] + np.arange(1 - _REACH, _REACH + 1)
    profiles = phasors[:, rows[:, None], window]
    profiles -= profiles.mean(axis=-1, keepdims=True)
    explained, total = _explained(profiles)
    widths = _WIDTHS_PX[explained.argmax(axis=1) // len(_PLACES_PX)]
    noise = 2 * len(profiles) * (2 * _REACH - 2) * variance[rows, columns]
    clean = (noise < noisy * total) & (total - explained.max(axis=1) < noise + _UNEXPLAINED * total)

    # An edge that shifts by a column changes the sum over the window by its height.
    height = profiles[..., -2:].mean(axis=-1) - profiles[..., :2].mean(axis=-1)
    gained = (phasors[:, rows[:, None] - 1, window] - phasors[:, rows[:, None] + 1, window]).sum(axis=-1)
    slants = (gained * height.conj()).real.sum(axis=0) / (2 * (np.abs(height) ** 2).sum(axis=0) + 1e-20)
    clean &= np.abs(slants) < 1.2
    widths, slants = widths[clean], slants[clean]
    # A slanted edge sweeps over a pixel's height, and a row crosses its blur obliquely.
    return np.sqrt(np.maximum(widths**2 - slants**2 / 12, 0) / (1 + slants**2)), slants


def _dimmer_side_losses(
    phasors: np.ndarray, variance: np.ndarray, rows: np.ndarray, columns: np.ndarray, wavenumbers: np.ndarray
) -> np.ndarray:
    """Give the Δχ² against each width, from how sharply the dimmer side's light ends at the edges.

    A round object's light fades towards its rim, but it still cuts off the light behind it sharply. So
    whatever a change of the brighter side's amplitude or depth could give is projected out first.
    """
    profiles = phasors[:, rows[:, None], columns[:, None] + np.arange(1 - _REACH, _REACH + 1)]
    left, right = profiles[..., _REACH - 2], profiles[..., _REACH + 1]
    brighter = np.where(np.linalg.norm(left, axis=0) > np.linalg.norm(right, axis=0), left, right)
    for own in [brighter, 1j * wavenumbers[:, None] * brighter][: len(phasors)]:
        unit = (own / (np.linalg.norm(own, axis=0) + 1e-20))[..., None]
        profiles = profiles - unit * (profiles * unit.conj()).real.sum(axis=0)
    explained = _explained(profiles - profiles.mean(axis=-1, keepdims=True))[0]
    best = (
        explained.reshape(len(rows), len(_WIDTHS_PX), len(_PLACES_PX)).max(axis=2)
        / variance[rows, columns, None]
    )
    return np.nansum(np.minimum(best.max(axis=1, keepdims=True) - best, _MOST_LOSS), axis=0)


def _explained(profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the sum of squares of centred profiles (F, edges, pixels) that each step explains, and all."""
    parts = np.concatenate([profiles.real, profiles.imag])
    moments = parts.transpose(1, 2, 0) @ parts.transpose(1, 0, 2)
    return moments.reshape(-1, 4 * _REACH**2) @ _steps(), np.einsum("eii->e", moments)


def _edges(phasors: np.ndarray, variance: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Find the pixels with an edge to their right: the depth edges, and the strongest of any kind."""
    stride = math.ceil(variance.size / _PIXELS)
    lines, noise = np.ascontiguousarray(phasors[:, 1:-1:stride]), variance[1:-1:stride, _REACH - 1 : -_REACH]
    # Two pixels on either side, as single ones would pick the edges that noise happens to sharpen.
    pairs = lines[..., 1:] + lines[..., :-1]
    change = pairs[..., 2:] - pairs[..., :-2]
    steepness = (change.real**2 + change.imag**2).sum(axis=0)
    left, middle, right = (steepness[:, _REACH + i : _REACH + i + noise.shape[1]] for i in (-3, -2, -1))
    line, column = np.nonzero((middle > left) & (middle >= right) & (middle > 8 * _SIGMAS**2 * noise))
    noise, column = noise[line, column], column + _REACH - 1
    before, after = lines[:, line, column - 2], lines[:, line, column + 3]
    turn, dimmer = np.abs(np.angle(before * after.conj())), np.minimum(np.abs(before), np.abs(after))
    certain = (np.minimum(turn, 1) * dimmer) ** 2 > _SIGMAS**2 * noise
    jumps = np.flatnonzero(((turn > _TURN_RAD) & certain).any(axis=0))
    # Against the noise, or a tenth of the light if that is more.
    contrast = middle[line, column + 1 - _REACH] / (noise + 0.01 * (dimmer**2).mean(axis=0))
    chosen = jumps[:: len(jumps) // _EDGES + 1], np.argsort(-contrast)[: _EDGES // 2]
    return [(1 + stride * line[some], column[some]) for some in chosen]


@cache
def _steps() -> np.ndarray:
    """Tabulate t tᵀ, (pixels², widths × places), for each blurred step t, centred and normalized."""
    borders, widths = np.arange(-_REACH, _REACH + 1) - _PLACES_PX[:, None], _WIDTHS_PX[:, None, None] + 1e-3
    z = borders / widths
    below = 0.5 + 0.5 * np.vectorize(math.erf)(z / math.sqrt(2))
    integral = borders * below + widths * np.exp(-0.5 * z**2) / math.sqrt(2 * math.pi)
    steps = np.diff(integral).reshape(-1, 2 * _REACH)
    steps -= steps.mean(axis=1, keepdims=True)
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    return np.einsum("ti,tj->ijt", steps, steps).reshape(-1, len(steps)).astype(np.float32)
