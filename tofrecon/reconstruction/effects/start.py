"""The starting point of the effects' fit: first phase offsets, a first glare, and each cell's wrap.

The fit is local, so these come from global searches. It builds a `CellModel`, and changes no sample.
"""

import math

import numpy as np

from tofrecon._compute import Backend
from tofrecon.model import Sensor
from tofrecon.model._filters import box_mean
from tofrecon.model._phasors import squared, unit_phasor
from tofrecon.model.effects import Grid, PhaseOffsets, Scattering
from tofrecon.model.glare import unscattered
from tofrecon.reconstruction.effects.cell_model import CellModel
from tofrecon.reconstruction.effects.cells import Cells
from tofrecon.reconstruction.effects.first_offsets import LARGE_RAD, first_offsets
from tofrecon.reconstruction.effects.geometry import CellGeometry
from tofrecon.reconstruction.effects.unknowns import Unknowns
from tofrecon.reconstruction.kernels.phasor_term import PhasorTerm
from tofrecon.reconstruction.signal.frequencies import best_depth, wider_range
from tofrecon.reconstruction.unwrapping import Unwrapping

Bounds = tuple[float, float]

# A fit needs at least so many usable cells.
FEWEST_CELLS = 40
_OFFSETS = PhaseOffsets().name
# Until it is known, indirect light turns a phasor by about this much, and adds this share of its neighbours'.
_TURN_RAD, _NEIGHBOURS_SHARE = 0.25, 0.05
# The search range is widened if more than this share of the cells lies outside it.
_MUCH_OUTSIDE = 0.1
# The shares of scattered light that the first search tries.
_GLARE_SHARES = np.array([0, 0.005, 0.01, 0.02, 0.03, 0.045], np.float32)
# A shift has torn a scene in two if this share of it lies so near the ends of the period.
_TORN_SHARE, _TORN_M = 0.002, 0.15


def initial_model(
    backend: Backend, cells: Cells, unknowns: Unknowns, bounds: Bounds
) -> tuple[CellModel, CellGeometry, Bounds]:
    """Give the model with its first offsets and depths, the cells' geometry, and the range to search."""
    sensor = unknowns.model.sensor
    grid, k = Grid(sensor, cells.shape, cells.size), cells.wavenumbers.ravel()
    camera, amplitude = unknowns.on_cells(grid), np.sqrt(squared(cells.phasors).mean(axis=0) + 1e-12)
    multipath_factor = np.ones_like(cells.phasors)
    if cells.depth_m is not None:
        model = CellModel(cells, camera, multipath_factor, cells.depth_m, amplitude)
        geometry = CellGeometry.of(cells, unknowns.lens, math.inf)
        return _with_first_glare(model, geometry, unknowns), geometry, bounds
    phasors, period = camera.waveform.undo(cells.phasors, grid), sensor.unambiguous_range_m
    for effect in camera.effects[:0:-1]:
        phasors = effect.undo(phasors, grid)
    start, is_new = (
        np.zeros(len(k)),
        _OFFSETS in unknowns.free and unknowns.model.named[_OFFSETS].values is None,
    )
    if is_new:
        plain = cells.usable & (cells.phase_variance.max(axis=0) < 0.01)
        chosen = plain if plain.sum() >= FEWEST_CELLS else cells.usable
        start = first_offsets(phasors[:, chosen], k[:, None], bounds, period)
    # A surface outside the range must not pass for a fault of the camera.
    if (wider := wider_range(sensor, bounds)) != bounds:
        own = best_depth(k, phasors[:, cells.usable][:, ::3] * unit_phasor(-start)[:, None], wider)
        bounds = wider if np.mean(own != own.clip(*bounds)) > _MUCH_OUTSIDE else bounds

    def with_offsets(found: np.ndarray) -> CellModel:
        # The part that moves all depths alike counts as stated, so that the fit holds it fixed.
        along = k * round(float(k @ found / (k @ k)), 6)
        turned = camera.with_named({_OFFSETS: PhaseOffsets(found - along, along)}) if is_new else camera
        direct = phasors * unit_phasor(-found)[:, None, None]
        depth = _depths(backend, sensor, direct, cells.noise, bounds, unknowns.multipath_chance)
        return CellModel(cells, turned, multipath_factor, depth, amplitude)

    model, geometry = with_offsets(start), CellGeometry.of(cells, unknowns.lens, period)
    if not (is_new or unknowns.is_shifted):
        return _with_first_glare(model, geometry, unknowns), geometry, bounds
    large, depth = bool(np.linalg.norm(start) > LARGE_RAD), model.depth[cells.usable]
    shift, evident = geometry.flattest_shift(
        model.depth.ravel(), model.depth_variance.ravel(), cells.usable.ravel()
    )
    if not (large or evident or unknowns.is_shifted):
        return model, geometry, bounds
    # A stated range settles the shift. Under an assumed lens, planes alone cannot overrule the least shift.
    torn = np.mean(np.minimum(depth - bounds[0], bounds[1] - depth) < _TORN_M) > _TORN_SHARE
    if is_new and bounds[1] - bounds[0] > 0.99 * period and (torn or (large and evident and unknowns.lens)):
        return with_offsets(start - shift * k), geometry.shifted(0.0), bounds
    return model, geometry.shifted(shift), bounds


def _with_first_glare(model: CellModel, geometry: CellGeometry, unknowns: Unknowns) -> CellModel:
    """Start an unknown glare at the share that leaves the planes flattest.

    At one frequency only planes show it. Beside a bright hand, it bends a wall too far for the fit to take
    that wall for a plane.
    """
    glare, cells = unknowns.model.named.get(Scattering().name), model.cells
    if not isinstance(glare, Scattering) or glare.values is not None or len(cells.wavenumbers) > 1:
        return model
    even = np.full(len(glare.widths_px), 1 / len(glare.widths_px))
    spread, shares = glare.with_values(even)(cells.phasors, model.grid), _GLARE_SHARES[:, None, None]
    turned = np.angle(unscattered(cells.phasors, shares * spread, shares) * cells.phasors.conj())
    depths = (model.depth + turned / cells.wavenumbers).reshape(len(shares), -1)
    costs = geometry.unevenness(
        geometry.distances(depths)[:, geometry.triples], model.depth_variance.ravel(), 300
    )
    best = int(costs.argmin())
    if not best:
        return model
    found = glare.with_values(_GLARE_SHARES[best] * even)
    return model.changed(camera=model.camera.with_named({glare.name: found}))


def unwrapped(backend: Backend, model: CellModel, bounds: Bounds, multipath_chance: float) -> CellModel:
    """Unwrap the cells again, from the model's direct light. A depth camera's cells need no unwrapping."""
    if model.cells.depth_m is not None:
        return model
    noise = model.variance.mean(axis=0) * model.amplitude**2
    return model.changed(
        depth=_depths(backend, model.grid.sensor, model.direct, noise, bounds, multipath_chance)
    )


def _depths(
    backend: Backend,
    sensor: Sensor,
    direct: np.ndarray,
    noise: np.ndarray,
    bounds: Bounds,
    multipath_chance: float,
) -> np.ndarray:
    """Unwrap the cells' direct phasors, allowing for indirect light that is not yet modelled."""
    power = squared(direct).mean(axis=0)
    data = PhasorTerm(backend, sensor, direct, noise, np.ones(len(direct)))
    systematic = (
        _TURN_RAD**2 * power + multipath_chance * (_NEIGHBOURS_SHARE * box_mean(np.sqrt(power), 5)) ** 2
    )
    return data.image(Unwrapping(data, systematic, bounds, 0.0, cell=1).depth(), 0)
