"""From cells to pixels by joint bilateral upsampling (Kopf et al., 2007).

A pixel takes its correction from the cells of its own surface. One that has no such cell, as on a thin pole
or on something that has entered the view since, stays as it was measured.
"""

from dataclasses import dataclass

import numpy as np

from tofrecon._compute import Blank, Table, fused, places
from tofrecon.model._filters import cell_sums
from tofrecon.reconstruction.effects.cells import Cells
from tofrecon.reconstruction.effects.correction import real_parts
from tofrecon.reconstruction.motion.flow import sources
from tofrecon.reconstruction.signal.analysis import Signal
from tofrecon.reconstruction.signal.ranges import Ranges

# Depths are of one surface up to this share of the distance, and so many standard deviations, apart.
_SAME_SURFACE, _SIGMAS = 0.02, 2.5
# In a later frame, depths of one surface may be so many times as far apart.
_MOVED = 5.0
# A pixel gets half its correction where its cells' weights add up to this.
_FAINT = 0.1


@dataclass(frozen=True, eq=False)
class CellImages:
    """Images on cells, with the guide by which a pixel finds the cells of its own surface.

    Attributes:
        planes: (K, h, w): the guide, its tolerance, the cell's weight, what a pixel without a cell is off by,
            and the images.
        flow: the image motion from the frame to be corrected to the fitted one; None if there is none.
    """

    side: int
    planes: np.ndarray
    flow: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        cells: Cells,
        light: np.ndarray,
        depth_m: np.ndarray,
        deviation_m: np.ndarray,
        bias_m: np.ndarray,
        images: np.ndarray,
    ) -> "CellImages":
        """Add a guide and weights to `images` (K, h, w). The last image is the corrected depth's error.

        The cells' `light` (F, h, w) is without the camera's effects, as the pixels' will be.
        """
        tolerance = (_SAME_SURFACE * depth_m) ** 2 + (_SIGMAS * deviation_m) ** 2
        down, across = _gentlest(depth_m), _gentlest(depth_m.T).T
        slope = down**2 + across**2
        # A cell that holds two surfaces, or one too thin to show its normal, has no sound prediction.
        scale = tolerance + slope / 4
        mixed = 4 * np.maximum(cells.spread_m2 - slope / 6 - 2 * (_SIGMAS * deviation_m) ** 2, 0) / scale
        unsound = np.maximum(_least_bend(depth_m, scale, mixed), _least_bend(depth_m.T, scale.T, mixed.T).T)
        weight, tolerance = cells.usable / (1 + unsound**2), tolerance + slope
        if cells.depth_m is None:
            guide = _directions(light)
            tolerance = tolerance * (cells.wavenumbers**2).mean()
        else:
            guide = (cells.depth_m * cells.cosines)[None]
        planes = np.concatenate(
            [guide, [tolerance, weight, np.hypot(bias_m, images[-1])], images], dtype=np.float32
        )
        return cls(cells.size, planes)

    def at_pixels(self, signal: Signal | Ranges) -> np.ndarray:
        """Upsample the images to (K, H, W), guided by the signal's own depths or phasors."""
        planes = self.planes if self.flow is None else self._carried(signal, self.flow)
        table = Table(
            _spread(Blank((planes.shape[1], signal.shape[1]), self.side), Table(planes), float(self.side))
        )
        if isinstance(signal, Ranges):
            return _for_depths(signal.depth_m, signal.variance, table, float(self.side))
        return _for_phasors(
            signal.ideal_phasors, signal.variance, signal.ideal_spread, table, float(self.side)
        )

    def _carried(self, signal: Signal | Ranges, flow: np.ndarray) -> np.ndarray:
        """Warp the planes along the flow, renew their guide, and weigh down the cells that have changed."""
        height, width = self.planes.shape[1:]
        rows, columns = np.rint(sources(flow, self.side, signal.shape, (height, width))).astype(int)
        at = rows.clip(0, height - 1) * width + columns.clip(0, width - 1)
        planes = self.planes.reshape(len(self.planes), -1).take(at, axis=1)
        if isinstance(signal, Ranges):
            count, total = np.asarray(cell_sums(_present(signal.depth_m), self.side))
            guide = (total / np.maximum(count, 1))[None]
        else:
            real, imaginary = np.asarray(cell_sums(real_parts(signal.ideal_phasors), self.side))
            guide = _directions(real + 1j * imaginary)
        count = len(guide)
        unlike = np.square(guide - planes[:count]).sum(axis=0) / (_MOVED**2 * planes[count])
        planes[:count], planes[count + 1] = guide, planes[count + 1] / (1 + unlike**2)
        return planes


@fused
def _spread(grid: Blank, planes: Table, side: float) -> np.ndarray:
    """(2, K, h, W): at each column of pixels, the cells to its left and to its right."""
    rows, columns = places(grid)
    left = np.floor((columns + 0.5) / side - 0.5)
    return np.stack([planes.at(rows, left), planes.at(rows, left + 1)])


@fused
def _present(depth: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(depth), 0, np.stack([0 * depth + 1, depth]))


def _gentlest(depth: np.ndarray) -> np.ndarray:
    """Give the smaller of the steps to a cell's two neighbours along the first axis."""
    steps = np.abs(np.diff(depth, axis=0)).take(np.arange(-1, len(depth)), axis=0, mode="clip")
    return np.minimum(steps[:-1], steps[1:])


def _least_bend(depth: np.ndarray, scale: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """Give the least squared second difference over `scale`, along the first axis, of a cell's triples.

    The most `mixed` of the three counts too, since a cell of half pole, half wall is in line with both.
    """
    bends, worst = np.diff(depth, 2, axis=0) ** 2, np.maximum.reduce([mixed[:-2], mixed[1:-1], mixed[2:]])
    triples = np.arange(len(depth)) - np.arange(3)[:, None]
    return (bends.take(triples, 0, mode="clip") / scale + worst.take(triples, 0, mode="clip")).min(axis=0)


def _directions(phasors: np.ndarray) -> np.ndarray:
    """Normalize each pixel's phasors, so that texture does not change them, and stack their parts."""
    units = phasors * (1 / np.sqrt((phasors.real**2 + phasors.imag**2).sum(axis=0) + 1e-20))
    return np.concatenate([units.real, units.imag])


@fused
def _for_depths(depth: np.ndarray, variance: np.ndarray, cells: Table, side: float) -> np.ndarray:
    return _blended(depth[None], _SIGMAS**2 * variance, cells, side)


@fused
def _for_phasors(
    phasors: np.ndarray, variance: np.ndarray, spread: float, cells: Table, side: float
) -> np.ndarray:
    noise = (
        (_SIGMAS**2 + 2 * len(phasors) - 2) * spread * variance / ((abs(phasors) ** 2).sum(axis=0) + 1e-20)
    )
    return _blended(_directions(phasors), noise, cells, side)


def _blended(guide: np.ndarray, slack: np.ndarray, cells: Table, side: float) -> np.ndarray:
    """Average four cells' images by distance and likeness. An unmatched pixel's bias counts as error."""
    rows, columns = places(slack)
    down, across = (rows + 0.5) / side - 0.5, (columns + 0.5) / side - 0.5
    top, right, count = np.floor(down), across - np.floor(across), len(guide)
    total, weights, usual = 0 * slack, 1e-20, 0 * slack
    for row in top, top + 1:
        for column, width in enumerate((1 - right, right)):
            cell, share = cells[column].at(row, columns), (1 - abs(down - row)) * width
            unlike = np.square(guide - cell[:count]).sum(axis=0) / (slack + cell[count])
            weight = share * cell[count + 1] * np.fmax(1 / (1 + unlike * unlike * unlike), 0)
            total, weights, usual = (
                total + weight * cell[count + 3 :],
                weights + weight,
                usual + share * cell[count + 2],
            )
    kept = weights**2 / (weights**2 + _FAINT**2)
    images = total * (kept / weights)
    return np.concatenate([images[:-1], (images[-1] + (1 - kept) * usual)[None]])
