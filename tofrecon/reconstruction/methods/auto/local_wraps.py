"""Wraps at a live rate: lifting on cells, and then each pixel's choice among the wraps around it."""

import math
from typing import Any

import numpy as np

from tofrecon.optim.lifting import IntervalQuadratics, solve_lifted
from tofrecon.reconstruction._filters import from_cells
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.intervals import intervals_for
from tofrecon.reconstruction.kernels.phasor_term import PhasorTerm
from tofrecon.reconstruction.signal.frequencies import phasors_tell_phase

P = dict(pools=((1, 4.0, 0.1), (2, 3.0, 0.1)), mix=0.1, infl=2.0, stray=0.25, cell=4, it=20, cit=15, cj=3.0, cd=0.15, cc=0.5,
         passes=((4, 0.5), (2, 1.0), (1, 1.0)), disc=0.15, contrast=0.5)


def suits_local_wraps(job: Job) -> bool:
    """Only a region's whole outline decides among exact aliases, and a pulse's phasors hide its depth."""
    sensor, (near, far) = job.signal.sensor, job.bounds
    return far - near <= sensor.unambiguous_range_m * (1 + 1e-6) and phasors_tell_phase(sensor)


def local_wraps(job: Job, data: PhasorTerm) -> tuple[Any, Any]:
    """The planes of a rough depth, and of the pooled phasors that it belongs to."""
    signal, planes, backend = job.signal, data.planes, job.backend
    pooled = data.waves
    for stride, a, b in P["pools"]:
        pooled = data.pooled(pooled, stride, a, b)
    view = planes.view(pooled)
    parts = view[layout.WAVE_PARTS :]
    doubt = P["infl"] * view[layout.WAVE_VARIANCE] + P["mix"] ** 2 / len(parts) * (parts * parts).sum(axis=0)
    if signal.mismatch:
        doubt += backend.to_device(P["stray"] * signal.ideal_spread * signal.stray_variance)
    cell = P["cell"]
    centres = np.s_[..., min(cell // 2, (signal.shape[0] - 1) % cell) :: cell, min(cell // 2, (signal.shape[1] - 1) % cell) :: cell]
    coarse = _lifted(job, *(np.ascontiguousarray(backend.to_host(each[centres])) for each in (parts, doubt)))
    depth, doubt = planes.pack(from_cells(coarse, cell, signal.shape)), planes.pack(doubt)
    for stride, cost in P["passes"]:
        depth = data.chosen(pooled, doubt, depth, job.bounds, stride, (cost, P["disc"], P["contrast"]))
    return depth, pooled


def _lifted(job: Job, parts: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    sensor, gains = job.signal.sensor, job.signal.gains
    grid = np.linspace(*job.bounds, 2 * intervals_for(sensor, job.bounds, 4) + 1)
    phases = grid[:, None] * sensor.wavenumbers
    waves = np.stack([gains * np.cos(phases), gains * np.sin(phases)], axis=-1).reshape(len(grid), -1)
    power = (parts * parts).sum(axis=0)
    volume = np.einsum("dp,phw->dhw", (waves * (-2 / math.hypot(*gains))).astype(np.float32), parts * (np.sqrt(power) / doubt))
    steps = [np.diff(parts, axis=2, append=parts[..., -1:]), np.diff(parts, axis=1, append=parts[:, -1:])]
    units = parts / np.sqrt(power + 1e-20)
    steps = [np.diff(units, axis=2, append=units[..., -1:]), np.diff(units, axis=1, append=units[:, -1:])]
    unlike = np.array([(step * step).sum(axis=0) for step in steps]) / (P["cc"] * (1 + len(parts) * doubt / (power + 1e-20)))
    weight = P["cj"] / float(sensor.wrap_lengths_m.min()) * (P["cd"] + (1 - P["cd"]) / (1 + unlike**2))
    cost = IntervalQuadratics.from_samples(job.backend.to_device(volume), job.bounds)
    solution = solve_lifted(cost, weight, isotropic=False, max_iterations=P["it"], coarse_iterations=P["cit"], polish=False)
    return job.backend.to_host(solution.x)
