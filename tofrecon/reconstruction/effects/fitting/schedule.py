"""Which effects a frame is searched for, and in what order."""

from dataclasses import dataclass

import numpy as np

from tofrecon.model import Camera, Source
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.effects.cells import Cells
from tofrecon.reconstruction.effects.fitting.bounces import Bounces
from tofrecon.reconstruction.effects.fitting.camera_terms import Harmonics, Offsets, Tails
from tofrecon.reconstruction.effects.fitting.indirect import Indirect, fit_indirect
from tofrecon.reconstruction.effects.fitting.joint import JointFit
from tofrecon.reconstruction.effects.fitting.wraps import first_offsets, own_depths
from tofrecon.reconstruction.signal.frequencies import wider_range

_FEWEST_CELLS = 40
# A disagreement counts from this many standard errors. Gathering takes longer, and waits for this share of a
# cell's noise variance, which outlines alone seldom reach.
_SYSTEMATIC_SIGMAS, _WORTH_GATHERING = 4.0, 0.08
_CAMERA_STEPS, _ROUNDS = 8, 2
_MUCH_OUTSIDE = 0.1
# The χ² that indirect light must explain. Offsets that vary over the image take most of its evidence away.
_DEMAND, _SKEWED_DEMAND = 50.0, 10.0


@dataclass(frozen=True)
class Search:
    """What is neither stated nor switched off.

    Attributes:
        assume_multipath: whether to keep indirect light that the frequencies do not show.
        rough: whether one round of gathering will do.
    """

    offsets: bool
    waveform: bool
    glare: bool
    assume_multipath: bool
    rough: bool


def fit_effects(
    job: Job, cells: Cells, search: Search, lens: Camera, source: Source | None
) -> tuple[JointFit, Indirect | None] | None:
    """The fit with only the effects that it kept, and the indirect light; None if the frame is too poor."""
    fit = JointFit(cells, job.signal.gains)
    if min(fit.shape) < 3 or fit.usable.sum() < _FEWEST_CELLS:
        return None
    # A surface outside the range must not pass for a fault of the camera.
    bounds, wider, disagrees, indirect = job.bounds, wider_range(job.signal.sensor, job.bounds), False, None
    skewed = False
    if len(fit.k) > 1:
        fit.depth = own_depths(fit.seen, fit.k, wider)
        fit.step()
        share, chance = fit.systematic_share(), _chance(fit)
        worth = share > _WORTH_GATHERING
        if share > chance and (search.offsets or search.waveform or search.glare):
            _fit_camera(job, fit, search, wider)
            share = fit.systematic_share()
        # Offsets that vary over the image can imitate all of a simple scene's indirect light.
        skewed = fit.offsets is not None and len(fit.offsets.polynomial()) > 1
        disagrees = skewed or (worth and share > chance)
        if np.mean((fit.depth != fit.depth.clip(*bounds))[fit.usable]) > _MUCH_OUTSIDE:
            bounds = wider
    if disagrees or search.assume_multipath:
        for effect in fit.harmonics, fit.tails:
            if effect:
                effect.simplify()
        fit.update()
        rays = lens.scaled(1 / cells.size).unfolded_rays(fit.shape).astype(np.float32)
        demand = 0 if search.assume_multipath else _SKEWED_DEMAND if skewed else _DEMAND
        bounces = Bounces(job.backend, fit.k, source, job.signal.amplitude_unit, demand)
        indirect = fit_indirect(job.backend, fit, bounces, rays, bounds, 1 if search.rough else _ROUNDS)
        if indirect is None:
            fit.bounces = None
            _fit_camera(job, fit, search, wider)
    fit.forget_dropped()
    return fit, indirect


def _fit_camera(job: Job, fit: JointFit, search: Search, bounds: tuple[float, float]) -> None:
    sensor = job.signal.sensor
    fit.harmonics, fit.tails, fit.remainder = None, None, np.zeros_like(fit.remainder)
    if search.offsets:
        witnesses = fit.measured[:, fit.plain if fit.plain.sum() >= _FEWEST_CELLS else fit.usable]
        fit.offsets = Offsets(
            first_offsets(witnesses, fit.k, job.bounds, sensor.unambiguous_range_m), fit.cells
        )
    fit.update()
    fit.depth = own_depths(fit.seen, fit.k, bounds)
    fit.harmonics = Harmonics(sensor, fit.cells.one_amplitude) if search.waveform else None
    fit.tails = Tails(fit.cells) if search.glare else None
    _settle(fit)
    if fit.harmonics and fit.systematic_share() > _chance(fit) and fit.harmonics.loosen():
        _settle(fit)


def _settle(fit: JointFit) -> None:
    for step in range(_CAMERA_STEPS):
        # Only large harmonics are so far from linear as to need more than two steps.
        if fit.step() or (step and not (fit.harmonics and fit.harmonics.large)):
            break


def _chance(fit: JointFit) -> float:
    return _SYSTEMATIC_SIGMAS / float(np.sqrt(2 * fit.usable.sum()))
