"""The lens and the pose of a camera, from the point that each of its pixels sees (camera resectioning)."""

from dataclasses import dataclass

import numpy as np

from tofrecon.model import Camera
from tofrecon.model._distortion import WIDEST_FISHEYE_RAD

_GRID, _SCATTERED, _FEWEST_POINTS = 25, 600, 12
# Root-mean-square reprojection errors in pixels: too small to matter, a stated lens's, and no camera's.
_EXACT_PX, _AGREEING_PX, _MOST_PX = 0.005, 0.1, 1.0
# The models to try in turn: how many parameters `_fitted` frees, the least k4 to k6, and the share of the
# best error so far that the model must stay under. A lens that may have a pole must explain much more, and so
# must a freer pose, which also bends to a lens's flaws.
_MODELS = (1, 0, 0.98), (4, 0, 0.98), (4, -np.inf, 0.2), (7, 0, 0.5), (10, 0, 0.5)


@dataclass(frozen=True, eq=False)
class Resection:
    """A camera's lens and its pose in the coordinate frame of its points.

    Attributes:
        axes: the rows are the image's right, down and forward directions. They may be mirrored.
        centre: where the rays meet.
    """

    camera: Camera
    axes: np.ndarray
    centre: np.ndarray

    @property
    def is_turned(self) -> bool:
        return not np.array_equal(self.axes, np.eye(3))

    def z(self, points: np.ndarray) -> np.ndarray:
        """The depth of points (..., 3) along the optical axis."""
        return points @ self.axes[2] - self.centre @ self.axes[2]


def resect(
    points: np.ndarray, stated: Camera | None = None, centre: np.ndarray | None = None
) -> Resection | None:
    """The view in which points (frames, H, W, 3) fall on their own pixels; None if there is none.

    Missing points are NaN. The simplest explanation wins: the `stated` lens before a fitted one, axes along
    those of the points before any others, and the origin or the given `centre` before any other.
    """
    xyz, pixels = _sample(points)
    if len(xyz) < _FEWEST_POINTS or not np.ptp(pixels, axis=0).all():
        return None
    centre = np.zeros(3) if centre is None else centre
    axes = _rough_axes(xyz - centre, pixels)
    square = np.sign(axes) * (np.abs(axes) == np.abs(axes).max(axis=1, keepdims=True)) + 0.0
    if abs(np.linalg.det(square)) < 0.5:
        square = axes
    given = Resection(stated, square, centre) if stated else None
    given_error = _error(given, xyz, pixels)
    if given_error < _AGREEING_PX:
        return given
    best = _pinhole(square, centre, xyz, pixels)
    error = _error(best, xyz, pixels)
    for count, least, share in _MODELS:
        if error < _EXACT_PX:
            break
        start = _linear_centre(xyz, pixels) if count == _MODELS[-1][0] else centre
        view = _fitted(
            _rough_axes(xyz - start, pixels) if count > 4 else square, start, count, least, xyz, pixels
        )
        if (own := _error(view, xyz, pixels)) < share * error:
            best, error = view, own
    if given_error < min(1.1 * error, _MOST_PX):
        return given
    return best if error < _MOST_PX else None


def _sample(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points (N, 3) with their column and row: a grid that reaches the corners, and some at random."""
    is_valid = np.isfinite(points).all(axis=-1) & points.any(axis=-1)
    seen = is_valid.any(axis=0)
    chosen = np.zeros_like(seen)
    chosen[np.ix_(*(np.linspace(0, side - 1, _GRID).astype(int) for side in seen.shape))] = True
    rng, count = np.random.default_rng(0), int(seen.sum())
    chosen.flat[rng.choice(np.flatnonzero(seen), min(_SCATTERED, count), replace=False)] = True
    rows, columns = np.nonzero(chosen & seen)
    frames = np.argmax(is_valid[:, rows, columns] * (1 + rng.random((len(points), len(rows)))), axis=0)
    return points[frames, rows, columns].astype(float), np.stack([columns, rows], axis=1).astype(float)


def _rough_axes(xyz: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The orthogonal axes nearest to how the rays change along the rows and columns, and to their mean."""
    rays = xyz / np.linalg.norm(xyz, axis=1, keepdims=True).clip(min=1e-30)
    design = np.column_stack([pixels - pixels.mean(axis=0), np.ones(len(pixels))])
    slopes = np.linalg.lstsq(design, rays, rcond=None)[0]
    left, _, right = np.linalg.svd(slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(min=1e-30))
    return left @ right


def _linear_centre(xyz: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The centre of a pinhole by the direct linear transformation (Hartley and Zisserman, section 7.1)."""
    middle, spread = xyz.mean(axis=0), xyz.std(axis=0).max() or 1
    points = np.column_stack([(xyz - middle) / spread, np.ones(len(xyz))])
    u, v = ((pixels - pixels.mean(axis=0)) / pixels.std(axis=0)).T[..., None]
    rows = np.block([[points, 0 * points, -u * points], [0 * points, points, -v * points]])
    matrix = np.linalg.svd(rows, full_matrices=False)[2][-1].reshape(3, 4)
    return middle - spread * np.linalg.lstsq(matrix[:, :3], matrix[:, 3], rcond=None)[0]


def _ideal(xyz: np.ndarray, axes: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x and y at which the rays meet the plane z = 1. Rays too far off the axis are clamped."""
    x, y, z = axes @ (xyz - centre).T
    z = np.maximum(z, np.hypot(x, y) / np.tan(WIDEST_FISHEYE_RAD) + 1e-30)
    return x / z, y / z


def _pinhole(axes: np.ndarray, centre: np.ndarray, xyz: np.ndarray, pixels: np.ndarray) -> Resection | None:
    (fx, cx), (fy, cy) = (
        np.linalg.lstsq(np.column_stack([ideal, np.ones(len(xyz))]), seen, rcond=None)[0]
        for ideal, seen in zip(_ideal(xyz, axes, centre), pixels.T, strict=True)
    )
    return Resection(Camera.pinhole(fx, fy, cx, cy), axes, centre) if min(fx, fy) > 0 else None


def _fitted(
    axes: np.ndarray, centre: np.ndarray, count: int, least: float, xyz: np.ndarray, pixels: np.ndarray
) -> Resection | None:
    """The best view with OpenCV's rational lens, by variable projection (Golub and Pereyra, 1973).

    The pixels are linear in the principal point, the focal length, and its products with k1, k2, k3, p1 and
    p2. The search is over the first `count` of the rest: the aspect, k4 to k6, a rotation and a shift.
    """
    from scipy.optimize import least_squares
    from scipy.spatial.transform import Rotation

    reach = np.linalg.norm(xyz - centre, axis=1).mean()

    def solved(free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        values = np.pad(free, (0, 10 - len(free)))
        turned = Rotation.from_rotvec(values[4:7]).as_matrix() @ axes if count > 4 else axes
        shifted = centre + reach * values[7:]
        x, y = _ideal(xyz, turned, shifted)
        powers = (r2 := x**2 + y**2) ** np.arange(4)[:, None]
        radial, one = powers / (1 + values[1:4] @ powers[1:]), np.ones_like(x)
        across = np.vstack([one, 0 * one, x * radial, 2 * x * y, r2 + 2 * x**2])
        down = np.vstack([0 * one, one, values[0] * np.vstack([y * radial, r2 + 2 * y**2, 2 * x * y])])
        design = np.hstack([across, down]).T
        linear = np.linalg.lstsq(design, pixels.T.ravel(), rcond=None)[0]
        return design @ linear - pixels.T.ravel(), linear, values, turned, shifted

    start = np.array([1, *([0, 0, 0] if least else [0.5, 0.1, 0.01]), *[0] * 6])
    lowest = np.array([0, least, least, least, *[-np.inf] * 6])
    found = least_squares(
        lambda free: solved(free)[0], start[:count], bounds=(lowest[:count], np.inf), max_nfev=40
    )
    _, (cx, cy, focal, *products), values, turned, shifted = solved(found.x)
    if not focal * values[0] > 0:
        return None
    k1, k2, k3, p1, p2 = np.divide(products, focal)
    distortion = np.array([k1, k2, p1, p2, k3, *(values[1:4] if count > 1 else ())])
    return Resection(
        Camera(Camera.pinhole(focal, focal * values[0], cx, cy).matrix, distortion), turned, shifted
    )


def _error(view: Resection | None, xyz: np.ndarray, pixels: np.ndarray) -> float:
    """The RMS reprojection error in pixels. A few points may lie beyond the lens's fold or widest angle."""
    if view is None:
        return np.inf
    squares = np.square(view.camera.pixels((xyz - view.centre) @ view.axes.T) - pixels).sum(axis=1)
    return float(np.sqrt(np.nanmean(squares))) if np.isnan(squares).mean() < 0.02 else np.inf
