"""From cells to pixels by joint bilateral upsampling (Kopf et al., 2007), in their frame or a later one."""

from dataclasses import dataclass

import numpy as np

from tofrecon._compute import Table, frozen, fused, places
from tofrecon.model._filters import box_mean, cell_areas, cell_means, cell_sums
from tofrecon.model._phasors import squared
from tofrecon.reconstruction.effects.cells import Cells
from tofrecon.reconstruction.motion.views import CELL, Flow, shifts_of
from tofrecon.reconstruction.signal.analysis import Signal

# How far a quarter's phasors may be from a cell's, relative to their length, and still be of its surface.
_LIKENESS = 0.12
# A cell counts half where its phases vary by this many rad². What stands in for unlike cells counts so much.
_MIXED, _FALLBACK = 0.03, 0.02 / 16


def at_quarters(cells: Cells, images: np.ndarray) -> tuple[np.ndarray, float]:
    """Images (K, h, w) on the cells' quarters, and their side. A quarter that is like no cell tends to 0."""
    tables = map(Table, (cells.phasors, cells.noise, _trust(cells), images))
    return _in_place(cells.quarters, *tables), cells.size / 2


@dataclass(frozen=True, eq=False)
class CellImages:
    """Ratios to a surface's own light, on cells that other frames can recognize by their light.

    Attributes:
        phasors: (F, h, w), the cells' ideal ones in this `unit`; `noise` is the variance of their parts.
        around: the mean of the `images` around each cell, followed by that of its amplitude.
    """

    size: int
    unit: float
    phasors: np.ndarray
    noise: np.ndarray
    trust: np.ndarray
    images: np.ndarray
    around: np.ndarray

    @classmethod
    def of(cls, cells: Cells, signal: Signal, images: np.ndarray) -> "CellImages":
        phasors = cell_means(signal.ideal_phasors, cells.size)
        around = box_mean(
            np.concatenate([images, np.sqrt(squared(phasors).mean(axis=0))[None]]), max(CELL // cells.size, 1)
        )
        tables = (frozen(each) for each in (phasors, cells.noise, _trust(cells), images, around))
        return cls(cells.size, signal.unit, *tables)

    def seen_in(self, signal: Signal, flow: Flow) -> tuple[np.ndarray, np.ndarray, float]:
        """On another frame's quarters: the images, how unlike the cells each is from 0 to 1, and its side."""
        half = self.size // 2
        sums, areas = cell_sums(signal.ideal_phasors, half), cell_areas(signal.shape, (half, half))
        planes = flow.in_cells(half, signal.shape) / self.size
        tables = map(Table, (self.phasors, self.noise, self.trust, self.images, self.around))
        return *_carried(sums, areas, signal.unit / self.unit, planes, *tables), float(half)


def _trust(cells: Cells) -> np.ndarray:
    return 1 / (1 + (cells.spread_m2 * float(cells.wavenumbers.max()) ** 2 / _MIXED) ** 2)


@fused
def _in_place(quarters: np.ndarray, *tables: Table) -> np.ndarray:
    total, weight, _ = _blended(quarters, *(place / 2 - 0.25 for place in places(quarters)), *tables)
    return total * (1 / (weight + _FALLBACK))


@fused
def _carried(
    sums: np.ndarray, areas: np.ndarray, unit: float, flow: np.ndarray, *tables: Table
) -> tuple[np.ndarray, np.ndarray]:
    quarters, shifts = sums * (unit / areas), shifts_of(flow, *places(sums))
    rows, columns = (place / 2 - 0.25 + shift for place, shift in zip(places(sums), shifts, strict=True))
    total, weight, like = _blended(quarters, rows, columns, *tables[:-1])
    # A new surface gets the light around it, which is less beside its own if that is brighter.
    around = tables[-1].at(np.rint(rows), np.rint(columns))
    share = np.fmin(around[-1].real / np.sqrt(squared(quarters).mean(axis=0)), 1)
    return (total + _FALLBACK * share * around[:-1]) * (1 / (weight + _FALLBACK)), 1 - like


def _blended(
    quarters: np.ndarray, rows: np.ndarray, columns: np.ndarray, *tables: Table
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over the four cells around these places: the weighted sum, the weight, and the best likeness."""
    phasors, noise, trust, images = tables
    slack = _LIKENESS**2 * squared(quarters).sum(axis=0)
    slack = slack + 16 * len(quarters) * noise.at(np.rint(rows), np.rint(columns))

    def likeness(cell: np.ndarray) -> np.ndarray:
        unlike = squared(quarters - cell).sum(axis=0) / (slack + _LIKENESS**2 * squared(cell).sum(axis=0))
        return 1 / (1 + unlike * unlike)

    top, left = np.floor(rows), np.floor(columns)
    total = weights = between = best = 0 * slack
    for row, column in (top, left), (top + 1, left), (top, left + 1), (top + 1, left + 1):
        cell, share = phasors.at(row, column), (1 - abs(rows - row)) * (1 - abs(columns - column))
        like = likeness(cell)
        weight = share * trust.at(row, column) * like
        total, weights = total + weight * images.at(row, column), weights + weight
        between, best = between + share * cell, np.maximum(best, like)
    # On a slope, a quarter is like no cell, but lies between them.
    return total, weights, np.maximum(best, likeness(between))
