"""The default method, "auto": unwrap the phases, descend from that surface, and restore lost detail.

It reads a job from which the effects have been removed, changes nothing in it, and gives an `Estimate`. The
data term and the numbers of iterations depend on the input, the upsampling factor and the lens's blur.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from tofrecon._compute import Blank, Planes, Table, filled, frozen, fused, places, resident
from tofrecon.errors import InputError
from tofrecon.model._filters import box_mean, in_cells, steady_slopes
from tofrecon.model.sensor import phasors_tell_phase
from tofrecon.reconstruction._job import Estimate, Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.blurred_term import BlurredTerm
from tofrecon.reconstruction.kernels.depth_term import DepthTerm, pooled
from tofrecon.reconstruction.kernels.moves import BlockMoves, BlurredMoves
from tofrecon.reconstruction.kernels.phasor_term import PhasorTerm
from tofrecon.reconstruction.methods.auto import deblurring, weights
from tofrecon.reconstruction.methods.auto.descent import Descent, Iterate, Schedule
from tofrecon.reconstruction.methods.auto.detail import with_detail
from tofrecon.reconstruction.methods.memory import require_blur_memory
from tofrecon.reconstruction.signal.analysis import Signal
from tofrecon.reconstruction.signal.ranges import Ranges
from tofrecon.reconstruction.signal.shared_noise import shared_noise, with_shared_noise
from tofrecon.reconstruction.unwrapping import CELL, Unwrapping

# The schedule at each upsampling factor. At 1 there are no blocks to split, and the wraps stay the
# unwrapper's.
_THOROUGH = {
    1: Schedule(5, 30, (), 1.0, momentum=None),
    2: Schedule(10, 20, range(0, 10, 2), 3.0),
    3: Schedule(10, 30, range(0, 10, 2), 3.0),
    4: Schedule(10, 30, range(0, 10, 2), 3.0),
}
_FAST = {
    1: Schedule(1, 14, (), 0.3, momentum=None, monitored=False),
    2: Schedule(3, 10, (0, 2), 3.0),
    3: Schedule(4, 15, (0, 1, 3), 3.0),
    4: Schedule(4, 15, (0, 1, 3), 3.0),
}
# A depth camera's frame has no wrong wraps to mend.
_OF_DEPTH = Schedule(2, 40, (), 0.3, momentum=None)
# Under a blur: the schedules on the Wiener-filtered frame, and then on the frame itself.
_SHARPENED = Schedule(3, 15, (0, 2), 3.0)
_BLURRED = Schedule(14, 12, range(0, 14, 2), 4.0, graduated=10, momentum=0.7)
# With `fast`, the wraps are found on cells of twice the side, if that leaves so many.
_FEWEST_FAST_CELLS = 1000
# A blur up to this standard deviation in sensor pixels is not undone.
_NEGLIGIBLE_BLUR_PX = 0.22
# A depth camera's descent has no far bound, so this stands in for infinity.
_FARTHEST_M = 1e6

_Run = tuple[Iterate, np.ndarray | None]


def auto(job: Job[Signal]) -> Estimate:
    """Reconstruct the depth of a raw frame."""
    _require_factor(job, job.signal.channels)
    phasors = PhasorTerm.of(job.backend, job.signal)
    unwrapping = _unwrapping(job, phasors)
    depth = unwrapping.depth(job.wraps)
    rough_m = resident(phasors.planes.view(depth)[0])
    signal = with_shared_noise(
        job.signal, shared_noise(job.signal, rough_m) if job.shared_m2 is None else job.shared_m2
    )
    job, phasors = replace(job, signal=signal), PhasorTerm.of(job.backend, signal)
    rough = unwrapping.surface(phasors, depth)
    if not job.settings.fast and job.imaging.blur_px > _NEGLIGIBLE_BLUR_PX * job.factor:
        return _under_blur(job, phasors.image(rough, layout.DEPTH))
    schedule = (_FAST if job.settings.fast else _THOROUGH)[job.factor]
    descent, (last, energies) = _under_block_mean(job, phasors, rough, schedule, 1 + schedule.steps)
    estimate = _estimate(job, descent, (last, energies))
    if job.factor > 1:
        return estimate
    model = resident(phasors.planes.view(last.fit.local)[: layout.DEPTH_PULL + 1])
    depth, variance = _with_detail(estimate.depth, model, signal.depth_noise_m, *map(float, job.bounds))
    return replace(estimate, depth=depth, variance=variance)


def auto_of_depth(job: Job[Ranges]) -> Estimate:
    """Denoise, and if asked upsample, a depth camera's frame."""
    _require_factor(job, 2)
    ranges, smoothness = job.signal, job.settings.smoothness
    if job.settings.fast and job.factor == 1:
        # The descent would take half of the frame's time to gain 2% on its own start.
        estimate = Estimate(
            pooled(ranges.bridged[0], ranges.bridged[1], smoothness),
            pooled=True,
            parameters={"smoothness": smoothness},
        )
    else:
        estimate = _descended(job)
    if job.factor > 1:
        return estimate
    depth, variance = _with_own_detail(estimate.depth, ranges.depth_m, ranges.depth_noise_m)
    return replace(estimate, depth=depth, variance=variance)


def _descended(job: Job[Ranges]) -> Estimate:
    """Run the descent on a depth camera's frame."""
    term = DepthTerm(job.backend, job.signal)
    schedule = (_FAST if job.settings.fast else _THOROUGH | {1: _OF_DEPTH})[job.factor]
    job.progress(0, 1 + schedule.steps)
    surface, prior, bounds = term.surface(), weights.surface_prior(job), (0.0, _FARTHEST_M)
    data: Any = term
    if job.factor > 1:
        surface, data = _enlarged(job, term.planes, surface), weights.depth_term(job)
    moves = BlockMoves(data, prior, (0.0, job.bounds[1])) if schedule.moves else None
    descent = Descent(data, prior, moves, schedule, bounds, lambda k: job.progress(k + 1, 1 + schedule.steps))
    return _estimate(job, descent, descent.run(surface, range(schedule.steps)))


@fused
def _with_detail(
    depth: np.ndarray, model: np.ndarray, noise_m: np.ndarray, near: float, far: float
) -> tuple[np.ndarray, np.ndarray]:
    """Restore detail to a raw frame's depth, with residuals from the data term's local model.

    The pull is scaled by the curvature, so an outlier's residual keeps its robust weight.
    """
    curvature, pull = model
    # In light below the noise, a pixel's phase holds no information.
    noise_m = np.minimum(noise_m, far - near)
    deviates = pull / np.sqrt(2 * curvature + 1e-12)
    restored, variance = with_detail(depth, deviates * noise_m, noise_m)
    return restored.clip(near, far), variance


@fused
def _with_own_detail(
    depth: np.ndarray, measured: np.ndarray, noise_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return with_detail(depth + 0 * noise_m, measured - depth, noise_m)


def _require_factor(job: Job, channels: int) -> None:
    if job.factor > layout.MAX_FACTOR or channels > layout.MAX_CHANNELS:
        raise InputError(
            f"the method 'auto' takes factors up to {layout.MAX_FACTOR} and up to {layout.MAX_CHANNELS} "
            f"measurements a pixel, not {job.factor} and {channels}; use fewer, or another method"
        )


def wraps_and_noise(job: Job[Signal]) -> tuple[np.ndarray, np.ndarray]:
    """Give the unwrapper's guide and the `shared_noise` on the host, for later frames to reuse."""
    phasors = PhasorTerm.of(job.backend, job.signal)
    guide = _unwrapping(job, phasors).guide()
    shared_m2 = shared_noise(job.signal, resident(phasors.planes.view(guide)[0]))
    return frozen(job.backend.to_host(guide)), frozen(np.asarray(shared_m2))


def _unwrapping(job: Job, phasors: PhasorTerm) -> Unwrapping:
    signal, settings = job.signal, job.settings
    noise_rad = signal.typical_noise_m * float(signal.sensor.wavenumbers.max())
    cell = (
        2 * CELL if settings.fast and signal.variance.size >= _FEWEST_FAST_CELLS * (2 * CELL) ** 2 else CELL
    )
    return Unwrapping(phasors, signal.systematic_variance, job.bounds, noise_rad, settings.smoothness, cell)


def _under_block_mean(
    job: Job, phasors: PhasorTerm, rough: Any, schedule: Schedule, total: int
) -> tuple[Descent, _Run]:
    """Run the descent for a K without blur. Its steps are reported as the first of `total`."""
    job.progress(0, total)
    prior = weights.surface_prior(job)
    surface = _enlarged(job, phasors.planes, rough)
    data: Any = phasors
    if schedule.moves or not phasors_tell_phase(job.signal.sensor):
        data = weights.robust_term(job, phasors.image(rough, layout.DEPTH))
    else:
        phasors.make_robust(job.signal.usual_misfit, weights.ROBUST_SCALE, weights.GAIN_SPREAD)
    moves = BlockMoves(data, prior, job.bounds) if schedule.moves else None
    descent = Descent(data, prior, moves, schedule, job.bounds, lambda k: job.progress(k + 1, total))
    return descent, descent.run(surface, range(schedule.steps))


def _under_blur(job: Job, rough: np.ndarray) -> Estimate:
    """Deblur in two descents: on the Wiener-filtered frame for thin things, then on the frame for edges."""
    require_blur_memory(job)
    job = deblurring.with_pattern_error(job)
    done, sharp = 1 + _SHARPENED.steps, deblurring.sharpened(job)
    total, phasors = done + _BLURRED.steps, PhasorTerm.of(job.backend, sharp.signal)
    unwrapping = _unwrapping(sharp, phasors)
    start = _under_block_mean(
        sharp, phasors, unwrapping.surface(phasors, unwrapping.depth()), _SHARPENED, total
    )[1][0].surface
    job = deblurring.with_mixing_error(job)
    data = BlurredTerm(weights.robust_term(job, rough, deblurring.GAIN_SPREAD), job.imaging, rough)
    prior = weights.surface_prior(job).widened(deblurring.WIDER_SCALE)
    moves, inflation = BlurredMoves(data, prior, job.bounds), deblurring.FIRST_INFLATION
    descent = Descent(
        data, prior, moves, _BLURRED, job.bounds, lambda k: job.progress(done + k, total), inflation
    )
    run = descent.run(deblurring.without_ringing(job, start), range(_BLURRED.steps))
    return _estimate(job, descent, run)


def _enlarged(job: Job, coarse: Planes, surface: Any) -> Any:
    """Upsample a surface to the result's resolution, with each sensor pixel as a small plane."""
    if job.factor == 1 and job.settings.fast:
        return surface
    fields, signal = resident(coarse.view(surface)), job.signal
    if not isinstance(signal, Signal):
        small = _with_steady_slopes(fields, fields[layout.BRIGHTNESS])
    elif signal.known_amplitude is None:
        small = _with_steady_slopes(fields, _brightness(signal.amplitude, signal.variance))
    else:
        small = _with_steady_slopes(fields, 0.0)
    planes, bounds = Planes(job.backend, job.shape), map(float, job.bounds)
    return filled(planes, layout.SURFACE_FIELDS, _facets, Blank(job.shape), Table(small), job.factor, *bounds)


@fused
def _brightness(amplitude: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Give the starting log amplitude. It is smoothed in weak light, where noise would pass for edges."""
    wide = box_mean(amplitude, 3)
    amplitude = wide + (amplitude - wide) * wide**2 / (wide**2 + 4 * variance)
    return np.log(amplitude + 0.2 * np.sqrt(variance)).clip(-layout.MAX_BRIGHTNESS, layout.MAX_BRIGHTNESS)


@fused
def _with_steady_slopes(fields: np.ndarray, brightness: np.ndarray | float) -> np.ndarray:
    """Take the slopes from near neighbours where those are steeper than the unwrapper's wider ones."""
    depth, wide = fields[layout.DEPTH], fields[layout.SLOPE_X : layout.BRIGHTNESS]
    near = steady_slopes(depth, 2)
    return np.stack([depth, *np.where(abs(near) > abs(wide), near, wide), brightness + 0 * depth])


@fused
def _facets(grid: Blank, fields: Table, factor: int, near: float, far: float) -> np.ndarray:
    depth, slope_x, slope_y, brightness = in_cells(grid, fields, factor)
    down, across = ((at + 0.5) / factor - np.floor((at + 0.5) / factor) - 0.5 for at in places(grid))
    depth = (depth + slope_x * across + slope_y * down).clip(near, far)
    return np.stack([depth, slope_x / factor, slope_y / factor, brightness])


def _estimate(job: Job, descent: Descent, run: _Run) -> Estimate:
    """Collect a descent's depth, parameters and hints for the quality stage."""
    prior, data, to_host = descent.prior, descent.data, job.backend.to_host
    last, energies = run
    view = prior.planes.view(last.surface)
    has_shares = prior.shading and (job.factor > 1 or isinstance(data, BlurredTerm))
    parameters = {
        "smoothness": job.settings.smoothness,
        "strength": prior.strength,
        "scale_m": prior.typical_scale_m,
        "stiffness_px": prior.stiffness,
        "shading": prior.shading,
    }
    return Estimate(
        resident(view[layout.DEPTH]),
        pooled=True,
        parameters=parameters,
        energy=energies,
        brightness=np.exp(to_host(view[layout.BRIGHTNESS])) if has_shares else None,
        margin=resident(prior.planes.view(descent.moves.margin)[0]) if descent.moves else None,
        misfit=to_host(data.planes.view(last.fit.planes)[layout.FIT_MISFIT])
        if isinstance(data, BlurredTerm)
        else None,
        own_fit=last.fit if isinstance(data, PhasorTerm) else None,
    )
