"""The normal equations of the phases and samples on the board's plane.

Neighbouring pixels share their systematic errors, so they must not count as independent. An observation is
therefore the mean over a cell, which is a block of one view, and its variance is its noise plus a model
error. The unknowns are those of the `BoardGeometry`, followed by those of the `PhaseModel`.
"""

import numpy as np
from scipy import sparse

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.geometry import LENS, POSES, SCALE, STANDOFF, BoardGeometry
from tofrecon.calibration._board.phase_model import PhaseModel, stray_basis
from tofrecon.calibration._board.plane import PlaneViews
from tofrecon.calibration._board.source import MARGIN
from tofrecon.calibration._board.wiggling import nodes
from tofrecon.calibration._equations import add_rows, no_evidence
from tofrecon.calibration._harmonics import TABLE_PHASES
from tofrecon.calibration._weights import ratio, robust_weight
from tofrecon.model._phasors import unit_phasor
from tofrecon.model.noise import chi_squared_median
from tofrecon.model.posterior import Evidence

# The cells across the image's longer side, and the most pixels of a view that are sampled for them.
_CELLS_ACROSS, _PIXELS_A_VIEW = 16, 4000
# The model error before it is estimated, which is that of some multipath, and its floor for exact data.
_FIRST_MODEL_ERROR_M, _LEAST_MODEL_ERROR_M = 0.003, 5e-5
# Floors on the standard errors of a wall's brightness and of a cell's sample, as shares of the amplitude.
_LEAST_SHADING_ERROR, _LEAST_SAMPLE_ERROR = 0.01, 1e-3


class PlaneCells:
    """A sample of the pixels on the plane, grouped into cells that are in the order of the views.

    Attributes:
        model_error_m: (F,), each channel's standard error beyond the noise, in a view's brightest cell.
    """

    def __init__(self, planes: PlaneViews, model_error_m: np.ndarray | None = None) -> None:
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
        self._null_samples = np.moveaxis(planes.null_samples[views, :, :, rows, columns], 0, -1)
        self._amplitudes = np.abs(self._phasors).mean(axis=0, dtype=float)
        self._power = np.bincount(self._cell, self._amplitudes**2)
        self._shares = self._amplitudes**2 / self._power[self._cell]
        self._mean = sparse.csr_array((self._shares, (self._cell, np.arange(len(views)))))
        self._rows, self._columns = (planes.stride * (self._mean @ place) for place in (rows, columns))
        brightest = np.zeros(len(usable))
        np.maximum.at(brightest, self._views, self._power)
        # Stray light weighs more where the direct light is weak.
        self._dimness = brightest[self._views] / self._power
        first = np.full(len(self._phasors), _FIRST_MODEL_ERROR_M)
        self.model_error_m = first if model_error_m is None else model_error_m

    def equations(
        self, geometry: BoardGeometry, phase_model: PhaseModel, used_unknowns: float | None
    ) -> Evidence:
        """Linearize the cells' residuals at these estimates, and update `model_error_m` from them.

        Args:
            used_unknowns: the degrees of freedom that the last step used up; None before the first step, when
                the residuals say nothing of the model error or of outliers.
        """
        all_rays, offsets = self._planes.rays(geometry), self._planes.offsets_rad(phase_model)
        each = [
            phase_model.phases(geometry, v, all_rays[p], offsets[:, p]) for v, p in enumerate(self._pixels)
        ]
        phases, beyond = (np.concatenate(parts, axis=-1) for parts in zip(*each, strict=True))
        rays = self._mean @ all_rays[np.concatenate(self._pixels)]
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        distances, by_geometry, by_pose, by_stray = self._slopes(geometry, rays, beyond, phase_model.is_z)
        on_wall = self._mean @ (beyond > MARGIN) > 0.999
        shading = np.sum(rays * geometry.normals[self._views], axis=1) / distances**2

        total = no_evidence(geometry.count + phase_model.values.size)
        residuals, noise = np.zeros((2, len(phases), len(rays)))
        by_waveform = np.zeros((len(phases), len(rays), 2 + phase_model["harmonics"].shape[1]))
        for index, (wiggling, phase) in enumerate(zip(phase_model.wiggling, phases, strict=True)):
            node = nodes(phase)
            mean_of = sparse.csr_array(
                (self._shares, (self._cell, node)), shape=(len(rays), len(TABLE_PHASES))
            )
            turned = self._phasors[index] * unit_phasor(-phase - wiggling.wiggle[node])
            mean, slope = self._mean @ (turned / self._amplitudes), mean_of @ wiggling.slope
            log_slopes = mean_of @ wiggling.log_slopes
            by_waveform[index] = np.column_stack(
                [np.ones(len(rays)), phase_model.warming_c[self._views], log_slopes.imag / slope[:, None]]
            )
            slope *= rays[:, 2] if phase_model.is_z else 1
            residuals[index] = np.angle(mean) / slope
            noise[index] = self._planes.noise[self._views, index] ** 2 / (
                self._power * np.abs(mean * slope) ** 2
            )
            if log_slopes.size:
                # Harmonics also show in the samples' null space, and in the brightness of an even wall.
                unknowns = geometry.count + phase_model.places("harmonics")[index]
                amplitude = np.abs(self._phasors[index]) / wiggling.gain[node]
                for samples, table in zip(self._null_samples[index], wiggling.null_samples, strict=True):
                    rows = mean_of @ table
                    residual = self._mean @ (samples / amplitude) - rows @ phase_model["harmonics"][index]
                    add_rows(
                        total, unknowns, rows, _weights(residual, self._power, _LEAST_SAMPLE_ERROR), residual
                    )
                brightness = self._mean @ np.log(amplitude) - np.log(shading)
                table = self._unexplained(np.column_stack([brightness, log_slopes.real]), rays, on_wall)
                weights = _weights(table[:, 0], np.ones(len(table)), _LEAST_SHADING_ERROR)
                add_rows(total, unknowns, table[:, 1:], weights, table[:, 0])

        # The phases' residuals enter by channel, in metres. Only channel 0 depends on the geometry.
        residuals, noise = phase_model.to_channels @ residuals, phase_model.to_channels**2 @ noise
        if used_unknowns is not None:
            self._update_model_error(residuals**2 / max(1 - used_unknowns / residuals.size, 0.2), noise)
        variances = noise + self.model_error_m[:, None] ** 2 * self._dimness
        weights = robust_weight(2 * residuals**2 / variances) / variances if used_unknowns else 1 / variances
        by_pattern = phase_model.pattern_basis(self._rows, self._columns)
        for channel, mix in enumerate(phase_model.to_channels):
            shared = [
                *(mix[:, None, None] * by_waveform),
                by_pattern,
                by_stray[:, 1:],
                phase_model.walk_basis[self._views],
                by_geometry * (not channel),
            ]
            common = np.append(
                phase_model.places("offset", "drift", "harmonics"),
                phase_model.places("trend", "knots", "bend", "walk")[channel],
            )
            strays = np.column_stack(
                [phase_model.places("shift")[channel], phase_model.places("tilt")[channel].reshape(-1, 2)]
            )
            self._include(
                total,
                (np.r_[geometry.count + common, :POSES], np.hstack(shared)),
                (
                    np.hstack([geometry.count + strays, np.arange(POSES, geometry.count).reshape(-1, 6)]),
                    np.hstack([by_stray[:, :3], by_pose * (not channel)]),
                ),
                weights[channel],
                residuals[channel],
            )
        return total

    def _include(
        self,
        total: Evidence,
        shared: tuple[np.ndarray, np.ndarray],
        own: tuple[np.ndarray, np.ndarray],
        weights: np.ndarray,
        residuals: np.ndarray,
    ) -> None:
        """Add rows as `add_rows` does, with columns that all views share and columns for a view's own."""
        add_rows(total, *shared, weights, residuals)
        for view, unknowns in enumerate(own[0]):
            cells = self._views == view
            add_rows(total, unknowns, own[1][cells], weights[cells], residuals[cells])
            coupling = (own[1][cells].T * weights[cells]) @ shared[1][cells]
            total.curvature[np.ix_(unknowns, shared[0])] += coupling
            total.curvature[np.ix_(shared[0], unknowns)] += coupling.T

    def _slopes(
        self, geometry: BoardGeometry, rays: np.ndarray, beyond: np.ndarray, is_z: bool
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
        """Remove from the chosen cells' rows what a view's exposure, falloff and gloss could explain."""
        off_axis, parts = 1 - rays[:, 2] ** 2, [table[:0]]
        smooth = np.column_stack([np.ones(len(rays)), rays[:, :2], off_axis, off_axis**2])
        for view in range(len(self._pixels)):
            if (cells := chosen & (self._views == view)).sum() > 3 * smooth.shape[1]:
                basis = np.linalg.qr(smooth[cells])[0]
                parts.append(table[cells] - basis @ (basis.T @ table[cells]))
        return np.concatenate(parts)

    def _update_model_error(self, squares: np.ndarray, noise: np.ndarray) -> None:
        """Set the model error so that the cells' median χ² is that of normal residuals."""
        needed = np.median((squares / chi_squared_median(1) - noise) / self._dimness, axis=1)
        self.model_error_m = np.sqrt(np.maximum(needed, _LEAST_MODEL_ERROR_M**2))


def _weights(residuals: np.ndarray, power: np.ndarray, least: float) -> np.ndarray:
    """The robust inverse variances of residuals whose variance is an unknown factor over their power."""
    if not residuals.size:
        return residuals
    variances = ratio(np.median(residuals**2 * power) / chi_squared_median(1), power) + least**2
    return robust_weight(2 * residuals**2 / variances) / variances
