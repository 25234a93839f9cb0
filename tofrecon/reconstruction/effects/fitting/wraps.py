"""The cells' depths within the search range, and offsets that let the frequencies agree on them."""

import math

import numpy as np

from tofrecon._compute import Backend
from tofrecon.model._phasors import squared, turns
from tofrecon.optim.lifting import IntervalQuadratics, solve_lifted

_STEPS_PER_WRAP, _INTERVALS_PER_WRAP = 10, 4
_ANCHORS, _WITNESSES = 10, 300
# Indirect light turns a phasor by about this much, and a jump of one wrap costs this χ² between two cells.
_TURN_RAD, _JUMP_COST = 0.25, 1.5
_ITERATIONS = 30
_SEAM_M = 0.5


def own_depths(phasors: np.ndarray, k: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """Each cell's best depth, from phasors (F, n) and wavenumbers (F, 1)."""
    grid = _grid(k, bounds, _STEPS_PER_WRAP)
    overlap = _overlap(phasors, k, grid).T
    # The grid's error can exceed the difference between two wraps, so the peaks of parabolas compete.
    rise, bend = overlap[2:] - overlap[:-2], 2 * overlap[1:-1] - overlap[2:] - overlap[:-2]
    shift = np.clip(0.5 * rise / np.maximum(bend, 1e-20), -1, 1)
    best = (overlap[1:-1] + 0.5 * shift * (rise - bend * shift)).argmax(axis=0)
    return refined(phasors, k, grid[1 + best] + (grid[1] - grid[0]) * shift[best, np.arange(len(best))])


def refined(phasors: np.ndarray, k: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """The depths near `depth` that fit the phases best."""
    left, weights = phasors * turns(-k * depth), k * np.abs(phasors)
    return depth + (weights * np.arctan2(left.imag, left.real)).sum(axis=0) / (
        (weights * k).sum(axis=0) + 1e-20
    )


def joint_depths(
    backend: Backend, phasors: np.ndarray, variance: np.ndarray, k: np.ndarray, bounds: tuple[float, float]
) -> np.ndarray:
    """The depths (h, w) with the wraps of all cells chosen together, by lifting. `variance` is a phase's."""
    grid, flat = _grid(k, bounds, 2 * _INTERVALS_PER_WRAP), k.reshape(-1, 1)
    units = phasors / np.sqrt(squared(phasors) + 1e-30)
    weighted = (units * (2 / (variance + _TURN_RAD**2))).reshape(len(k), -1)
    volume = backend.to_device(-_overlap(weighted, flat, grid).T.reshape(-1, *phasors.shape[1:]))
    # A jump is cheap where the phases jump too.
    steps = [np.diff(units, axis=2, append=units[..., -1:]), np.diff(units, axis=1, append=units[:, -1:])]
    contrast = np.array(
        [squared(step).mean(axis=0) / (variance.mean(axis=0) + _TURN_RAD**2) for step in steps]
    )
    weight = _JUMP_COST * float(k.max()) / (2 * np.pi) * (1 + 9 / (1 + (contrast / 4) ** 2))
    cost = IntervalQuadratics.from_samples(volume, bounds)
    solution = solve_lifted(cost, weight, isotropic=False, max_iterations=_ITERATIONS, polish=False)
    return refined(phasors, k, backend.to_host(solution.x))


def first_offsets(
    phasors: np.ndarray, k: np.ndarray, bounds: tuple[float, float], period_m: float
) -> np.ndarray:
    """The smallest offsets (F,) that let cells (F, n) with a clear signal agree on depths within the range.

    Whatever the offsets, one cell's phases are those of some depth. The cell that explains the others best
    thus gives them up to a common shift, for any set of frequencies.
    """
    units = phasors[:, :: phasors.shape[1] // _WITNESSES + 1]
    units = units / np.sqrt(squared(units) + 1e-30)
    reach = min(bounds[1] - bounds[0], period_m / 2)
    anchors = units[:, :: units.shape[1] // _ANCHORS + 1].T[..., None]
    relative = np.concatenate(list(units * anchors.conj()), axis=1)
    depths = own_depths(relative, k, (-reach, reach))
    left = (relative * turns(-k * depths)).reshape(len(k), len(anchors), -1)
    best = np.exp(20 * (left.real.mean(axis=0) - 1)).sum(axis=1).argmax()
    offsets, depths = anchors[best, :, 0] * left[:, best].mean(axis=1), depths.reshape(len(anchors), -1)[best]

    shifts = _grid(k, bounds, 8 * _STEPS_PER_WRAP)
    candidates = np.angle(offsets[:, None] * turns(-k * shifts))
    beyond = depths + shifts[:, None] - bounds[0]
    beyond = beyond % period_m if math.isfinite(period_m) else beyond
    outside = ((beyond < 0) | (beyond > bounds[1] - bounds[0])).mean(axis=1)
    # A scene that runs over the ends of a whole period would be torn in two.
    torn = (beyond < _SEAM_M).any(axis=1) & (beyond > period_m - _SEAM_M).any(axis=1)
    smallest = candidates[
        :, ((candidates**2).sum(axis=0) + torn + 100 * np.maximum(outside - 0.05, 0)).argmin()
    ]
    # Unless the range has moved it, that is a grid step from the least shift.
    shift = float(k[:, 0] @ smallest / (k**2).sum())
    return smallest - k[:, 0] * shift * (abs(shift) < shifts[1] - shifts[0])


def _grid(k: np.ndarray, bounds: tuple[float, float], per_wrap: int) -> np.ndarray:
    """An odd number of depths, at least 5."""
    pairs = math.ceil(per_wrap * (bounds[1] - bounds[0]) * float(k.max()) / (4 * np.pi))
    return np.linspace(*bounds, 2 * max(pairs, 2) + 1, dtype=np.float32)


def _overlap(phasors: np.ndarray, k: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """(n, depths): Re Σ_f z_f exp(−i k_f d)."""
    waves = np.concatenate([np.cos(k * grid), np.sin(k * grid)])
    return (waves.T @ np.concatenate([phasors.real, phasors.imag])).T
