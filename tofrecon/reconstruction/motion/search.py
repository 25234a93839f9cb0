"""Finding the movement under which a stack of images agrees.

Within a frame the images are its exposures, and between frames they are those of both. Either way, some
combinations of them vanish once image e is read at x + t_e v.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tofrecon.model.motion import displacements
from tofrecon.reconstruction.motion.resampling import centred, spline_weights

FEWEST_PIXELS = 40
_SEARCH_POINTS, _FIT_POINTS = 64, 400
_ITERATIONS, _WARP_ITERATIONS, _CONVERGED_PX = 5, 14, 0.03
# By how many standard errors a movement must beat its rival, and by how much in the mean log χ².
_SIGMAS, _LEAST_GAIN = 6.0, 0.2
# Where this share of the points is no better for a shift, a turn or a zoom is tried.
_UNEXPLAINED = 0.25
# How far an exposure may stray from a steady movement, through shaking or uneven timing.
_UNSTEADY_PX = 0.2
# Below this log χ², a pixel's misfit is partly noise.
_WEAK_COST = 3.0
# Pixels this far apart share none of it, nor the pattern of a row or a column.
_APART = np.array([(y, x) for y in (-4, -2, 2, 4) for x in (-4, -2, 2, 4) if abs(x) != abs(y)])
# Such a weak movement must show there too, and be large enough to matter.
_CONFIRMING_SIGMAS, _LEAST_PX = 4.0, 0.15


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
        """The warps (E, 2, 3) that most of these pixels, as flat indices, agree on; None without evidence."""
        points, count = _some(where, _FIT_POINTS), len(self.times)
        affine = displacements(self.times, np.eye(6).reshape(2, 3, 6))
        sliding = affine[..., ::3]
        warps = self._refined(points, sliding @ self._best_on_grid(_some(where, _SEARCH_POINTS)), sliding)
        still, found = self._costs(points, 0 * warps), self._costs(points, warps)
        spread = max(np.std(each) for each in self._coordinates(points)[1:])
        if np.mean(found > still - _LEAST_GAIN) > _UNEXPLAINED and still.mean() > 1 and spread > 0.1:
            warped = self._refined(points, warps, affine, _WARP_ITERATIONS)
            if _beats(costs := self._costs(points, warped), found):
                warps, found, steady = warped, costs, True
        # These pixels were picked for their misfit, which any shift leaves behind if it is noise or a flaw
        # of the sensor. Only motion tells a shift from its reverse.
        if found.sum() >= still.sum() or not _beats(
            found, np.minimum(self._costs(points, -warps), still + 1)
        ):
            return None
        if np.median(still) < _WEAK_COST:
            # Noise had a say in which pixels were picked, and among those the movement looks larger.
            points = self._beside(points)
            warps = self._refined(points, warps, affine if warps[..., 1:].any() else sliding)
            confirmed = _beats(self._costs(points, warps), self._costs(points, -warps), _CONFIRMING_SIGMAS)
            if not confirmed or np.abs(warps).max() < _LEAST_PX:
                return None
        if steady:
            return warps
        # A shift of all images together would show in no check.
        each_alone = np.eye(6 * count).reshape(count, 2, 3, -1)[..., ::3]
        each_alone = each_alone - each_alone.mean(axis=0)
        return self._refined(points, warps, each_alone, leeway_px=_UNSTEADY_PX)

    @cached_property
    def _margin(self) -> int:
        return self.reach_px + 2 * self.step_px + 3

    @cached_property
    def _padded(self) -> np.ndarray:
        return np.pad(self.images, [(0, 0), *[(self._margin, self._margin)] * 2], mode="edge")

    @cached_property
    def _smooth(self) -> np.ndarray:
        """`_padded`, flat, and averaged over 3×3 pixels unless the grid has every pixel."""
        line = self._padded.ravel()
        for gap in (1, self._padded.shape[2]) if self.step_px > 1 else ():
            source, line = line, line.copy()
            line[gap:] += source[:-gap]
            line[:-gap] += source[gap:]
            line *= 1 / 3
        return line.reshape(len(self.images), -1)

    def _places(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.divmod(points, self.images.shape[2])
        return rows + self._margin, columns + self._margin

    def _coordinates(self, points: np.ndarray) -> np.ndarray:
        """(3, P): what a warp multiplies."""
        rows, columns = np.divmod(points, self.images.shape[2])
        return np.array([np.ones(len(points)), *centred(columns, rows, self.variance.shape)], np.float32)

    def _beside(self, points: np.ndarray) -> np.ndarray:
        """The pixels with the steepest images among those that are just too far off to share their noise."""
        height, width = self.variance.shape
        rows, columns = np.divmod(points[:, None], width)
        down, right = _APART.T
        around = np.unique((rows + down).clip(1, height - 2) * width + (columns + right).clip(1, width - 2))
        mean = self.images.mean(axis=0).ravel()
        steepness = sum((mean[around + gap] - mean[around - gap]) ** 2 for gap in (1, width))
        return around[np.argsort(steepness / self.variance.take(around), kind="stable")[-_FIT_POINTS:]]

    def _best_on_grid(self, points: np.ndarray) -> np.ndarray:
        side = np.arange(-self.reach_px, self.reach_px + 1, self.step_px)
        grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
        # The slowest comes first, and wins a tie.
        velocities = grid[np.argsort(np.hypot(*grid.T), kind="stable")] / np.abs(self.times).max()
        shifts = np.rint(displacements(self.times, velocities)).astype(np.intp)
        (rows, columns), pitch = self._places(points), self._padded.shape[2]
        places, offsets = rows * pitch + columns, shifts[..., 1] * pitch + shifts[..., 0]
        values = np.empty((len(offsets), len(velocities), len(points)), np.float32)
        for seen, image, by in zip(values, self._smooth, offsets, strict=True):
            seen[...] = image.take(by[:, None] + places if by.any() else places)
        residuals = np.einsum("ce,evp->cvp", self.checks, values) - self.bias[:, None, None]
        misfit = np.einsum("cvp,cvp->vp", residuals, residuals) / self.variance.take(points)
        # Without noise, even the nearest grid point misses by far; the scale keeps such costs apart.
        scale = max(len(self.checks) / self.step_px**2, 0.03 * np.median(misfit[0]))
        return velocities[np.log(1 + misfit / np.float32(scale)).sum(axis=1).argmin()]

    def _refined(
        self,
        points: np.ndarray,
        start: np.ndarray,
        basis: np.ndarray,
        iterations: int = _ITERATIONS,
        leeway_px: float = np.inf,
    ) -> np.ndarray:
        """Robust Gauss-Newton steps along `basis`, (E, 2, 3, K), from warps that are right to `leeway_px`."""
        coordinates, steps, warps = self._coordinates(points), np.zeros(basis.shape[-1]), start
        coordinates = coordinates if basis[:, :, 1:].any() else coordinates[:1]
        used = basis[:, :, : len(coordinates)].reshape(len(basis), -1, len(steps))
        # How check c changes with step k, through each image's slopes times each coordinate.
        mixing = np.einsum("ce,eik->kcei", self.checks, used).reshape(len(steps) * len(self.checks), -1)
        mixing, prior = mixing.astype(np.float32), len(points) / 100 / leeway_px**2
        for _ in range(iterations):
            residuals, slopes = self._linearized(points, warps)
            misfit = (residuals**2).mean(axis=0)
            roots = 1 / np.sqrt(misfit + 2 * max(float(np.sort(misfit)[len(misfit) // 2]), 0.25))
            terms = (slopes[:, :, None] * (roots * coordinates)).reshape(-1, len(points))
            jacobian = np.einsum("ji,ip->jp", mixing, terms).reshape(len(steps), -1)
            normal = np.einsum("kp,lp->kl", jacobian, jacobian).astype(float)
            gradient = np.einsum("kp,p->k", jacobian, (roots * residuals).ravel()) + prior * steps
            # Along a straight edge nothing decides the movement; damping leaves it as it is.
            damping = 1e-3 * np.trace(normal) / len(steps) + 1e-9
            step = np.linalg.solve(normal + (damping + prior) * np.eye(len(steps)), -gradient)
            moved = np.abs(basis @ step).max()
            steps += step / max(moved / self.step_px, 1)
            warps = start + basis @ steps
            if moved < _CONVERGED_PX:
                break
        return warps

    def _costs(self, points: np.ndarray, warps: np.ndarray) -> np.ndarray:
        return np.log1p((self._linearized(points, warps)[0] ** 2).mean(axis=0))

    def _linearized(self, points: np.ndarray, warps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The checks (C, P) and the images' slopes (E, 2, P), in units of the noise."""
        varies, limit = warps[..., 1:].any(), self._margin - 3
        shifts = (
            np.einsum("eai,ip->aep", warps, self._coordinates(points)) if varies else warps.T[0, ..., None]
        )
        shifts = shifts.clip(-limit, limit).astype(np.float32)
        (rows, columns), whole = self._places(points), np.floor(shifts)
        right, down = whole.astype(np.intp) - 1
        height, pitch = self._padded.shape[1:]
        corners = (height * np.arange(len(warps))[:, None] + rows + down) * pitch + columns + right
        line = self._padded.ravel()
        patches = np.array([[line[y * pitch + x :].take(corners) for x in range(4)] for y in range(4)])
        weights, derivatives = spline_weights(shifts - whole)
        lines, rising = ((each[:, 1, None] * patches).sum(axis=0) for each in (weights, derivatives))
        values = (weights[:, 0] * lines).sum(axis=0)
        slopes = [(derivatives[:, 0] * lines).sum(axis=0), (weights[:, 0] * rising).sum(axis=0)]
        # The spline halves the noise.
        scale = 2 / np.sqrt(self.variance.take(points))
        residuals = np.einsum("ce,ep->cp", self.checks, values) - self.bias[:, None]
        return scale * residuals, scale * np.stack(slopes, axis=1)


def _beats(costs: np.ndarray, rival: np.ndarray, sigmas: float = _SIGMAS) -> bool:
    gain = rival - costs
    return bool(gain.sum() > sigmas * np.sqrt((gain**2).sum()) and gain.mean() > _LEAST_GAIN)


def _some(indices: np.ndarray, count: int) -> np.ndarray:
    return indices[np.linspace(0, len(indices) - 1, min(count, len(indices))).astype(np.intp)]
