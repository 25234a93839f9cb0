"""Finding the movement under which a stack of images agrees.

Within a frame the images are its exposures, and between frames they are those of both. Either way, some
combinations of them vanish once image e is read at x + t_e v.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tofrecon.model.motion import displacements
from tofrecon.reconstruction._filters import box_mean
from tofrecon.reconstruction.effects.motion.resampling import spline_weights

_SEARCH_POINTS, _FIT_POINTS = 96, 600
_ITERATIONS, _CONVERGED_PX = 6, 0.02
# By how many standard errors a movement must beat its reverse, and by how much in the mean log χ².
_SIGMAS, _LEAST_GAIN = 6.0, 0.2
FEWEST_PIXELS = 40
# How far an exposure may stray from a steady movement, through shaking or uneven timing.
_UNSTEADY_PX = 0.2


@dataclass(frozen=True, eq=False)
class Search:
    """Σ_e checks[c, e] images[e](x + times[e] v) − bias[c] is noise at the right v.

    Attributes:
        variance: (H, W), of that noise.
        reach_px, step_px: the extent and spacing of the first search, as shifts of the farthest image.
    """

    images: np.ndarray
    times: np.ndarray
    checks: np.ndarray
    bias: np.ndarray
    variance: np.ndarray
    reach_px: int
    step_px: int

    def movement(self, where: np.ndarray, steady: bool = True) -> np.ndarray | None:
        """The shifts (E, 2) that most of these pixels, as flat indices, agree on; None without evidence."""
        points = _some(where, _FIT_POINTS)
        velocity = self._best_on_grid(_some(where, _SEARCH_POINTS))
        line = displacements(self.times, np.eye(2))
        shifts = self._refined(points, line @ velocity, line)
        # These pixels were picked for their misfit, which any shift leaves behind if it is noise or a flaw
        # of the sensor. Only motion tells a shift from its reverse.
        found, reverse, still = (np.log1p(self._misfit(points, sign * shifts)) for sign in (1, -1, 0))
        gain = np.minimum(reverse, still + 1) - found
        clear = gain.sum() > _SIGMAS * np.sqrt(gain @ gain) and gain.mean() > _LEAST_GAIN
        if not (clear and found.sum() < still.sum()):
            return None
        if steady:
            return shifts
        return self._refined(points, shifts, np.eye(shifts.size).reshape(*shifts.shape, -1), _UNSTEADY_PX)

    @cached_property
    def _margin(self) -> int:
        return self.reach_px + 2 * self.step_px + 3

    @cached_property
    def _padded(self) -> np.ndarray:
        return np.pad(self.images, [(0, 0), *[(self._margin, self._margin)] * 2], mode="edge")

    @cached_property
    def _smooth(self) -> np.ndarray:
        return box_mean(self._padded, 1) if self.step_px > 1 else self._padded

    def _places(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.divmod(points, self.images.shape[2])
        return rows + self._margin, columns + self._margin

    def _best_on_grid(self, points: np.ndarray) -> np.ndarray:
        side = np.arange(-self.reach_px, self.reach_px + 1, self.step_px)
        grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
        # The slowest comes first, and wins a tie.
        velocities = grid[np.argsort(np.hypot(*grid.T), kind="stable")] / np.abs(self.times).max()
        shifts = np.rint(displacements(self.times, velocities)).astype(np.intp)
        (rows, columns), pitch = self._places(points), self._smooth.shape[2]
        places, offsets = rows * pitch + columns, shifts[..., 1] * pitch + shifts[..., 0]
        values = np.array(
            [image.take(by[:, None] + places) for image, by in zip(self._smooth, offsets, strict=True)]
        )
        residuals = np.einsum("ce,evp->cvp", self.checks, values) - self.bias[:, None, None]
        misfit = np.einsum("cvp,cvp->vp", residuals, residuals) / self.variance.take(points)
        # Without noise, even the nearest grid point misses by far; the scale keeps such costs apart.
        scale = max(len(self.checks) / self.step_px**2, 0.03 * np.median(misfit[0]))
        return velocities[np.log1p(misfit / np.float32(scale)).sum(axis=1).argmin()]

    def _refined(
        self, points: np.ndarray, start: np.ndarray, basis: np.ndarray, leeway_px: float = np.inf
    ) -> np.ndarray:
        """Robust Gauss-Newton steps along `basis`, (E, 2, K), from shifts that are right to `leeway_px`."""
        steps, limit = np.zeros(basis.shape[2]), self._margin - 3
        flat = basis.reshape(-1, len(steps))
        products = np.einsum("ce,cf->ef", self.checks, self.checks).repeat(2, axis=0).repeat(2, axis=1)
        shifts = start
        for _ in range(_ITERATIONS):
            residuals, slopes = self._linearized(points, shifts)
            misfit = (residuals**2).mean(axis=0)
            weights = 1 / (misfit + 2 * max(np.median(misfit), 0.25))
            weighted = slopes * weights.astype(np.float32)
            pull = np.einsum("ce,cp->ep", self.checks, residuals).repeat(2, axis=0)
            normal = flat.T @ (products * np.einsum("ip,jp->ij", weighted, slopes)) @ flat
            # Along a straight edge nothing decides the movement; damping leaves it as it is.
            damping = 1e-3 * np.trace(normal) / len(steps) + 1e-9
            prior = len(points) / 100 / leeway_px**2
            gradient = flat.T @ np.einsum("ip,ip->i", weighted, pull) + prior * steps
            step = np.linalg.solve(normal + (damping + prior) * np.eye(len(steps)), -gradient)
            moved = np.abs(basis @ step).max()
            steps += step / max(moved, 1)
            shifts = (start + basis @ steps).clip(-limit, limit)
            if moved < _CONVERGED_PX:
                break
        return shifts

    def _misfit(self, points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        return (self._linearized(points, shifts)[0] ** 2).mean(axis=0)

    def _linearized(self, points: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The checks (C, P) and the images' slopes (2 E, P), in units of the noise."""
        whole, fraction = np.divmod(shifts, 1)
        (rows, columns), whole = self._places(points), whole.astype(np.intp) - 1
        patches = sliding_window_view(self._padded, (4, 4), axis=(1, 2))[
            np.arange(len(shifts))[:, None], rows + whole[:, 1:], columns + whole[:, :1]
        ]
        (across, down), (d_across, d_down) = (each.swapaxes(0, 1) for each in spline_weights(fraction))
        kernels = np.einsum("kei,kej->ekij", [down, down, d_down], [across, d_across, across])
        kernels = kernels.reshape(len(shifts), 3, 16).astype(np.float32)
        values = np.einsum("ekt,ept->ekp", kernels, patches.reshape(len(shifts), -1, 16))
        # The spline halves the noise.
        scale = 2 / np.sqrt(self.variance.take(points))
        residuals = np.einsum("ce,ep->cp", self.checks, values[:, 0]) - self.bias[:, None]
        return scale * residuals, scale * values[:, 1:].reshape(-1, len(points))


def _some(indices: np.ndarray, count: int) -> np.ndarray:
    return indices[np.linspace(0, len(indices) - 1, min(count, len(indices))).astype(np.intp)]
