"""The first fit of the lens and the poses, to the corners alone."""

from dataclasses import replace

import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.adjustment import RATIONAL_GAIN, BundleAdjustment
from tofrecon.calibration._board.corners import refine_corners, sample_offsets
from tofrecon.calibration._board.geometry import BoardGeometry
from tofrecon.calibration._board.reprojection import Corners
from tofrecon.calibration._board.selection import Selection
from tofrecon.model import Camera
from tofrecon.model.checkerboard import Checkerboard

# The fit starts from each of these, in image widths: views of about 100° and 45°.
_FOCAL_LENGTHS = np.array([0.45, 1.2])
# A view is an outlier if its corners' residual is this many times the median view's, and at least this large.
_OUTLIER_TIMES, _OUTLIER_PX = 4.0, 0.2
# With a larger residual, a view is an outlier whatever the others have.
_WORST_PX = 1.5
# The standard error of OpenCV's corners, before they are refined.
_DETECTION_ERROR_PX = 0.3


def fit_corners(
    pictures: list[np.ndarray],
    found: np.ndarray,
    board: Checkerboard,
    camera: Camera | None,
    selection: Selection,
) -> tuple[BoardGeometry, Corners, BundleAdjustment]:
    """Fit the geometry, refine the corners with it, fit again, and drop outliers from the `selection`."""
    shape = pictures[0].shape
    adjustment, corners = (
        BundleAdjustment(shape, fits_lens=camera is None),
        Corners(found, np.full(len(found), _DETECTION_ERROR_PX)),
    )
    geometry = _first_geometry(board, corners, adjustment, camera)

    corners = Corners(_refined(pictures, found, geometry), corners.errors_px).reweighted(geometry)
    geometry = adjustment.to_corners(adjustment.with_best_poses(geometry, corners), corners)
    corners = corners.reweighted(geometry)
    if camera is None:
        geometry, adjustment = _rational_if_better(geometry, corners, adjustment)
    residuals = np.percentile(corners.residuals_px(geometry), 75, axis=1)
    outliers = residuals > np.clip(_OUTLIER_TIMES * np.median(residuals), _OUTLIER_PX, _WORST_PX)
    kept = selection.drop(outliers, "the corners do not fit the lens; the board may have moved or bent")
    selection.require_enough(
        "keep the board flat and still" + (", and check the stated lens" if camera else "")
    )
    geometry = geometry.views(kept)
    corners = corners.views(kept).reweighted(geometry)
    return adjustment.to_corners(geometry, corners), corners, adjustment


def _first_geometry(
    board: Checkerboard, corners: Corners, adjustment: BundleAdjustment, camera: Camera | None
) -> BoardGeometry:
    """The best fit from the stated lens or several pinholes. The distortion may still fold back."""
    (height, width), free, fits = adjustment.shape, replace(adjustment, may_fold=True), []
    centre, focals = ((width - 1) / 2, (height - 1) / 2), max(height, width) * _FOCAL_LENGTHS
    for start in [camera] if camera else [Camera.pinhole(focal, focal, *centre) for focal in focals]:
        lens = lenses.lens_of(start)
        poses = np.array([lenses.pose_from(lens, board.corners_m, view) for view in corners.pixels])
        fits.append(free.to_corners(BoardGeometry(board, lens, poses), corners))
    return min(fits, key=lambda geometry: free.cost(geometry, corners))


def _rational_if_better(
    geometry: BoardGeometry, corners: Corners, adjustment: BundleAdjustment
) -> tuple[BoardGeometry, BundleAdjustment]:
    """Fit k4 to k6 too, and keep them if χ² falls enough. No polynomial follows a wide lens to its rim."""
    wider = replace(adjustment, fits_rational=True)
    start = replace(geometry, lens=lenses.as_rational(geometry.lens))
    trial = wider.to_corners(replace(wider, may_fold=True).to_corners(start, corners), corners)
    gain = adjustment.cost(geometry, corners) - wider.cost(trial, corners)
    return (trial, wider) if gain > RATIONAL_GAIN else (geometry, adjustment)


def _refined(pictures: list[np.ndarray], found: np.ndarray, geometry: BoardGeometry) -> np.ndarray:
    """Refine the corners, with their surroundings shaped by this geometry's perspective and distortion."""
    board = geometry.board
    around = (
        board.corners_m[:, None]
        + np.pad(board.square_m * sample_offsets(), [(0, 0), (0, 0), (0, 1)])[:, None]
    )
    centres = lenses.project(geometry.lens, geometry.placed(board.corners_m))[0]
    offsets = [lenses.project(geometry.lens, points)[0] for points in geometry.placed(around)] - centres[
        :, None, :, None
    ]
    return np.array([refine_corners(*view) for view in zip(pictures, found, offsets, strict=True)])
