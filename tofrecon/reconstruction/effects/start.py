"""Where the fit starts: offsets that let the frequencies agree, and each cell's wrap."""

from dataclasses import replace

import numpy as np

from tofrecon._compute import Backend
from tofrecon.model._filters import box_mean
from tofrecon.model._phasors import squared, turns
from tofrecon.model.effects import PhaseOffsets
from tofrecon.reconstruction.effects.cell_model import OFFSETS, CellModel
from tofrecon.reconstruction.effects.first_offsets import LARGE_RAD, first_offsets
from tofrecon.reconstruction.effects.geometry import Geometry
from tofrecon.reconstruction.effects.unknowns import Unknowns
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.phasor_term import PhasorTerm
from tofrecon.reconstruction.signal.frequencies import best_depth, wider_range
from tofrecon.reconstruction.unwrapping import Unwrapping

Bounds = tuple[float, float]

FEWEST_CELLS = 40
# Until it is known, indirect light turns a phasor by about this much, and adds this share of its neighbours'.
_TURN_RAD, _NEIGHBOURS_SHARE = 0.25, 0.05
_MUCH_OUTSIDE = 0.1
# A shift has torn a scene in two if this share of it lies so near the ends of the period.
_TORN_SHARE, _TORN_M = 0.002, 0.15


def started(
    backend: Backend, model: CellModel, unknowns: Unknowns, bounds: Bounds
) -> tuple[CellModel, Geometry, Bounds]:
    """The model with its first offsets and depths, the cells' rays, and the range in which the depths lie."""
    cells, sensor, offsets = model.cells, model.grid.sensor, model.chain[OFFSETS]
    assert isinstance(offsets, PhaseOffsets)
    k, period = cells.wavenumbers.ravel(), sensor.unambiguous_range_m
    phasors = offsets.undo(model.waveform.undo(cells.phasors, model.grid), model.grid)
    start, stated, free = np.zeros(len(k)), offsets.stated, unknowns.chain[OFFSETS].values is None
    if free:
        plain = cells.usable & (cells.phase_variance.max(axis=0) < 0.01)
        chosen = plain if plain.sum() >= FEWEST_CELLS else cells.usable
        start = first_offsets(phasors[:, chosen], cells.noise[chosen], k[:, None], bounds, period)
    # A surface outside the range must not pass for a fault of the camera.
    wider = wider_range(sensor, bounds)
    own = best_depth(k, phasors[:, cells.usable][:, ::3] * turns(-start)[:, None], wider)
    bounds = wider if np.mean(own != own.clip(*bounds)) > _MUCH_OUTSIDE else bounds

    def with_offsets(found: np.ndarray) -> CellModel:
        # The fit holds the part still that moves all depths alike.
        along = k * (k @ found) / (k @ k)
        turned = model.replaced(OFFSETS, replace(offsets, values=found - along, stated=stated + along))
        return unwrapped(
            backend,
            turned,
            phasors * turns(-found)[:, None, None],
            cells.noise,
            bounds,
            unknowns.multipath_chance,
        )

    model, geometry = with_offsets(start), Geometry.of(cells, unknowns.lens, period)
    if not free:
        return model, geometry, bounds
    large, depth = bool(np.linalg.norm(start) > LARGE_RAD), model.depth[cells.usable]
    shift, evident = geometry.flattest_shift(
        model.depth.ravel(), model.depth_variance.ravel(), cells.usable.ravel()
    )
    if not (large or evident):
        return model, geometry, bounds
    # A stated range is the user's word on the shift, and an assumed lens cannot overrule the least one.
    torn = np.mean(np.minimum(depth - bounds[0], bounds[1] - depth) < _TORN_M) > _TORN_SHARE
    if bounds[1] - bounds[0] > 0.99 * period and (torn or (large and evident and unknowns.lens)):
        return with_offsets(start - shift * k), geometry.shifted(0.0), bounds
    return model, geometry.shifted(shift), bounds


def unwrapped(
    backend: Backend,
    model: CellModel,
    direct: np.ndarray,
    noise: np.ndarray,
    bounds: Bounds,
    multipath_chance: float,
) -> CellModel:
    """The model at the depths that the cells' `direct` phasors show."""
    power = squared(direct).mean(axis=0)
    data = PhasorTerm(backend, model.grid.sensor, direct, noise, np.ones(len(direct)))
    systematic = (
        _TURN_RAD**2 * power + multipath_chance * (_NEIGHBOURS_SHARE * box_mean(np.sqrt(power), 5)) ** 2
    )
    depth = data.image(Unwrapping(data, systematic, bounds, 0.0, cell=1).surface(), layout.DEPTH)
    return model.at(depth, model.amplitude).refined().refined()
