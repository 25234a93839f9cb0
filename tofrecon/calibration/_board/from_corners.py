"""The lens and the poses as the corners alone show them."""

from dataclasses import replace

import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.calibration._board.adjustment import RATIONAL_GAIN, Adjustment
from tofrecon.calibration._board.corners import refine_corners, sample_offsets
from tofrecon.calibration._board.evidence import Corners
from tofrecon.calibration._board.geometry import Geometry
from tofrecon.calibration._board.selection import Selection
from tofrecon.model import Camera
from tofrecon.model.checkerboard import Checkerboard

# In image widths: views of about 100° and 45°.
_FOCAL_LENGTHS = np.array([0.45, 1.2])
# A view is unlike the others if its corners miss by this many times the usual, and by enough to matter.
_UNLIKE_TIMES, _UNLIKE_PX = 4.0, 0.2
_WORST_PX = 1.5


def fit_corners(
    pictures: list[np.ndarray],
    found: np.ndarray,
    board: Checkerboard,
    camera: Camera | None,
    selection: Selection,
) -> tuple[Geometry, Corners, Adjustment]:
    shape = pictures[0].shape
    adjustment, corners = (
        Adjustment(shape, fits_lens=camera is None),
        Corners(found, np.full(len(found), 0.3)),
    )
    geometry = _first_geometry(board, corners, adjustment, camera)

    corners = Corners(_refined(pictures, found, geometry), corners.errors_px).reweighted(geometry)
    geometry = adjustment.to_corners(adjustment.reposed(geometry, corners), corners)
    corners = corners.reweighted(geometry)
    if camera is None:
        geometry, adjustment = _rational_if_better(geometry, corners, adjustment)
    misses = np.percentile(corners.misses_px(geometry), 75, axis=1)
    unlike = misses > np.clip(_UNLIKE_TIMES * np.median(misses), _UNLIKE_PX, _WORST_PX)
    kept = selection.drop(unlike, "the corners do not fit the lens; the board may have moved or bent")
    selection.require_enough(
        "keep the board flat and still" + (", and check the stated lens" if camera else "")
    )
    geometry = geometry.views(kept)
    corners = corners.views(kept).reweighted(geometry)
    return adjustment.to_corners(geometry, corners), corners, adjustment


def _first_geometry(
    board: Checkerboard, corners: Corners, adjustment: Adjustment, camera: Camera | None
) -> Geometry:
    """The best fit from several starts. On its way there, a lens may fold."""
    (height, width), free, fits = adjustment.shape, replace(adjustment, may_fold=True), []
    centre, focals = ((width - 1) / 2, (height - 1) / 2), max(height, width) * _FOCAL_LENGTHS
    for start in [camera] if camera else [Camera.pinhole(focal, focal, *centre) for focal in focals]:
        lens = lenses.lens_of(start)
        poses = np.array([lenses.pose_from(lens, board.corners_m, view) for view in corners.pixels])
        fits.append(free.to_corners(Geometry(board, lens, poses), corners))
    return min(fits, key=lambda geometry: free.cost(geometry, corners))


def _rational_if_better(
    geometry: Geometry, corners: Corners, adjustment: Adjustment
) -> tuple[Geometry, Adjustment]:
    """No polynomial follows a wide lens to the image's corners."""
    wider = replace(adjustment, fits_rational=True)
    start = replace(geometry, lens=lenses.as_rational(geometry.lens))
    trial = wider.to_corners(replace(wider, may_fold=True).to_corners(start, corners), corners)
    gain = adjustment.cost(geometry, corners) - wider.cost(trial, corners)
    return (trial, wider) if gain > RATIONAL_GAIN else (geometry, adjustment)


def _refined(pictures: list[np.ndarray], found: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The geometry says how perspective and distortion shape each corner's surroundings."""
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
