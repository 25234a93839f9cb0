"""What the samples on the plane say about all unknowns, as normal equations.

Real errors are shared by neighbouring pixels. So an observation is the mean over a cell of one view, and
has a roughness on top of its noise. The unknowns are the geometry's, followed by the ranging's.
"""

import numpy as np
from scipy import sparse

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.geometry import LENS, POSES, SCALE, STANDOFF, Geometry
from tofrecon.calibration._board.phase import nodes
from tofrecon.calibration._board.plane import Planes
from tofrecon.calibration._board.ranging import Ranging, stray_basis
from tofrecon.calibration._board.source import MARGIN
from tofrecon.calibration._equations import add_rows, no_evidence
from tofrecon.calibration._harmonics import TABLE_PHASES
from tofrecon.calibration._weights import ratio, trust
from tofrecon.model._phasors import turns
from tofrecon.model.noise import chi_squared_median
from tofrecon.model.posterior import Evidence

_CELLS_ACROSS, _PIXELS_A_VIEW = 16, 4000
_FIRST_ROUGHNESS_M, _LEAST_ROUGHNESS_M = 0.003, 5e-5
# Relative to the amplitude: no wall's brightness is believed to better than this, nor any sample.
_LEAST_SHADING_ERROR, _LEAST_SAMPLE_ERROR = 0.01, 1e-3


class Cells:
    """A sample of the pixels on the plane, O in all, grouped into C cells that are in the order of the views.

    Attributes:
        roughness_m: (F,), what a view's brightest cell misses by beyond its noise, in each channel.
    """

    def __init__(self, planes: Planes, roughness_m: np.ndarray | None = None) -> None:
        rng, (height, width) = np.random.default_rng(0), planes.seen.shape[1:]
        usable = planes.seen & planes.phasors.all(axis=1)
        self._pixels = [np.sort(rng.permutation(np.flatnonzero(view))[:_PIXELS_A_VIEW]) for view in usable]
        views = np.repeat(np.arange(len(usable)), list(map(len, self._pixels)))
        rows, columns = np.divmod(np.concatenate(self._pixels), width)
        down, across = (_CELLS_ACROSS * place // max(height, width) for place in (rows, columns))
        cells, self._cell = np.unique(
            (views * _CELLS_ACROSS + down) * _CELLS_ACROSS + across, return_inverse=True
        )
        self._planes, self._views = planes, cells // _CELLS_ACROSS**2
        self._phasors = planes.phasors[views, :, rows, columns].T
        self._spare = np.moveaxis(planes.spare[views, :, :, rows, columns], 0, -1)
        self._amplitudes = np.abs(self._phasors).mean(axis=0, dtype=float)
        self._power = np.bincount(self._cell, self._amplitudes**2)
        self._shares = self._amplitudes**2 / self._power[self._cell]
        self._mean = sparse.csr_array((self._shares, (self._cell, np.arange(len(views)))))
        self._rows, self._columns = (planes.stride * (self._mean @ place) for place in (rows, columns))
        brightest = np.zeros(len(usable))
        np.maximum.at(brightest, self._views, self._power)
        # Stray light weighs more where the direct light is weak.
        self._dimness = brightest[self._views] / self._power
        first = np.full(len(self._phasors), _FIRST_ROUGHNESS_M)
        self.roughness_m = first if roughness_m is None else roughness_m

    def equations(self, geometry: Geometry, ranging: Ranging, used_unknowns: float | None) -> Evidence:
        """They also renew the roughness, if the estimates are fitted ones that used up this many unknowns."""
        all_rays, offsets = self._planes.rays(geometry), self._planes.offsets_rad(ranging)
        each = [ranging.phases(geometry, v, all_rays[p], offsets[:, p]) for v, p in enumerate(self._pixels)]
        phases, beyond = (np.concatenate(parts, axis=-1) for parts in zip(*each, strict=True))
        rays = self._mean @ all_rays[np.concatenate(self._pixels)]
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        distances, by_geometry, by_pose, by_stray = self._slopes(geometry, rays, beyond, ranging.is_z)
        on_wall = self._mean @ (beyond > MARGIN) > 0.999
        shading = np.sum(rays * geometry.normals[self._views], axis=1) / distances**2

        total = no_evidence(geometry.count + ranging.values.size)
        misses, noise = np.zeros((2, len(phases), len(rays)))
        by_response = np.zeros((len(phases), len(rays), 2 + ranging["harmonics"].shape[1]))
        for index, (response, phase) in enumerate(zip(ranging.responses, phases, strict=True)):
            node = nodes(phase)
            mean_of = sparse.csr_array(
                (self._shares, (self._cell, node)), shape=(len(rays), len(TABLE_PHASES))
            )
            turned = self._phasors[index] * turns(-phase - response.wiggle[node])
            mean, slope = self._mean @ (turned / self._amplitudes), mean_of @ response.slope
            log_slopes = mean_of @ response.log_slopes
            by_response[index] = np.column_stack(
                [np.ones(len(rays)), ranging.warmth[self._views], log_slopes.imag / slope[:, None]]
            )
            slope *= rays[:, 2] if ranging.is_z else 1
            misses[index] = np.angle(mean) / slope
            noise[index] = self._planes.noise[self._views, index] ** 2 / (
                self._power * np.abs(mean * slope) ** 2
            )
            if log_slopes.size:
                unknowns = geometry.count + ranging.places("harmonics")[index]
                amplitude = np.abs(self._phasors[index]) / response.gain[node]
                for samples, table in zip(self._spare[index], response.spare, strict=True):
                    rows = mean_of @ table
                    miss = self._mean @ (samples / amplitude) - rows @ ranging["harmonics"][index]
                    add_rows(total, unknowns, rows, _weights(miss, self._power, _LEAST_SAMPLE_ERROR), miss)
                brightness = self._mean @ np.log(amplitude) - np.log(shading)
                table = self._unexplained(np.column_stack([brightness, log_slopes.real]), rays, on_wall)
                weights = _weights(table[:, 0], np.ones(len(table)), _LEAST_SHADING_ERROR)
                add_rows(total, unknowns, table[:, 1:], weights, table[:, 0])

        misses, noise = ranging.to_channels @ misses, ranging.to_channels**2 @ noise
        if used_unknowns is not None:
            self._renew_roughness(misses**2 / max(1 - used_unknowns / misses.size, 0.2), noise)
        variances = noise + self.roughness_m[:, None] ** 2 * self._dimness
        weights = trust(2 * misses**2 / variances) / variances if used_unknowns else 1 / variances
        by_pattern = ranging.pattern_basis(self._rows, self._columns)
        for channel, mix in enumerate(ranging.to_channels):
            shared = [
                *(mix[:, None, None] * by_response),
                by_pattern,
                by_stray[:, 1:],
                ranging.wander_basis[self._views],
                by_geometry * (not channel),
            ]
            common = np.append(
                ranging.places("offset", "drift", "harmonics"),
                ranging.places("trend", "knots", "bend", "wander")[channel],
            )
            strays = np.column_stack(
                [ranging.places("shift")[channel], ranging.places("tilt")[channel].reshape(-1, 2)]
            )
            self._include(
                total,
                (np.r_[geometry.count + common, :POSES], np.hstack(shared)),
                (
                    np.hstack([geometry.count + strays, np.arange(POSES, geometry.count).reshape(-1, 6)]),
                    np.hstack([by_stray[:, :3], by_pose * (not channel)]),
                ),
                weights[channel],
                misses[channel],
            )
        return total

    def _include(
        self,
        total: Evidence,
        shared: tuple[np.ndarray, np.ndarray],
        own: tuple[np.ndarray, np.ndarray],
        weights: np.ndarray,
        misses: np.ndarray,
    ) -> None:
        """As `add_rows`, for the unknowns and rows that all views share, and for each view's own."""
        add_rows(total, *shared, weights, misses)
        for view, unknowns in enumerate(own[0]):
            cells = self._views == view
            add_rows(total, unknowns, own[1][cells], weights[cells], misses[cells])
            coupling = (own[1][cells].T * weights[cells]) @ shared[1][cells]
            total.curvature[np.ix_(unknowns, shared[0])] += coupling
            total.curvature[np.ix_(shared[0], unknowns)] += coupling.T

    def _slopes(
        self, geometry: Geometry, rays: np.ndarray, beyond: np.ndarray, is_z: bool
    ) -> tuple[np.ndarray, ...]:
        """Each cell's distance, and its derivatives by the shared geometry, the pose and the stray light."""
        each = [geometry.plane(view, rays[self._views == view]) for view in range(len(self._pixels))]
        (distances, x, y), normals = np.concatenate(each, axis=1), geometry.normals[self._views]
        secants = 1 / np.sum(rays * normals, axis=1, keepdims=True)
        lever, turning = -distances[:, None] * secants, lenses.ray_slopes(geometry.lens, rays)
        shared = np.zeros((len(rays), POSES))
        shared[:, LENS] = lever * np.einsum("ci,cil->cl", normals, turning)
        if is_z:
            shared[:, LENS] += (distances / rays[:, 2])[:, None] * turning[:, 2]
        shared[:, SCALE] = distances / geometry.scale
        shared[:, STANDOFF] = self._mean @ (beyond > 0) * secants[:, 0]
        by_pose = np.hstack([lever * np.cross(normals, rays), geometry.scale * secants * normals])
        return distances, shared, by_pose, stray_basis(geometry, self._views, x, y)

    def _unexplained(self, table: np.ndarray, rays: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The chosen cells' rows, less what each view's exposure, falloff and gloss could explain."""
        off_axis, parts = 1 - rays[:, 2] ** 2, [table[:0]]
        smooth = np.column_stack([np.ones(len(rays)), rays[:, :2], off_axis, off_axis**2])
        for view in range(len(self._pixels)):
            if (cells := chosen & (self._views == view)).sum() > 3 * smooth.shape[1]:
                basis = np.linalg.qr(smooth[cells])[0]
                parts.append(table[cells] - basis @ (basis.T @ table[cells]))
        return np.concatenate(parts)

    def _renew_roughness(self, squares: np.ndarray, noise: np.ndarray) -> None:
        """To where the cells' median χ² is that of a normal distribution."""
        needed = np.median((squares / chi_squared_median(1) - noise) / self._dimness, axis=1)
        self.roughness_m = np.sqrt(np.maximum(needed, _LEAST_ROUGHNESS_M**2))


def _weights(misses: np.ndarray, power: np.ndarray, least: float) -> np.ndarray:
    """Robust inverse variances, of misses whose variance is an unknown factor over their power."""
    if not misses.size:
        return misses
    variances = ratio(np.median(misses**2 * power) / chi_squared_median(1), power) + least**2
    return trust(2 * misses**2 / variances) / variances
