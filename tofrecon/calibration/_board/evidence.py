"""What the corners and what the phases say about the geometry, each as normal equations."""

from dataclasses import dataclass

import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.geometry import LENS, PHASE_START, SCALE, STANDOFF, Geometry
from tofrecon.calibration._board.phase import PhaseModel, wrapped
from tofrecon.calibration._curve import ratio, trust
from tofrecon.calibration._equations import Quadratic

# The median length of a standard normal vector in the plane.
_MEDIAN_MISS = 1.177
_LEAST_CORNER_ERROR_PX = 0.005
_CORNER_OUTLIER_SIGMAS = 4.0
_MEDIAN_OF_CHI_SQUARED = 0.455
_PATCHES_A_SIDE = 8
_GRAZING = 0.05


@dataclass(frozen=True, eq=False)
class Corners:
    """`pixels` (V, C, 2) and each view's standard error (V,)."""

    pixels: np.ndarray
    errors_px: np.ndarray

    def views(self, kept: np.ndarray) -> "Corners":
        return Corners(self.pixels[kept], self.errors_px[kept])

    def misses_px(self, geometry: Geometry) -> np.ndarray:
        """(V, C)."""
        seen = lenses.project(geometry.lens, geometry.placed(geometry.board.corners_m))[0]
        return np.linalg.norm(self.pixels - seen, axis=-1)

    def reweighted(self, geometry: Geometry) -> "Corners":
        """With the errors that this fit shows. A view with few corners may fit well by luck."""
        own = np.median(self.misses_px(geometry), axis=1) / _MEDIAN_MISS
        return Corners(self.pixels, np.maximum(own, max(0.7 * np.median(own), _LEAST_CORNER_ERROR_PX)))

    def costs(self, geometry: Geometry) -> np.ndarray:
        """(V,): Cauchy's loss, which is χ² for small misses."""
        sigmas = self.misses_px(geometry) / self.errors_px[:, None]
        return _CORNER_OUTLIER_SIGMAS**2 * np.log1p((sigmas / _CORNER_OUTLIER_SIGMAS) ** 2).sum(axis=1)

    def equations(self, geometry: Geometry) -> Quadratic:
        seen, slopes = lenses.project(geometry.lens, geometry.placed(geometry.board.corners_m))
        misses = self.pixels - seen
        variances = self.errors_px[:, None] ** 2 + (misses**2).sum(axis=-1) / _CORNER_OUTLIER_SIGMAS**2
        shared = np.pad(slopes[..., 6:], [(0, 0)] * 3 + [(0, geometry.shared_count - lenses.SIZE)])
        rows = len(misses), misses[0].size
        return _normal_equations(
            shared.reshape(*rows, -1),
            slopes[..., :6].reshape(*rows, 6),
            1 / variances.repeat(2, axis=1),
            misses.reshape(rows),
        )


@dataclass(frozen=True, eq=False)
class Phases:
    """The phases of P sampled pixels, each of which has offsets of its own.

    Attributes:
        pixels, rays: (P, 2) and, for a similar lens, (P, 3).
        measured, precisions: (F, V, P); the precision is 0 off the plane.
        offsets: (F, P), a first guess.
    """

    model: PhaseModel
    pixels: np.ndarray
    rays: np.ndarray
    measured: np.ndarray
    precisions: np.ndarray
    offsets: np.ndarray

    def equations(self, geometry: Geometry) -> Quadratic:
        """With the offsets at their best, and weighted down as far as neighbouring pixels err together."""
        rays = lenses.followed_rays(geometry.lens, self.pixels, self.rays)
        distances, by_shared, by_pose = _distances(geometry, rays)
        total = Quadratic(np.zeros((geometry.count,) * 2), np.zeros(geometry.count))
        for index, (wavenumber, terms) in enumerate(
            zip(self.model.sensor.wavenumbers, geometry.phase_terms, strict=True)
        ):
            phase, slope, misses, weights = self._misses(index, wavenumber * distances, terms)
            shared, own = wavenumber * by_shared, wavenumber * by_pose
            start = PHASE_START + index * len(terms)
            shared[..., start] = self.model.warmth[:, None]
            shared[..., start + 1 : start + len(terms)] = self.model.basis(phase) / slope[..., None]
            weights = weights / self._correlation(misses, weights)
            full = _normal_equations(shared, own, weights, misses)
            coupling = np.hstack([np.einsum("vp,vpm->pm", weights, shared), *(weights[..., None] * own)])
            scaled = ratio(coupling, weights.sum(axis=0)[:, None]).T
            total += Quadratic(
                full.matrix - scaled @ coupling, full.vector - scaled @ (weights * misses).sum(axis=0)
            )
        return total

    def view_misses(self, geometry: Geometry) -> np.ndarray:
        """(V,): how far each view's phases typically miss, in radians beyond their noise."""
        distances = _distances(geometry, lenses.followed_rays(geometry.lens, self.pixels, self.rays))[0]
        worst = np.zeros(len(distances))
        for index, wavenumber in enumerate(self.model.sensor.wavenumbers):
            misses = self._misses(index, wavenumber * distances, geometry.phase_terms[index])[2]
            for view, (miss, precision) in enumerate(zip(misses, self.precisions[index], strict=True)):
                if (used := precision > 0).any():
                    worst[view] = max(worst[view], np.median(np.abs(miss[used]) - precision[used] ** -0.5))
        return worst

    def _misses(self, index: int, travel: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, ...]:
        """(V, P) each: ψ, the measured phase's slope, the miss in ψ, and its robust weight."""
        phase = travel + terms[0] * self.model.warmth[:, None] + self.offsets[index]
        precisions = self.precisions[index] * (travel > 0)
        for _ in range(3):
            slope = self.model.slope(terms, phase)
            misses = wrapped(self.measured[index] - phase - self.model.wiggle(terms, phase)) / slope
            squared = precisions * (slope * misses) ** 2
            # Each view has its own scale, so that one whose pose is still off is not taken for outliers.
            typical = [np.median(row[row > 0]) if row.any() else 0 for row in squared]
            excess = np.maximum(np.divide(typical, _MEDIAN_OF_CHI_SQUARED), 1)[:, None]
            weights = precisions * slope**2 * trust(2 * squared / excess) / excess
            shift = ratio((weights * misses).sum(axis=0), weights.sum(axis=0))
            phase, misses = phase + shift, misses - shift
        return phase, slope, misses, weights

    def _correlation(self, misses: np.ndarray, weights: np.ndarray) -> float:
        """The variance of the mean miss over a patch, in units of what independent noise would give."""
        column, row = (_PATCHES_A_SIDE * self.pixels // (self.pixels.max(axis=0) + 1)).astype(int).T
        patches = (
            (np.arange(len(misses))[:, None] * _PATCHES_A_SIDE + row) * _PATCHES_A_SIDE + column
        ).ravel()
        pull, weight = (np.bincount(patches, values.ravel()) for values in (weights * misses, weights))
        return max(float(ratio(ratio(pull**2, weight).sum(), int(np.count_nonzero(weight)))), 1)


def _distances(geometry: Geometry, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(V, P), 0 off the plane, and the derivatives by the shared unknowns and by the view's pose."""
    planes = np.array([geometry.plane(view, rays) for view in range(len(geometry.poses))])
    normals = geometry.normals
    cosines = normals @ rays.T
    distances = np.where(cosines > _GRAZING, planes[:, 0], 0)
    secants = 1 / np.maximum(cosines, _GRAZING)[..., None]
    lever = -distances[..., None] * secants
    shared = np.zeros((*distances.shape, geometry.shared_count))
    shared[..., LENS] = lever * np.tensordot(normals, lenses.ray_slopes(geometry.lens, rays), (1, 1))
    shared[..., SCALE] = distances / geometry.scale
    shared[..., STANDOFF] = (planes[:, 1] > 0) * secants[..., 0]
    by_pose = lever * np.cross(normals[:, None], rays), geometry.scale * secants * normals[:, None]
    return distances, shared, np.concatenate(by_pose, axis=-1)


def _normal_equations(
    shared: np.ndarray, own: np.ndarray, weights: np.ndarray, misses: np.ndarray
) -> Quadratic:
    """From each view's rows: (V, R, shared unknowns), (V, R, 6), and twice (V, R)."""
    count = shared.shape[-1]
    matrix, vector = np.zeros((count + 6 * len(own),) * 2), np.zeros(count + 6 * len(own))
    for view in range(len(own)):
        rows, unknowns = np.hstack([shared[view], own[view]]), np.r_[:count, count + 6 * view + np.arange(6)]
        weighted = rows.T * weights[view]
        matrix[np.ix_(unknowns, unknowns)] += weighted @ rows
        vector[unknowns] += weighted @ misses[view]
    return Quadratic(matrix, vector)
