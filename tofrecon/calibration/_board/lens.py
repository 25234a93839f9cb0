"""A lens as a vector of unknowns, fx fy cx cy and OpenCV's 14 coefficients, and its prior.

The distortion is Brown's ("Close-Range Camera Calibration", 1971), with OpenCV's rational extension. A lens
"folds" where the radius in the image stops growing with the ray's angle. Pixels beyond have no ray.
"""

import cv2
import numpy as np

from tofrecon.errors import InputError
from tofrecon.model import Camera

SIZE = 18
# k4 to k6 serve wide lenses. The thin prism and the tilt are never fitted, but a stated lens may have them.
RATIONAL, PRISM_AND_TILT = slice(9, 12), slice(12, 18)
# For k1 k2 p1 p2 k3 k4 k5 k6: the prior's standard deviation of the move of the image's corner, as a share of
# its radius, and the power of the radius by which that share grows.
_USUAL_SHARES = np.array([0.5, 0.2, 0.005, 0.005, 0.05, 0.5, 0.2, 0.05])
_POWERS = np.array([2, 4, 1, 1, 6, 2, 4, 6])
# The standard deviations of fx / fy, and of the principal point in image widths.
_USUAL_ASPECT, _USUAL_DECENTRING = 0.05, 0.1
# The barrier against folding: the least slope of the distorted radius, the shortfall that counts as one
# standard deviation, and the multiple of the corner's radius out to which it holds.
_LEAST_SLOPE, _SLOPE_TOLERANCE, _BEYOND_CORNER = 0.08, 0.005, 1.02
# Few lenses compress the rim more than an equidistant fisheye. A slope below `_NEARLY` times a fisheye's is
# penalized with this standard deviation.
_FISHEYE_TOLERANCE, _NEARLY = 0.25, 0.95
# The tangents of the ray angles at which the slope is tested, out to 79°.
_RADII = np.linspace(0, 5, 500)
# The index of k3 in the vector, and the k4 from which a rational fit starts.
_K3, _FIRST_K4 = 8, 0.6


def lens_of(camera: Camera) -> np.ndarray:
    (fx, skew, cx), (_, fy, cy), _ = camera.matrix
    if skew:
        raise InputError("a checkerboard calibration takes no lens with skew; leave it out to have it fitted")
    distortion = np.zeros(0) if camera.distortion is None else camera.distortion
    return np.pad(np.append([fx, fy, cx, cy], distortion), (0, SIZE - 4 - len(distortion)))


def camera_of(lens: np.ndarray) -> Camera:
    if lens[PRISM_AND_TILT].any():
        return Camera(_matrix(lens), lens[4:])
    return Camera(_matrix(lens), lens[4 : RATIONAL.stop if lens[RATIONAL].any() else RATIONAL.start])


def sampled_rays(lens: np.ndarray, shape: tuple[int, int], stride: int) -> np.ndarray:
    """(h, w, 3): the rays of every `stride`-th pixel."""
    coarse = camera_of(np.append(lens[:4] / stride, lens[4:]))
    return coarse.unfolded_rays(tuple(-(-side // stride) for side in shape))


def as_rational(lens: np.ndarray) -> np.ndarray:
    """Nearly the same lens with k4 > 0, as a start. At k4 = 0, k1 and k4 act alike and a fit stalls."""
    rational = lens.copy()
    rational[[4, 5, _K3]] += _FIRST_K4 * np.append(1, lens[[4, 5]])
    rational[RATIONAL.start] = _FIRST_K4
    return rational


def project(lens: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pixels (..., 2) of points in the camera's frame, and their derivatives (..., 2, 6 + SIZE).

    The derivatives are by a rotation about the camera, by a translation, and by the lens.
    """
    pixels, slopes = cv2.projectPoints(
        points.reshape(-1, 3), np.zeros(3), np.zeros(3), _matrix(lens), lens[4:]
    )
    return pixels.reshape(*points.shape[:-1], 2), slopes.reshape(*points.shape[:-1], 2, -1)


def ray_slopes(lens: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """(P, 3, SIZE): how the unit rays of fixed pixels turn with the lens."""
    slopes = project(lens, rays)[1]
    # A ray keeps its pixel and its length.
    conditions = np.concatenate([slopes[..., 3:6], rays[:, None]], axis=1)
    return -np.linalg.inv(conditions)[..., :2] @ slopes[..., 6:]


def pose_from(lens: np.ndarray, points_m: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The 3×4 pose of a board."""
    _, turn, shift = cv2.solvePnP(points_m, corners, _matrix(lens), lens[4:])
    return np.column_stack([cv2.Rodrigues(turn)[0], shift])


def prior_residuals(
    lens: np.ndarray, shape: tuple[int, int], may_fold: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals of the lens's prior in standard deviations, and their derivatives.

    Fitted freely, a polynomial often folds back beyond the outermost corner, and leaves pixels without a ray.
    """
    last, width, unit = np.array(shape[::-1]) - 1.0, max(shape), np.eye(SIZE)
    radius = _corner_radius(lens, shape)
    rows = np.vstack(
        [
            unit[0] / (2 * width),
            (unit[0] - unit[1]) / (_USUAL_ASPECT * lens[0]),
            unit[2:4] / (_USUAL_DECENTRING * width),
            unit[4 : RATIONAL.stop] * (radius**_POWERS / _USUAL_SHARES)[:, None],
        ]
    )
    usual = np.pad([width, width, *last / 2], (0, SIZE - 4))
    slope = _radial_slope(lens)
    floors = np.array([np.full_like(slope, _LEAST_SLOPE), _NEARLY / (1 + _RADII**2)])
    floor, flat = np.nonzero((slope < floors) & _in_view(slope, radius) & (not may_fold))
    tolerances, folding = np.array([_SLOPE_TOLERANCE, _FISHEYE_TOLERANCE])[floor], np.zeros((len(flat), SIZE))
    for index in range(4, RATIONAL.stop) if flat.size else ():
        folding[:, index] = (_radial_slope(lens + 1e-7 * unit[index]) - slope)[flat] / 1e-7
    residuals = np.append(rows @ (usual - lens), (floors[floor, flat] - slope[flat]) / tolerances)
    return residuals, np.vstack([rows, folding / tolerances[:, None]])


def is_one_to_one(lens: np.ndarray, shape: tuple[int, int]) -> bool:
    """Whether every pixel has one ray."""
    if lens[:2].min() <= 0:
        return False
    slope, last = _radial_slope(lens), np.subtract(shape[::-1], 1)
    if slope[_in_view(slope, _corner_radius(lens, shape))].min() <= 0:
        return False
    # The four pixels of this camera are the image's corners.
    corners = camera_of(np.append(lens[:4] / np.tile(last, 2), lens[4:])).rays((2, 2))
    return bool(np.isfinite(corners).all())


def unfolded(lens: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Raise k3, which changes the middle least, until the lens no longer folds. A fit is stuck in a fold."""
    radius = _corner_radius(lens, shape)
    for share in (0, *np.geomspace(1e-4, 1, 40)):
        raised = lens + share / radius**6 * np.eye(SIZE)[_K3]
        slope = _radial_slope(raised)
        if slope[_in_view(slope, radius)].min() > _LEAST_SLOPE - 3 * _SLOPE_TOLERANCE:
            return raised
    return lens


def _corner_radius(lens: np.ndarray, shape: tuple[int, int]) -> float:
    return float(np.hypot(*(np.maximum(lens[2:4], np.subtract(shape[::-1], 1) - lens[2:4]) / lens[:2])))


def _in_view(slope: np.ndarray, corner_radius: float) -> np.ndarray:
    """Which of the radii would land in the image if the lens did not fold."""
    steps = np.maximum(slope, _LEAST_SLOPE) * _RADII[1]
    return np.cumsum(steps) - steps < _BEYOND_CORNER * corner_radius


def _radial_slope(lens: np.ndarray) -> np.ndarray:
    """The distorted radius's slope at the `_RADII`, in the direction where p1 and p2 lower it most."""
    k1, k2, p1, p2, k3, k4, k5, k6 = lens[4 : RATIONAL.stop]
    squared = _RADII**2
    radius = _RADII * np.polyval([k3, k2, k1, 1], squared) / np.polyval([k6, k5, k4, 1], squared)
    return np.gradient(radius, _RADII[1]) - 6 * np.hypot(p1, p2) * _RADII


def _matrix(lens: np.ndarray) -> np.ndarray:
    return Camera.pinhole(*lens[:4]).matrix
