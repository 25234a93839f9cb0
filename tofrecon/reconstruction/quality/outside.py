"""Detecting surfaces outside the search range, which a method puts at the range's end or in a wrong wrap.

It is a likelihood-ratio test: the best depth in the whole unambiguous range against the best in the search
range. Bright pixels are tested one by one, and weak ones in cells. It gives a mask, and changes no depth.
"""

import math

import numpy as np

from tofrecon._compute import fused
from tofrecon.model._filters import box_sum, cell_sums, from_cells
from tofrecon.model._phasors import squared
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.quality.likelihood import Likelihood
from tofrecon.reconstruction.quality.residuals import Residuals
from tofrecon.reconstruction.signal.frequencies import wider_range

# The Δχ² by which a depth outside must win: beside pixels that are outside (2σ), and elsewhere (5σ).
_RIM_GAIN, _CLEAR_GAIN = 4.0, 25.0
# It must also explain all but this share of the best χ² inside, beyond noise, which multipath does not.
_MOST_LEFT = 0.15
# A surface this close to the range counts as inside.
_TOLERANCE_M = 0.01
# Below this power over that of the noise, one pixel cannot show a poor fit.
_WEAK_POWER = 1.5
# Weak light is pooled in cells of this side in pixels, where 3×3 of them stand out by so many deviations.
_CELL, _SUSPECT_SIGMAS = 4, 4.0
# Up to this share of the cells stand out by chance, and are not worth the search.
_FEW_SUSPECTS = 0.005


def find_outside(job: Job, fit: Residuals, void: np.ndarray | None) -> np.ndarray | None:
    """Find the sensor pixels (H, W) that a depth outside the search range explains, and none inside.

    None if the range holds all that the frequencies can tell apart.
    """
    signal, (near, far) = job.signal, job.bounds
    if wider_range(signal.sensor, job.bounds) == job.bounds:
        return None
    # A surface inside may seem to be outside by as much as the bias that is left in it.
    systematic = job.systematic_variance
    outside = np.zeros(signal.shape, bool)
    void = np.zeros_like(outside) if void is None else void
    depth = fit.depth[:: job.factor, :: job.factor]
    at_end = (depth < near + _TOLERANCE_M) | (depth > far - _TOLERANCE_M)
    # Mixed pixels fit some depth outside by chance, so a pixel away from the ends needs 3 neighbours.
    pixels = np.flatnonzero((at_end | (fit.misfit > _CLEAR_GAIN * signal.stray_factor)) & ~void)
    gain = np.zeros(signal.shape, np.float32)
    if pixels.size:
        gain.flat[pixels] = _gain_outside(job, Likelihood.of(signal, pixels), systematic.take(pixels))[0]
    if (clear := gain > _CLEAR_GAIN).any():
        outside = clear & (at_end | (box_sum(clear.view(np.uint8), 1) >= 4))
    outside |= _in_weak_light(job, fit, depth, at_end, outside | void, systematic)
    if outside.any():
        rim = np.flatnonzero(box_sum(outside, 2) & ~outside)
        outside.flat[rim] = (
            _gain_outside(job, Likelihood.of(signal, rim), systematic.take(rim))[0] > _RIM_GAIN
        )
    return outside & ~void


def _gain_outside(job: Job, likelihood: Likelihood, systematic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the Δχ² by which a depth outside beats all inside, or 0 if it fits badly too; and that depth."""
    sensor, (near, far) = job.signal.sensor, job.bounds
    depth = likelihood.best(wider_range(sensor, job.bounds))
    period = min(sensor.unambiguous_range_m, 1e6)
    beyond = np.minimum((depth - far) % period, (near - depth) % period) > _TOLERANCE_M + 2 * np.sqrt(
        systematic
    )
    beyond &= (depth < near) | (depth > far)
    gain = np.zeros_like(depth)
    if not beyond.any():
        return gain, depth
    likelihood = Likelihood(job.signal, likelihood.phasors[:, beyond], likelihood.variance[beyond])
    least = likelihood.least_misfit()
    inner, outer = (likelihood.misfit(d) - least for d in (likelihood.best(job.bounds), depth[beyond]))
    gain[beyond] = (inner - outer) * (outer + least < _MOST_LEFT * inner + 2 * likelihood.usual_misfit)
    return gain, depth


@fused
def _suspicion(
    misfit: np.ndarray, stray: np.ndarray, power: np.ndarray, at_end: np.ndarray, freedom: int, spread: float
) -> np.ndarray:
    """Score each pixel's reasons for a pooled test: excess χ², a depth at the range's end, and weak light."""
    excess = np.minimum(misfit - freedom * stray, 2 * spread) + spread * (
        at_end + 0.7 * (power < _WEAK_POWER)
    )
    # Gross misfits were tested one by one, and stray light does not average out.
    return excess * ((misfit < 2 * _CLEAR_GAIN) & (stray < 2))


def _in_weak_light(
    job: Job, fit: Residuals, depth: np.ndarray, at_end: np.ndarray, known: np.ndarray, systematic: np.ndarray
) -> np.ndarray:
    """Find the pixels that their cell or 3×3 cells put outside, and whose own samples allow that."""
    signal, found = job.signal, np.zeros_like(known)
    spread, freedom = math.sqrt(2 * signal.channels), signal.channels - (signal.known_amplitude is None)
    excess = _suspicion(fit.misfit, signal.stray_factor, signal.power, at_end, freedom, spread)
    suspect = box_sum(cell_sums(excess, _CELL), 1) > _SUSPECT_SIGMAS * spread * 3 * _CELL
    suspect = suspect & cell_sums(~known, _CELL)
    if np.count_nonzero(suspect) <= _FEW_SUSPECTS * suspect.size:
        return found
    pixels = np.flatnonzero(from_cells(box_sum(suspect, 1), _CELL, signal.shape))
    each, (rows, columns) = Likelihood.of(signal, pixels), np.divmod(pixels, signal.shape[1])
    cells = rows // _CELL * suspect.shape[1] + columns // _CELL
    # Bright pixels were tested one by one, and must not outweigh the weak ones in their cell.
    weights = 1 / np.maximum(each.variance, np.sqrt(each.variance * squared(each.phasors).mean(axis=0)) / 3)
    variance = signal.variance.take(pixels) * signal.ideal_spread
    stray = np.sqrt(np.maximum(each.variance - variance, 0))
    parts = [*(weights * each.phasors.real), *(weights * each.phasors.imag), weights**2 * variance]
    sums = np.array(
        [np.bincount(cells, part, suspect.size) for part in (*parts, weights * stray)], np.float32
    )
    sums, count = sums.reshape(-1, *suspect.shape), len(each.phasors)
    # Each cell alone, and with those around it. Stray light does not average out.
    pooled = np.hstack([sums[:, suspect], box_sum(sums, 1)[:, suspect]])
    likelihood = Likelihood(signal, pooled[:count] + 1j * pooled[count:-2], pooled[-2] + pooled[-1] ** 2)
    cell_gains, depths_outside = np.zeros((2, 2, *suspect.shape), np.float32)
    answers = _gain_outside(job, likelihood, np.tile(systematic[::_CELL, ::_CELL][suspect], 2))
    cell_gains[:, suspect], depths_outside[:, suspect] = np.reshape(answers, (2, 2, -1))
    for gain, depth_outside in zip(cell_gains, depths_outside, strict=True):
        if (clear := gain.take(cells) > _CLEAR_GAIN).any():
            # Surfaces inside can add up to a phantom outside, which their pixels one by one do not prefer.
            pixel_gains = each.misfit(depth.flat[pixels]) - each.misfit(depth_outside.take(cells))
            votes = clear * pixel_gains.clip(-_RIM_GAIN, 2 * _RIM_GAIN)
            support = box_sum(np.bincount(cells, votes, suspect.size).reshape(suspect.shape), 1)
            found.flat[pixels] |= clear & (votes > -_RIM_GAIN) & (support.take(cells) > _CLEAR_GAIN / 2)
    return found
