"""Giving pixels their own depth back where the data show that smoothing did harm.

One pixel cannot tell detail from noise, but a region can: it has more of it than noise would give.
"""

from dataclasses import replace

import numpy as np

from tofrecon.reconstruction._filters import box_mean, box_sum, bumps, cell_sums, from_cells, region_mean
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.quality.fit import Fit
from tofrecon.reconstruction.quality.rivals import Evidence
from tofrecon.reconstruction.signal.frequencies import phasors_tell_phase

# A region is 5×5 cells of this side.
_CELL, _RADIUS = 8, 2
# In standard deviations of a pixel's depth: a bump that is a jump, and the most that one pixel counts for.
_JUMP, _MOST = 4.0, 3.0
# Noise rarely gives more relief than the first. Smoothing loses from the second on, wholly at twice that.
_QUIET_RELIEF, _RELIEF = 1.2, 1.45
# The χ² by which a pixel must prefer another surface: among whole surfaces, and among broken ones.
_MOST_ADVANTAGE, _LEAST_ADVANTAGE = 30.0, 1.0
# A region is wholly broken with this share of jumps, or with this mean share of the usual misfit.
_BROKEN_JUMPS, _BROKEN_MISFIT = 0.55, (0.42, 0.47)
# With a larger mismatch, a poor fit is the model's fault.
_SMALL_MISMATCH = 0.01
# A dim pixel has less than this share of its neighbours' amplitude. A frame needs this share of them.
_DIM, _MANY_DIM = 0.6, 0.08
# The neighbours' amplitude, over a sample's noise.
_BRIGHT = 1.5


def restore_detail(job: Job, fit: Fit, valid: np.ndarray) -> Fit:
    """The fit without the two losses that smoothing can cause: relief within a surface, and thin surfaces."""
    if fit.step_m is None or fit.gain is None:
        return fit
    signal = job.signal
    relief, noise, jumps, surprise = _survey(job, fit, fit.step_m, fit.gain, valid)
    # Between dense jumps, too few pixels share a surface for smoothing to gain much.
    relief *= (1 + 4 * jumps**2) / np.maximum(noise, 1)
    shares = np.minimum(2 - 2 * _RELIEF / np.maximum(relief, _RELIEF), 1)
    depth, misfit = fit.depth.copy(), fit.misfit.copy()
    if shares.any():
        share = from_cells(shares, _CELL, signal.shape)
        depth = (depth + share * fit.step_m).clip(*job.bounds)
        misfit -= share * (2 - share) * fit.gain
    # Relief that is too faint to restore is an error all the same.
    rough = from_cells((relief - _QUIET_RELIEF).clip(0, 1), _CELL, signal.shape).copy()
    fit = replace(fit, depth=depth, amplitude=fit.amplitude.copy(), misfit=misfit, own_share=rough)

    broken = (jumps / _BROKEN_JUMPS) ** 2
    if signal.mismatch < _SMALL_MISMATCH:
        broken += np.interp(surprise, _BROKEN_MISFIT, (0, 1))
    needed = np.maximum(_MOST_ADVANTAGE * (1 - broken), _LEAST_ADVANTAGE)
    if phasors_tell_phase(signal.sensor):
        needed = np.where(valid, from_cells(needed, _CELL, signal.shape), np.inf)
        needed.flat[_gaps(job, fit, valid)] = 0
        _move_to_own_surfaces(job, fit, rough, needed)
    return fit


def _survey(job: Job, fit: Fit, step_m: np.ndarray, gain: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """For each cell, its region's relief, noise, share of jumps, and share of the usual misfit."""
    signal = job.signal
    # Every second row is plenty in all but the smallest images.
    stride = 2 if signal.shape[0] >= 2 * _CELL * (2 * _RADIUS + 1) else 1
    bump = bumps(fit.depth)[::stride] / signal.depth_noise_m[::stride]
    gain, misfit, jump = gain[::stride], fit.misfit[::stride], np.abs(bump) > _JUMP
    relief = (np.copysign(np.sqrt(np.abs(gain)), step_m[::stride]) + bump * ~jump) ** 2
    # What no depth explains tells whether the noise here is larger than was thought.
    noise = (misfit - gain) / max(signal.channels - 1, 1)
    surprise = np.minimum(misfit / signal.usual_misfit[::stride], 2)
    images = np.stack([np.minimum(relief, _MOST**2), np.minimum(noise, _MOST**2), jump, surprise])
    cell = _CELL // stride, _CELL
    if valid.all():
        return region_mean(images, cell, _RADIUS)
    kept = valid[::stride].astype(np.float32)
    return region_mean(images * kept, cell, _RADIUS) / (region_mean(kept, cell, _RADIUS) + 1e-6)


def _gaps(job: Job, fit: Fit, valid: np.ndarray) -> np.ndarray:
    """The flat indices of dim pixels among bright ones, in regions where together they reject their depths.

    They are the gaps in a mesh or in foliage, and no dark pattern on it, but each is too weak to say so.
    """
    signal = job.signal
    dim = (fit.amplitude < _DIM * signal.amplitude) & valid
    if signal.mismatch >= _SMALL_MISMATCH or np.count_nonzero(dim) < _MANY_DIM * dim.size:
        return np.empty(0, int)
    # In weak light, noise alone makes some pixels dim.
    dim &= box_mean(signal.amplitude**2 / signal.variance, 2) > _BRIGHT**2
    pixels, freedom = np.flatnonzero(dim), 2 * len(signal.phasors) - 0.5
    excess = np.zeros(signal.shape, np.float32)
    excess.flat[pixels] = np.minimum(Evidence.of(signal, pixels).misfit(fit.depth.take(pixels)) - freedom, 9)
    total, count = box_sum(cell_sums(np.stack([excess, dim]), _CELL), _RADIUS)
    rejected = total > np.maximum(3 * np.sqrt(2 * freedom * count), 0.5 * count)
    return pixels[from_cells(rejected, _CELL, signal.shape).take(pixels)]


def _move_to_own_surfaces(job: Job, fit: Fit, share: np.ndarray, needed: np.ndarray) -> None:
    """Change the images where a depth in the range fits well, and better by the χ² that is `needed`."""
    signal = job.signal
    pixels = np.flatnonzero(fit.misfit > needed)
    # Stray light can fake another wrap, so here it counts at its most.
    stray = 1 + signal.stray_variance.take(pixels) / signal.variance.take(pixels)
    needed = needed.take(pixels) * stray / signal.stray_factor.take(pixels)
    possible = fit.misfit.take(pixels) > needed * signal.stray_factor.take(pixels)
    if not possible.any():
        return
    pixels, needed = pixels[possible], needed[possible]
    evidence = Evidence.of(signal, pixels)
    own = evidence.best(job.bounds)
    left = evidence.misfit(own)
    advantage = evidence.misfit(fit.depth.take(pixels)) - left
    better = (advantage > needed) & (left < evidence.usual_misfit + 0.03 * advantage)
    pixels = pixels[better]
    fit.depth.flat[pixels], fit.misfit.flat[pixels], share.flat[pixels] = own[better], left[better], 1
    if signal.known_amplitude is None:
        fit.amplitude.flat[pixels] = evidence.amplitude(own)[better]
