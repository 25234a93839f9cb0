"""Estimating the affine movement under which a stack of images agrees. It gives warps, and moves no image.

Within a frame the images are its exposures, and between frames they are those of both. Either way, some
combinations of them, the residuals, vanish once image e is read at x + t_e v. A search on a grid of whole
pixels starts robust Gauss-Newton steps (Lucas and Kanade, 1981), all on a few hundred pixels.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from tofrecon._compute import Blank, Table, frozen, fused, moved, places
from tofrecon._compute.blas import serial_blas
from tofrecon.model._filters import box_mean
from tofrecon.model.motion import displacements
from tofrecon.reconstruction.motion.null_space import residuals_of
from tofrecon.reconstruction.motion.probes import rows_and_columns, some
from tofrecon.reconstruction.motion.resampling import centred, in_pixels

# A movement must beat its rival by `_SIGMAS`, which no fewer than the square of that many pixels can.
FEWEST_PIXELS = 40
# The pixels that the grid search and the refinement use. The time of each grows in proportion.
_SEARCH_POINTS, _FIT_POINTS = 64, 400
# The most steps for a shift, which starts within a grid's step, and for a turn or a zoom, which starts at 0.
_ITERATIONS, _AFFINE_ITERATIONS = 5, 14
# The step after one this short would be lost in the error of interpolation.
_CONVERGED_PX = 0.08
# A point of the grid this near to a known movement is taken for it, which saves fitting that again.
_SAME_PX = 1.25
# By how many standard errors a movement must beat its rival, and by how much in the mean log χ². Both are
# high, because the best of hundreds of candidates gains something by chance.
_SIGMAS, _LEAST_GAIN = 6.0, 0.2
# Where this share of the points is no better for a shift, a turn or a zoom is tried.
_UNEXPLAINED = 0.25
# Those show only if the points' standard deviation along an axis is this share of half the image.
_LEAST_SPREAD = 0.1
# The standard deviation by which an exposure strays from a steady movement, through shaking or uneven timing.
_UNSTEADY_PX = 0.2
# Below this log χ², a pixel's misfit is partly noise.
_WEAK_COST = 3.0
# Pixels this far apart share none of that noise, nor the pattern of a row or a column.
_APART_PX = np.array([(y, x) for y in (-4, -2, 2, 4) for x in (-4, -2, 2, 4) if abs(x) != abs(y)])
# Such a weak movement must show there too, by so many standard errors, and be large enough to matter.
_CONFIRMING_SIGMAS, _LEAST_PX = 4.0, 0.15


@dataclass(frozen=True, eq=False)
class Search:
    """The search for a velocity v at which Σ_e basis[c, e] images[e](x + times[e] v) − bias[c] is noise.

    Attributes:
        variance: (H, W), of that noise.
        reach_px, step_px: the extent and spacing of the first search, as shifts of the farthest image.
    """

    images: np.ndarray
    times: np.ndarray
    basis: np.ndarray
    bias: np.ndarray
    variance: np.ndarray
    reach_px: int
    step_px: int

    @serial_blas()
    def movement(self, where: np.ndarray, steady: bool = True) -> np.ndarray | None:
        """Find the warps (E, 2, 3) that most of the pixels `where` agree on; None without evidence.

        The pixels are flat indices. Unless the movement is `steady`, each image may stray from it.
        """
        start = self._best_on_grid(self._points(some(where, _SEARCH_POINTS)))
        shifts = displacements(self.times, start)
        # The pixels that a movement leaves over mostly lead back to it.
        for warps in self._found:
            if np.abs(warps[..., 0] - shifts).max() < _SAME_PX:
                return warps
        if (found := self._fitted(self._points(some(where, _FIT_POINTS)), start, steady)) is not None:
            self._found.append(found)
        return found

    @cached_property
    def _found(self) -> list[np.ndarray]:
        return []

    def _fitted(self, points: "_Points", velocity: np.ndarray, steady: bool) -> np.ndarray | None:
        """Refine a velocity from the grid into warps, and give them if they are significant."""
        affine, sliding, each_alone = _directions(tuple(self.times.tolist()))
        warps = self._refined(points, sliding @ velocity, sliding)
        at_rest, found, reverse = self._costs(points, 0 * warps, warps, -warps)
        unexplained = np.count_nonzero(found > at_rest - _LEAST_GAIN) > _UNEXPLAINED * len(found)
        if unexplained and at_rest.mean() > 1 and points.coordinates[1:].std(axis=1).max() > _LEAST_SPREAD:
            warped = self._refined(points, warps, affine, _AFFINE_ITERATIONS)
            costs = self._costs(points, warped, -warped)
            if _beats(costs[0], found):
                warps, (found, reverse), steady = warped, costs, True
        # These pixels were picked for their misfit, which any shift leaves behind if it is noise or a flaw
        # of the sensor. Only motion tells a shift from its reverse.
        if found.sum() >= at_rest.sum() or not _beats(found, np.minimum(reverse, at_rest + 1)):
            return None
        if 2 * np.count_nonzero(at_rest < _WEAK_COST) > len(at_rest):
            # Noise influenced which pixels were picked, and among those the movement looks larger.
            points = self._beside(points)
            warps = self._refined(points, warps, affine if warps[..., 1:].any() else sliding)
            found, reverse = self._costs(points, warps, -warps)
            if not _beats(found, reverse, _CONFIRMING_SIGMAS) or np.abs(warps).max() < _LEAST_PX:
                return None
        return warps if steady else self._refined(points, warps, each_alone, prior_px=_UNSTEADY_PX)

    def _points(self, pixels: np.ndarray) -> "_Points":
        return _Points(
            rows_and_columns(pixels, self.variance.shape[1]), self.variance.take(pixels), self.variance.shape
        )

    def _beside(self, points: "_Points") -> "_Points":
        """Pick the steepest pixels among those that lie just too far from `points` to share their noise."""
        height, width = self.variance.shape
        rows, columns = points.places[:, None] + _APART_PX.T[..., None]
        around = np.sort(rows.clip(1, height - 2) * width + columns.clip(1, width - 2), axis=None)
        around = around[np.append(True, around[1:] > around[:-1])]
        steepness = _steepness(self.images, self.variance).take(around)
        return self._points(around[np.argsort(steepness)[-_FIT_POINTS:]])

    def _best_on_grid(self, points: "_Points") -> np.ndarray:
        """Give the velocity on the grid with the least sum of Cauchy losses."""
        velocities, shifts = _grid(self.reach_px, self.step_px, tuple(self.times.tolist()))
        images = self.images if self.step_px == 1 else _smoothed(self.images)
        grid, tables = Blank((len(velocities), len(points))), (Table(images), shifts, points.table)
        misfit = _grid_misfit(grid, *tables, self.basis, self.bias)
        scale = len(self.basis) / self.step_px**2
        return velocities[(_cauchy_loss(misfit, scale) @ np.ones(len(points), np.float32)).argmin()]

    def _refined(
        self,
        points: "_Points",
        start: np.ndarray,
        directions: np.ndarray,
        iterations: int = _ITERATIONS,
        prior_px: float = np.inf,
    ) -> np.ndarray:
        """Take robust Gauss-Newton steps along `directions`, (E, 2, 3, K), with a prior around `start`."""
        steps, warps, turns = np.zeros(directions.shape[-1]), start, bool(directions[:, :, 1:].any())
        used = directions[:, :, : 3 if turns else 1].reshape(len(directions), -1, len(steps))
        # How residual c changes with step k, through each image's slopes times each coordinate.
        mixing = np.einsum("ce,eik->kcei", self.basis, used).reshape(len(steps) * len(self.basis), -1)
        mixing, prior = mixing.astype(np.float32), len(points) / 100 / prior_px**2
        for _ in range(iterations):
            (residuals,), (slopes,) = self._linearized(points, warps[None])
            misfit = np.einsum("cp,cp->p", residuals, residuals)
            roots = (misfit + 2 * max(float(np.sort(misfit)[len(misfit) // 2]), len(residuals) / 4)) ** -0.5
            terms = slopes[:, :, None] * (roots * points.coordinates if turns else roots)
            jacobian = (mixing @ terms.reshape(-1, len(points))).reshape(len(steps), -1)
            normal = len(residuals) * (jacobian @ jacobian.T).astype(float)
            gradient = len(residuals) * (jacobian @ (roots * residuals).ravel()) + prior * steps
            # Along a straight edge nothing decides the movement; damping leaves it as it is.
            normal.flat[:: len(steps) + 1] += 1e-3 * normal.trace() / len(steps) + 1e-9 + prior
            step = np.linalg.solve(normal, gradient)
            length = np.abs(directions @ step).max()
            steps -= step / max(length / self.step_px, 1)
            warps = start + directions @ steps
            if length < _CONVERGED_PX:
                break
        return warps

    def _costs(self, points: "_Points", *rivals: np.ndarray) -> np.ndarray:
        """Give the log χ² of each point under each of the rival warps, (R, P)."""
        residuals = self._linearized(points, np.array(rivals))[0]
        return np.log1p(np.einsum("rcp,rcp->rp", residuals, residuals) / residuals.shape[1])

    def _linearized(self, points: "_Points", warps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the residuals (R, C, P) and the slopes (R, E, 2, P) under R warps, in units of the noise."""
        count, height, width = self.images.shape
        planes = in_pixels(warps.reshape(-1, 2, 3), (height, width)).transpose(1, 2, 0)[:, :, None]
        tables = Table(self.images.reshape(-1, width)), Table(planes.astype("f", order="C")), points.table
        found = np.asarray(_splines(Blank((len(warps) * count, len(points))), *tables, float(height), count))
        found = found.reshape(len(found), len(warps), count, -1)
        return self.basis @ found[0] - self.bias[:, None] * found[3, 0, 0], found[1:3].transpose(1, 2, 0, 3)


@dataclass(frozen=True, eq=False)
class _Points:
    """Some pixels of an image of this `shape`: their rows and columns (2, P), and their variance."""

    places: np.ndarray
    variance: np.ndarray
    shape: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.variance)

    @cached_property
    def table(self) -> Table:
        """The rows, columns and variances for a fused function, (3, 1, P)."""
        return Table(frozen(np.vstack([self.places, self.variance])[:, None]))

    @cached_property
    def coordinates(self) -> np.ndarray:
        """The points' 1, x and y, which a warp multiplies, (3, P)."""
        return np.array(
            [np.ones(len(self)), *centred(self.places[1], self.places[0], self.shape)], np.float32
        )


@lru_cache(4)
def _directions(times: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the directions (E, 2, 3, K) of a steady warp, a steady shift, and each image's own shift."""
    affine = displacements(times, np.eye(6).reshape(2, 3, 6))
    each_alone = np.eye(6 * len(times)).reshape(len(times), 2, 3, -1)[..., ::3]
    # A shift of all images together would show in no residual.
    return affine, affine[..., ::3].copy(), each_alone - each_alone.mean(axis=0)


@lru_cache(4)
def _grid(reach: int, step: int, times: tuple[float, ...]) -> tuple[np.ndarray, Table]:
    """Give the velocities (V, 2) and the images' shifts (2, E, 1, V). The slowest is first, to win a tie."""
    side = np.arange(-reach, reach + 1, step)
    grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    velocities = grid[np.argsort(np.hypot(*grid.T), kind="stable")] / max(map(abs, times))
    return velocities, Table(frozen(np.rint(displacements(times, velocities)).transpose(2, 0, 1)[:, :, None]))


@fused
def _cauchy_loss(misfit: np.ndarray, scale: float) -> np.ndarray:
    return np.log(1 + misfit / scale)


@fused
def _smoothed(images: np.ndarray) -> np.ndarray:
    return box_mean(images, 1)


@fused
def _steepness(images: np.ndarray, variance: np.ndarray) -> np.ndarray:
    mean = images.mean(axis=0)
    return (
        (moved(mean, 0, 1) - moved(mean, 0, -1)) ** 2 + (moved(mean, 1, 0) - moved(mean, -1, 0)) ** 2
    ) / variance


@fused
def _grid_misfit(
    grid: Blank, images: Table, shifts: Table, points: Table, basis: np.ndarray, bias: np.ndarray
) -> np.ndarray:
    """Give the residuals' χ² for each velocity and point, (V, P)."""
    velocity, point = places(grid)
    (right, down), (rows, columns, variance) = shifts.at(0, velocity), points.at(0, point)
    values = np.stack([images[e].at(rows + down[e], columns + right[e]) for e in range(len(images))])
    return np.square(residuals_of(basis, values) - bias[:, None, None]).sum(axis=0) / variance


@fused
def _splines(
    grid: Blank, images: Table, planes: Table, points: Table, height: float, count: int
) -> np.ndarray:
    """Give each image at each warped point, its slopes right and down, and 1: (4, R E, P), over the noise.

    The `count` images stand one below the other. The cubic B-spline halves the noise. It blurs all fractions
    of a pixel alike, so that a comparison of images favours none.
    """
    line, point = places(grid)
    warp, (row, column, variance) = planes.at(0, line), points.at(0, point)
    exposure = line - count * np.floor((line + 0.5) / count)
    shift = warp[:, 0] + warp[:, 1] * column + warp[:, 2] * row
    (right, down), f = np.floor(shift), shift - np.floor(shift)
    g = 1 - f
    weights = np.stack([g * g * g, 4 - 3 * f * f * (1 + g), 4 - 3 * g * g * (1 + f), f * f * f]) / 6
    slopes = np.stack([-(g**2), 3 * f**2 - 4 * f, 4 * g - 3 * g**2, f**2]) / 2
    rows = [exposure * height + (row + down + i).clip(0, height - 1) for i in range(-1, 3)]
    patch = np.stack([np.stack([images.at(y, column + right + i) for i in range(-1, 3)]) for y in rows])
    lines, rising = ((each[:, 1, None] * patch).sum(axis=0) for each in (weights, slopes))
    sums = [
        (a * b).sum(axis=0)
        for a, b in ((weights[:, 0], lines), (slopes[:, 0], lines), (weights[:, 0], rising))
    ]
    return np.stack([*sums, 1 + 0 * sums[0]]) * (2 / np.sqrt(variance))


def _beats(costs: np.ndarray, rival: np.ndarray, sigmas: float = _SIGMAS) -> bool:
    """Tell whether the points' costs are significantly lower than a rival's, in a paired test."""
    gain = rival - costs
    return float(gain.sum()) > max(sigmas * float(gain @ gain) ** 0.5, _LEAST_GAIN * len(gain))
