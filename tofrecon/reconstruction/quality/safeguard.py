"""Giving pixels their own depth back where the data show that smoothing did harm.

One pixel cannot tell detail from noise, but a region can: it has more of it than noise would give.
"""

from dataclasses import replace

import numpy as np

from tofrecon.reconstruction._filters import bumps, from_cells, region_mean
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.quality.fit import Fit
from tofrecon.reconstruction.quality.rivals import Evidence
from tofrecon.reconstruction.signal.frequencies import phasors_tell_phase

# A region is 5×5 cells of this side.
_CELL, _RADIUS = 8, 2
# In standard deviations of a pixel's depth: a bump that is a jump, and the most that one pixel counts for.
_JUMP, _MOST = 4.0, 3.0
# Relief is 1 for noise alone. Smoothing starts to lose at the first value, and is worthless at twice that.
_RELIEF = 1.45
# The χ² by which a pixel must prefer another surface: among whole surfaces, and among broken ones.
_MOST_ADVANTAGE, _LEAST_ADVANTAGE = 30.0, 1.0
# A region is wholly broken with this share of jumps, or with this mean share of the usual misfit.
_BROKEN_JUMPS, _BROKEN_MISFIT = 0.55, (0.42, 0.47)
# With a larger mismatch, a poor fit is the model's fault.
_SMALL_MISMATCH = 0.01


def restore_detail(job: Job, fit: Fit) -> Fit:
    """The fit without the two losses that smoothing can cause: relief within a surface, and thin surfaces."""
    if fit.step_m is None or fit.gain is None:
        return fit
    signal = job.signal
    bump = bumps(fit.depth) / signal.depth_noise_m
    jump = np.abs(bump) > _JUMP
    images = np.empty((4, *signal.shape), np.float32)
    np.minimum(
        (np.copysign(np.sqrt(np.abs(fit.gain)), fit.step_m) + bump * ~jump) ** 2, _MOST**2, out=images[0]
    )
    # What no depth explains tells whether the noise here is larger than was thought.
    np.minimum((fit.misfit - fit.gain) / max(signal.channels - 1, 1), _MOST**2, out=images[1])
    images[2], images[3] = jump, np.minimum(fit.misfit / signal.usual_misfit, 2)
    relief, noise, jumps, surprise = region_mean(images, _CELL, _RADIUS)

    # Between dense jumps, too few pixels share a surface for smoothing to gain much.
    relief *= (1 + 4 * jumps**2) / np.maximum(noise, 1)
    share = from_cells(np.minimum(2 - 2 * _RELIEF / np.maximum(relief, _RELIEF), 1), _CELL, signal.shape)
    depth = (fit.depth + share * fit.step_m).clip(*job.bounds)
    misfit = fit.misfit - share * (2 - share) * fit.gain
    fit = replace(fit, depth=depth, amplitude=fit.amplitude.copy(), misfit=misfit, own_share=share)

    broken = (jumps / _BROKEN_JUMPS) ** 2
    if signal.mismatch < _SMALL_MISMATCH:
        broken += np.interp(surprise, _BROKEN_MISFIT, (0, 1))
    needed = np.maximum(_MOST_ADVANTAGE * (1 - broken), _LEAST_ADVANTAGE)
    if phasors_tell_phase(signal.sensor):
        _move_to_own_surfaces(job, fit, share, from_cells(needed, _CELL, signal.shape))
    return fit


def _move_to_own_surfaces(job: Job, fit: Fit, share: np.ndarray, needed: np.ndarray) -> None:
    """Change the images where a depth in the range fits well, and better by the χ² that is `needed`."""
    pixels = np.flatnonzero(fit.misfit > needed * job.signal.stray_factor)
    evidence = Evidence.of(job.signal, pixels)
    own = evidence.best(job.bounds)
    left = evidence.misfit(own)
    advantage = evidence.misfit(fit.depth.take(pixels)) - left
    better = (advantage > needed.take(pixels)) & (left < evidence.usual_misfit + 0.03 * advantage)
    pixels = pixels[better]
    fit.depth.flat[pixels], fit.misfit.flat[pixels], share.flat[pixels] = own[better], left[better], 1
    if job.signal.known_amplitude is None:
        fit.amplitude.flat[pixels] = evidence.amplitude(own)[better]
