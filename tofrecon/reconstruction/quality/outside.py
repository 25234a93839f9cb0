"""Finding surfaces outside the search range, which a method can only put at its end or in a wrong wrap."""

import math

import numpy as np

from tofrecon._compute import fused
from tofrecon.model._filters import box_sum, cell_sums, from_cells
from tofrecon.model._phasors import squared
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.quality.fit import Fit
from tofrecon.reconstruction.quality.likelihood import Likelihood
from tofrecon.reconstruction.signal.frequencies import wider_range

# By how much χ² a depth outside must win: for a pixel beside others outside, for a few together, and alone.
_LIKELY, _PLAIN = 4.0, 25.0
# It must also leave no more than this share of the best misfit inside, beside noise.
_MOST_LEFT = 0.15
# A surface this close to the range counts as inside.
_TOLERANCE_M = 0.01
# A pixel with less power is too weak to fit badly. Under this share of the cells is no surface.
_WEAK_POWER, _FEW_SUSPECTS = 1.5, 0.005
_CELL, _SUSPECT_SIGMAS = 4, 4.0


def find_outside(job: Job, fit: Fit, void: np.ndarray | None) -> np.ndarray | None:
    """(H, W): the sensor pixels with a surface that a depth outside the range explains, and none inside.

    None if the range holds all that the frequencies can tell apart.
    """
    signal, (near, far) = job.signal, job.bounds
    if wider_range(signal.sensor, job.bounds) == job.bounds:
        return None
    # By what effects leave, a surface may seem to be outside.
    systematic = job.systematic_variance
    outside = np.zeros(signal.shape, bool)
    void = np.zeros_like(outside) if void is None else void
    depth = fit.depth[:: job.factor, :: job.factor]
    at_end = (depth < near + _TOLERANCE_M) | (depth > far - _TOLERANCE_M)
    # Mixed pixels fit some depth outside by chance, so all but the clearest need company.
    pixels = np.flatnonzero((at_end | (fit.misfit > _PLAIN * signal.stray_factor)) & ~void)
    lead = np.zeros(signal.shape, np.float32)
    if pixels.size:
        lead.flat[pixels] = _lead(job, Likelihood.of(signal, pixels), systematic.take(pixels))[0]
    if (plain := lead > _PLAIN).any():
        outside = plain & (at_end | (box_sum(plain.view(np.uint8), 1) >= 4))
    outside |= _in_weak_light(job, fit, depth, at_end, outside | void, systematic)
    if outside.any():
        rim = np.flatnonzero(box_sum(outside, 2) & ~outside)
        outside.flat[rim] = _lead(job, Likelihood.of(signal, rim), systematic.take(rim))[0] > _LIKELY
    return outside & ~void


def _lead(job: Job, evidence: Likelihood, systematic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The χ² by which a depth outside beats all inside, or 0 if it fits badly itself; and that depth."""
    sensor, (near, far) = job.signal.sensor, job.bounds
    depth = evidence.best(wider_range(sensor, job.bounds))
    period = min(sensor.unambiguous_range_m, 1e6)
    beyond = np.minimum((depth - far) % period, (near - depth) % period) > _TOLERANCE_M + 2 * np.sqrt(
        systematic
    )
    beyond &= (depth < near) | (depth > far)
    lead = np.zeros_like(depth)
    if not beyond.any():
        return lead, depth
    evidence = Likelihood(job.signal, evidence.phasors[:, beyond], evidence.variance[beyond])
    least = evidence.least_misfit()
    inner, outer = (evidence.misfit(d) - least for d in (evidence.best(job.bounds), depth[beyond]))
    lead[beyond] = (inner - outer) * (outer + least < _MOST_LEFT * inner + 2 * evidence.usual_misfit)
    return lead, depth


@fused
def _excess(
    misfit: np.ndarray, stray: np.ndarray, power: np.ndarray, at_end: np.ndarray, freedom: int, spread: float
) -> np.ndarray:
    """The reasons to look are a poor fit and light too weak to show one, unless much of it is stray."""
    excess = np.minimum(misfit - freedom * stray, 2 * spread) + spread * (
        at_end + 0.7 * (power < _WEAK_POWER)
    )
    return excess * ((misfit < 2 * _PLAIN) & (stray < 2))


def _in_weak_light(
    job: Job, fit: Fit, depth: np.ndarray, at_end: np.ndarray, known: np.ndarray, systematic: np.ndarray
) -> np.ndarray:
    """The pixels that lie outside by the evidence of a cell or of 3×3 cells, and do not contradict it."""
    signal, found = job.signal, np.zeros_like(known)
    spread, freedom = math.sqrt(2 * signal.channels), signal.channels - (signal.known_amplitude is None)
    excess = _excess(fit.misfit, signal.stray_factor, signal.power, at_end, freedom, spread)
    suspect = box_sum(cell_sums(excess, _CELL), 1) > _SUSPECT_SIGMAS * spread * 3 * _CELL
    suspect = suspect & cell_sums(~known, _CELL)
    if np.count_nonzero(suspect) <= _FEW_SUSPECTS * suspect.size:
        return found
    pixels = np.flatnonzero(from_cells(box_sum(suspect, 1), _CELL, signal.shape))
    each, (rows, columns) = Likelihood.of(signal, pixels), np.divmod(pixels, signal.shape[1])
    cells = rows // _CELL * suspect.shape[1] + columns // _CELL
    # Bright pixels speak for themselves, and must not drown the others.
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
    evidence = Likelihood(signal, pooled[:count] + 1j * pooled[count:-2], pooled[-2] + pooled[-1] ** 2)
    leads, others = np.zeros((2, 2, *suspect.shape), np.float32)
    answers = _lead(job, evidence, np.tile(systematic[::_CELL, ::_CELL][suspect], 2))
    leads[:, suspect], others[:, suspect] = np.reshape(answers, (2, 2, -1))
    for lead, other in zip(leads, others, strict=True):
        if (plain := lead.take(cells) > _PLAIN).any():
            # Surfaces inside can add up to a phantom outside, which their pixels one by one do not prefer.
            gains = each.misfit(depth.flat[pixels]) - each.misfit(other.take(cells))
            votes = plain * gains.clip(-_LIKELY, 2 * _LIKELY)
            support = box_sum(np.bincount(cells, votes, suspect.size).reshape(suspect.shape), 1)
            found.flat[pixels] |= plain & (votes > -_LIKELY) & (support.take(cells) > _PLAIN / 2)
    return found
