"""The default method's first stage: lifting on cells, and then each pixel's choice among its own wraps."""

import math
from typing import Any

import numpy as np

from tofrecon.optim.lifting import IntervalQuadratics, solve_lifted
from tofrecon.reconstruction._filters import from_cells
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.intervals import intervals_for
from tofrecon.reconstruction.kernels.phasor_term import PhasorTerm
from tofrecon.reconstruction.methods.auto.wraps import INTERVALS_PER_WRAP
from tofrecon.reconstruction.quality.uncertainty import effects_variance
from tofrecon.reconstruction.signal.frequencies import phasors_tell_phase

# The stride of each pooling, and how unlike a neighbour may be: in units of the noise, and of the power.
_POOLINGS = (1, 6.0, 0.1), (2, 4.0, 0.1)
# It follows where a typical pixel's phase is uncertain by more than this.
_WEAK_POOLING, _WEAK_RAD = (4, 4.0, 0.0), 0.2
# Overlapping windows share their noise. A pixel may straddle an edge, and little of the stray light is usual.
_SHARED_NOISE, _MIXING_ERROR, _STRAY_SHARE = 4.0, 0.15, 0.25
# Removing an effect turns the phases by errors that whole regions share, so their square counts many times.
_DOUBT_SHARE = 30.0
_CELL, _ITERATIONS, _COARSE_ITERATIONS = 4, 10, 15
# The χ² of a jump by one wrap, its share where the phasors jump too, and the contrast at which they do.
_CELL_JUMPS, _PIXEL_JUMPS = (1.0, 0.15, 0.5), (3.0, 0.1, 0.5)
# A pixel first asks the cells around it, and then the pixels.
_STRIDES = _CELL, 2
# The surface lies within so many standard deviations of each pixel's own depth, which would otherwise pass
# for an outlier. Its slopes span so many pixels.
_SIGMAS, _SLOPE_STRIDE = 2.5, 4


def suits_local_wraps(job: Job) -> bool:
    """Only a region's whole outline decides among exact aliases, and a pulse's phasors hide its depth."""
    sensor, (near, far) = job.signal.sensor, job.bounds
    return far - near <= sensor.unambiguous_range_m * (1 + 1e-6) and phasors_tell_phase(sensor)


def local_depth(job: Job) -> np.ndarray:
    """A rough depth (H, W) in the right valley of each pixel's misfit."""
    data = PhasorTerm(job.backend, job.signal)
    return data.image(local_surface(job, data), layout.DEPTH)


def local_surface(job: Job, data: PhasorTerm) -> Any:
    """The planes of a rough surface."""
    return data.surface(*_choose(job, data), job.bounds, _SIGMAS, _SLOPE_STRIDE)


def _choose(job: Job, data: PhasorTerm) -> tuple[Any, Any]:
    """The planes of a rough depth, and of the pooled phasors that it fits."""
    signal, planes, backend = job.signal, data.planes, job.backend
    weak = signal.typical(signal.depth_noise_m) * float(signal.sensor.wavenumbers.max()) > _WEAK_RAD
    pooled = data.waves
    for pooling in (*_POOLINGS, *[_WEAK_POOLING] * weak):
        pooled = data.pooled(pooled, *pooling)
    parts = planes.view(pooled)[layout.WAVE_PARTS :]
    doubt = _SHARED_NOISE * planes.view(pooled)[layout.WAVE_VARIANCE]
    turn = _DOUBT_SHARE * float(np.mean(signal.sensor.wavenumbers**2)) * effects_variance(job)
    doubt += backend.to_device(_MIXING_ERROR**2 + turn) * (parts * parts).mean(axis=0)
    if signal.mismatch:
        doubt += backend.to_device(_STRAY_SHARE * signal.ideal_spread * signal.stray_variance)
    centres = ..., *(slice(min(_CELL // 2, (side - 1) % _CELL), None, _CELL) for side in signal.shape)
    cells = _lifted(job, *(np.ascontiguousarray(backend.to_host(each[centres])) for each in (parts, doubt)))
    depth, doubt = planes.pack(from_cells(cells, _CELL, signal.shape)), planes.pack(doubt)
    cost, *edges = _PIXEL_JUMPS
    for stride in _STRIDES:
        depth = data.chosen(
            pooled, doubt, depth, job.bounds, stride, cost * job.settings.smoothness**0.5, *edges
        )
    return depth, pooled


def _lifted(job: Job, parts: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    """The depths that minimize χ² plus weighted TV, for the phasors' parts (2 F, h, w) and their variance."""
    sensor, gains = job.signal.sensor, job.signal.gains
    grid = np.linspace(*job.bounds, 2 * intervals_for(sensor, job.bounds, INTERVALS_PER_WRAP) + 1)
    phases = grid[:, None] * sensor.wavenumbers
    models = np.stack([gains * np.cos(phases), gains * np.sin(phases)], axis=-1).reshape(len(grid), -1)
    models = (models / math.hypot(*gains)).astype(np.float32)
    power = (parts * parts).sum(axis=0) + 1e-20
    volume = np.einsum("dp,phw->dhw", models, parts * (-2 * np.sqrt(power) / doubt))

    cost, discount, contrast = _CELL_JUMPS
    units = parts / np.sqrt(power)
    steps = np.diff(units, axis=2, append=units[..., -1:]), np.diff(units, axis=1, append=units[:, -1:])
    unlike = np.array([(step * step).sum(axis=0) for step in steps])
    unlike *= power / (contrast * (power + len(parts) * doubt))
    weight = (discount + (1 - discount) / (1 + unlike**2)) * (cost / float(sensor.wrap_lengths_m.min()))
    solution = solve_lifted(
        IntervalQuadratics.from_samples(job.backend.to_device(volume), job.bounds),
        weight * job.settings.smoothness**0.5,
        isotropic=False,
        max_iterations=_ITERATIONS,
        coarse_iterations=_COARSE_ITERATIONS,
        polish=False,
    )
    return job.backend.to_host(solution.x)
