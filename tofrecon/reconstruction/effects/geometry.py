"""The cells' viewing rays, and the planarity of triples of cells, which multipath and offsets disturb.

A triple's "bend" is how far its middle cell lies behind the line through the outer ones. The lens and the
common shift that are refined here serve only the fit, and never reach the result.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tofrecon.model import Camera
from tofrecon.model._filters import box_mean
from tofrecon.model.effects import Prior
from tofrecon.model.multipath import Patches
from tofrecon.reconstruction.effects import fitted
from tofrecon.reconstruction.effects.cells import Cells

# The deviations of the logarithm of the focal length, and of the radial distortion: assumed, and stated.
_ASSUMED_LENS, _STATED_LENS = (0.25, 0.03), (0.003, 0.003)
# Bends are measured over these shares of the image's longer side, at up to so many places along it.
_REACHES, _PLACES = (0.05, 0.11, 0.25), 40
# A surface's curvature is its mean within the image's longer side over this.
_CURVE_REACH = 10
# A scene's median distance, and the deviation of its logarithm.
_USUAL_M, _USUAL_SPREAD = 2.5, 0.6
# Multipath bends a plane by about this much. So many bends count as one independent one in `unevenness`.
_BENT_M, _BENDS_AS_ONE = 0.004, 40.0
# No surface is nearer than the first, and no scene's median farther than the second. The third is the
# standard deviation of a shift that has been found.
_NEAREST_M, _FARTHEST_M, _SHIFT_M = 0.1, 12.0, 0.3
# In χ², what planes alone must gain to show that offsets have shifted all depths.
_SHIFT_PENALTY = 10.0


@dataclass(frozen=True, eq=False)
class CellGeometry:
    """The cells' rays, and triples of cells in a row or a column, which have no bend on a plane.

    Attributes:
        values: the shift that unknown offsets add to all depths, the logarithm of a factor on the focal
            length, and a radial distortion. They serve the fit, and move no depth of the result.
        pinhole: (2, n), the lens's own x and y at Z = 1.
        triples: (3, m), flat indices.
    """

    pinhole: np.ndarray
    triples: np.ndarray
    deviations: np.ndarray
    period_m: float
    values: np.ndarray

    @classmethod
    def of(cls, cells: Cells, lens: Camera | None, period_m: float) -> "CellGeometry":
        shape, deviations = cells.noise.shape, np.array([0, *(_STATED_LENS if lens else _ASSUMED_LENS)])
        lens, usable = lens or Camera.assumed(cells.shape), cells.usable.ravel()
        rays = lens.scaled(1 / cells.size).unfolded_rays(shape).reshape(-1, 3).T
        index, triples = np.arange(usable.size).reshape(shape), []
        stride = max(2, round(max(shape) / _PLACES))
        for reach in (max(round(share * max(shape)), 1) for share in _REACHES):
            for lines in index, index.T:
                ends = lines[:, : -2 * reach], lines[:, reach:-reach], lines[:, 2 * reach :]
                triples.append(np.array([end[::stride, ::stride].ravel() for end in ends]))
        joined = np.concatenate(triples, axis=1)
        pinhole = (rays[:2] / np.maximum(rays[2], 0.1)).astype(np.float32)
        return cls(
            pinhole, joined[:, usable[joined].all(axis=0)], deviations, min(period_m, 1e3), np.zeros(3)
        )

    def on_planes(self, patches: Patches) -> np.ndarray:
        """Select the triples that lie on one plane. A crease or a curve would favour whatever flattens it."""
        normals, rays = (
            each.reshape(3, -1).take(self.triples, axis=1) for each in (patches.normals, patches.rays)
        )
        turn, span = ((np.diff(each, axis=1) ** 2).sum(axis=(0, 1)) for each in (normals, rays))
        is_sound = (patches.soundness.ravel() > 0.8)[self.triples].all(axis=0)
        kept = is_sound & (turn < fitted.SAME_PLANE**2)
        curved, count = (
            box_mean(
                np.bincount(self.triples[1, kept], each[kept], self.pinhole.shape[1]).reshape(
                    patches.soundness.shape
                ),
                max(patches.soundness.shape) // _CURVE_REACH,
            )
            for each in (turn, span)
        )
        return self.triples[:, kept & (curved < fitted.CURVED**2 * count).ravel()[self.triples[1]]]

    def priors(self) -> list[Prior]:
        return [Prior(1.0, [self.values[0], 0, 0], self.deviations)]

    @cached_property
    def rays(self) -> np.ndarray:
        """(3, n): the cells' unit viewing directions, under the current `values`."""
        _, zoom, distortion = self.values.tolist()
        points = self.pinhole * (math.exp(-zoom) * (1 + distortion * (self.pinhole**2).sum(axis=0)))
        return np.vstack([points, np.ones_like(points[:1])]) / np.sqrt(1 + (points**2).sum(axis=0))

    def ray_image(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.rays.T.reshape(*shape, 3)

    def with_values(self, values: np.ndarray) -> "CellGeometry":
        """Set the values, within three deviations of an assumed lens so that no step can fold the image."""
        most = np.r_[np.inf, 3 * np.array(_ASSUMED_LENS)]
        return replace(self, values=values.clip(-most, most))

    def shifted(self, shift_m: float) -> "CellGeometry":
        """Free the common shift and start it at `shift_m`, for offsets that have moved all depths."""
        return replace(
            self, values=np.array([shift_m, 0, 0]), deviations=np.r_[_SHIFT_M, self.deviations[1:]]
        )

    def distances(self, depth: np.ndarray) -> np.ndarray:
        """Give the radial distances: the depths plus the common shift."""
        shift = float(self.values[0])
        return np.maximum(
            (depth + shift) % self.period_m if self.deviations[0] else depth + shift, _NEAREST_M / 2
        )

    def bends(self, depth: np.ndarray, patches: Patches | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Give each triple's bend in metres, and its derivatives (3, m) by the three depths."""
        distance, forward = self.distances(depth), self.rays[2]
        # On a plane, 1 / Z is linear in x and y.
        nearness, middle = (1 / (distance * forward))[self.triples], self.triples[1]
        weights = np.array([[1], [-2], [1]], np.float32)
        bend, scale = (weights * nearness).sum(axis=0), distance[middle] / (2 * nearness[1])
        if patches is not None:
            # The rows of a distorted image are no straight lines.
            normals, crooked = (
                patches.normals.reshape(3, -1)[:, middle],
                (weights * (self.rays[:2] / forward)[:, self.triples]).sum(axis=1),
            )
            facing = np.minimum((normals * self.rays[:, middle]).sum(axis=0), -0.1)
            bend -= (normals[:2] * crooked).sum(axis=0) / (facing * distance[middle])
        return scale * bend, -scale * weights * nearness / distance[self.triples]

    def by_values(self, depth: np.ndarray, patches: Patches) -> np.ndarray:
        """(3, m): the bends' derivatives by the `values`, from finite differences."""
        bends, step = self.bends(depth, patches)[0], 0.01
        moved = (replace(self, values=self.values + step * unit) for unit in np.eye(3))
        return np.array([each.bends(depth, patches)[0] - bends for each in moved]) / step

    def unevenness(self, depths: np.ndarray, variance: np.ndarray, most: float) -> np.ndarray:
        """Sum the bends' robust χ² for each of several depths (m, 3, triples). A χ² is limited to `most`."""
        first, middle, last = 1 / (depths * self.rays[2][self.triples]).swapaxes(0, 1)
        bends = (first - 2 * middle + last) * depths[:, 1] / (2 * middle)
        noise = 1.5 * variance[self.triples[1]] + _BENT_M**2
        return np.log1p(np.minimum(bends**2 / noise, most)).sum(axis=1) * 2 / _BENDS_AS_ONE

    def flattest_shift(
        self, depth: np.ndarray, variance: np.ndarray, usable: np.ndarray
    ) -> tuple[float, bool]:
        """Find the shift of all depths that makes the planes flattest, and whether its Δχ² is significant."""
        longer = replace(self, triples=self.triples[:, len(self.triples.T) // 2 :: 2])
        if not longer.triples.size:
            return 0.0, False
        targets = np.geomspace(3 * _NEAREST_M, min(self.period_m, _FARTHEST_M), 40)
        shifts = np.r_[0, targets - float(np.median(depth[usable]))]

        def distances(depths: np.ndarray) -> np.ndarray:
            return np.maximum(np.add.outer(shifts.astype(np.float32), depths) % self.period_m, _NEAREST_M / 2)

        some, bent = (
            distances(depth[usable][::8]),
            longer.unevenness(distances(depth[longer.triples]), variance, 30),
        )
        usual = (np.log(np.maximum(np.median(some, axis=1), _NEAREST_M) / _USUAL_M) / _USUAL_SPREAD) ** 2
        best = int(np.argmin(bent + usual + 300 * np.mean(some < _NEAREST_M, axis=1)))
        return float(shifts[best]), bool(bent[0] - bent[best] > _SHIFT_PENALTY)
