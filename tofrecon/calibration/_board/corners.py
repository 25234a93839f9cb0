"""Finding a board's inner corners in an amplitude image, to a small fraction of a pixel.

OpenCV detects them. They are then refined by their point symmetry, as by Schöps et al., "Why Having 10,000
Parameters in Your Camera Model Is Better Than Twelve", 2020.
"""

from collections.abc import Iterator

import cv2
import numpy as np
from scipy.ndimage import map_coordinates, spline_filter

# OpenCV's detectors want squares of well over ten pixels, so small images are enlarged to about this width.
_SEARCH_WIDTH_PX, _MOST_ZOOM = 640, 4
# A corner is compared with its half turn out to this many squares, which stays clear of the next corner, on a
# grid of this side.
_REACH, _SAMPLES_A_SIDE = 0.62, 12
# The Gaussian against aliasing before the image is interpolated, and the margin that the spline needs.
_SMOOTHING_PX, _SPLINE_PX = 0.7, 8
# A bound on the Gauss-Newton steps, which start within half a pixel.
_STEPS = 6
# The scale at which saddles are sought in the enlarged image, and the smallest crop that can hold a board.
_SADDLE_PX, _SMALLEST_PART_PX = 2.0, 40


def find_corners(image: np.ndarray, columns: int, rows: int) -> np.ndarray | None:
    """(rows · columns, 2) pixel coordinates, to about half a pixel; None unless the whole board is found."""
    if not np.ptp(image) > 0:
        return None
    for picture, zoom, origin in _searches(image, columns * rows):
        found, corners = cv2.findChessboardCornersSB(picture, (columns, rows), flags=cv2.CALIB_CB_EXHAUSTIVE)
        if not found:
            flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_FAST_CHECK
            found, corners = cv2.findChessboardCorners(picture, (columns, rows), flags=flags)
        if found and _is_checkered(
            image, grid := (corners.reshape(rows, columns, 2) + origin + 0.5) / zoom - 0.5
        ):
            # A board's shape is the same in all views only if none is mirrored.
            handedness = np.linalg.det([grid[0, -1] - grid[0, 0], grid[-1, 0] - grid[0, 0]])
            return (grid if handedness > 0 else grid[::-1]).reshape(-1, 2).astype(float)
    return None


def sample_offsets() -> np.ndarray:
    """(2, S, 2): the points around a corner at which it is sampled, in squares, and their opposites."""
    side = (np.arange(_SAMPLES_A_SIDE) + 0.5) / _SAMPLES_A_SIDE * 2 - 1
    half = _REACH * np.stack(np.meshgrid(side, side[side > 0]), axis=-1).reshape(-1, 2)
    return np.stack([half, -half])


def refine_corners(image: np.ndarray, corners: np.ndarray, offsets_px: np.ndarray) -> np.ndarray:
    """Move each corner to the centre of its point symmetry, which no symmetric blur shifts.

    `offsets_px` (2, corners, S, 2) are the `sample_offsets`, projected into the image. A gradient in the
    lighting is fitted too.
    """
    reach = np.abs(offsets_px).max(axis=(0, 2))
    margin = 2 * reach.max() + _SPLINE_PX
    first, stop = (
        np.maximum(edge, 0).astype(int) for edge in (corners.min(0) - margin, corners.max(0) + margin)
    )
    image, corners = image[first[1] : stop[1], first[0] : stop[0]], corners - first
    spline = spline_filter(cv2.GaussianBlur(image.astype(float), (0, 0), _SMOOTHING_PX), mode="nearest")

    def look(places: np.ndarray) -> np.ndarray:
        return map_coordinates(spline, [places[..., 1], places[..., 0]], mode="nearest", prefilter=False)

    start, last = corners, np.array(image.shape[::-1]) - 1
    for _ in range(_STEPS):
        places = corners[:, None] + offsets_px
        inside = ((places >= 0) & (places <= last)).all(axis=(0, 3))
        values = look(places)
        slopes = np.stack([(look(places + step) - values) / 0.01 for step in 0.01 * np.eye(2)], axis=-1)
        lighting = values.sum(axis=0)[..., None] * offsets_px[0]
        columns = np.concatenate([slopes[0] - slopes[1], lighting], axis=-1) * inside[..., None]
        step = (np.linalg.pinv(columns) @ (values[1] - values[0])[..., None])[:, :2, 0]
        corners = np.clip(corners + step, start - reach / 2, start + reach / 2)
        if np.abs(step).max() < 2e-3:
            break
    return corners + first


def _searches(image: np.ndarray, count: int) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """Yield the pictures in which to look for the board, each with its zoom and origin.

    The search is slow, so the first picture is a crop around the strongest saddle points.
    """
    for attempt, (picture, zoom) in enumerate(_pictures(image)):
        if not attempt and len(saddles := _strongest_saddles(picture, count)):
            low, high = np.percentile(saddles, (15, 85), axis=0)
            start, stop = (
                np.maximum(edge, 0).astype(int) for edge in (low - (high - low), high + (high - low))
            )
            part = picture[start[1] : stop[1], start[0] : stop[0]]
            if min(part.shape) > _SMALLEST_PART_PX and part.size < picture.size / 2:
                yield np.ascontiguousarray(part), zoom, start
        yield picture, zoom, np.zeros(2)


def _strongest_saddles(picture: np.ndarray, count: int) -> np.ndarray:
    """(count, 2) at most: the peaks of the Hessian's negative determinant."""
    smooth = cv2.GaussianBlur(picture.astype(np.float32), (0, 0), _SADDLE_PX)
    xx, xy, yy = (cv2.Sobel(smooth, -1, 2 - order, order) for order in range(3))
    strength = xy * xy - xx * yy
    peaks = np.flatnonzero(
        (strength > strength.max() / 10) & (strength == cv2.dilate(strength, np.ones((5, 5))))
    )
    rows, columns = np.divmod(peaks[np.argsort(-strength.flat[peaks])[:count]], picture.shape[1])
    return np.column_stack([columns, rows])


def _pictures(image: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Yield evenly lit 8-bit pictures with their zoom: a plain one, one for noise, one for tiny squares."""
    width = max(image.shape)
    zoom = min(max(round(_SEARCH_WIDTH_PX / width), 1), _MOST_ZOOM)
    for smoothing, enlarged in ((0.5, zoom), (1.2, max(zoom // 2, 1)), (0.3, zoom + (zoom + 1) // 2)):
        smooth = cv2.GaussianBlur(image, (0, 0), smoothing)
        window = np.ones((width // 8 | 1,) * 2, np.uint8)
        white = cv2.blur(cv2.dilate(smooth, window), window.shape)
        even = smooth / np.maximum(white, 1e-3 * white.max())
        large = cv2.resize(even, None, fx=enlarged, fy=enlarged, interpolation=cv2.INTER_CUBIC)
        yield np.clip(255 * large, 0, 255).astype(np.uint8), enlarged


def _is_checkered(image: np.ndarray, grid: np.ndarray) -> bool:
    """Whether the squares between these corners alternate. A detector may skip a row, or add the margin."""
    centres = (grid[1:, 1:] + grid[:-1, :-1] + grid[1:, :-1] + grid[:-1, 1:]) / 4
    values = map_coordinates(cv2.blur(image, (3, 3)), [centres[..., 1], centres[..., 0]], order=1)
    sign = 1 - 2 * (np.indices(values.shape).sum(axis=0) % 2)
    agree = np.concatenate([(np.diff(values, axis=0) * sign[1:]), (np.diff(values) * sign[:, 1:])], axis=None)
    return bool(abs(np.sign(agree).mean()) > 0.85)
