"""The unknowns of the adjustment: the lens, and the board's size and poses."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import cv2
import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.model.checkerboard import Checkerboard

# The order of the unknowns. Six for each pose come last.
LENS, SCALE, STANDOFF = slice(0, lenses.SIZE), lenses.SIZE, lenses.SIZE + 1
WARP, POSES = slice(STANDOFF + 1, STANDOFF + 6), STANDOFF + 6


@dataclass(frozen=True, eq=False)
class BoardGeometry:
    """An estimate of the lens, and of the board's size, shape and poses.

    Attributes:
        poses: (V, 3, 4), as in `Checkerboard.meet`, for squares of the stated size.
        scale: the true size of the squares over the stated one.
        standoff_m: how far the surface around the pattern lies behind it.
        warp: the factors of `warp_basis`.
    """

    board: Checkerboard
    lens: np.ndarray
    poses: np.ndarray
    scale: float = 1.0
    standoff_m: float = 0.0
    warp: np.ndarray = field(default_factory=lambda: np.zeros(5))

    @property
    def count(self) -> int:
        """The number of unknowns."""
        return POSES + 6 * len(self.poses)

    @cached_property
    def normals(self) -> np.ndarray:
        """(V, 3): the boards' normals, pointing away from the camera."""
        normals = self.poses[..., 2]
        return normals * np.sign(np.sum(normals * self.poses[..., 3], axis=1, keepdims=True))

    @cached_property
    def axis_signs(self) -> np.ndarray:
        """(V, 2): ±1, so that the board's x and y run alike in all views, however it was found."""
        axes = self.poses[..., :2].transpose(2, 0, 1)
        return np.where(np.linalg.svd(axes, full_matrices=False)[0][..., 0].T < 0, -1, 1)

    @property
    def centres_m(self) -> np.ndarray:
        return self.scale * self.placed(self.board.corners_m.mean(axis=0))

    @property
    def corners_m(self) -> np.ndarray:
        """(V, C, 3): the warped corners in the camera's frame, for squares of the stated size."""
        return self.placed(self.board.corners_m + warp_basis(self.board) @ self.warp)

    def placed(self, points_m: np.ndarray) -> np.ndarray:
        """Points of the board (..., 3) in the camera's frame, (V, ..., 3)."""
        return np.array([points_m @ pose[:, :3].T + pose[:, 3] for pose in self.poses])

    def plane(self, view: int, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Intersect rays with a view's plane: the distance in metres, and x and y on the board in squares."""
        distance, x, y = self.board.meet(rays, self.poses[view])
        behind = (self.board.beyond(x, y) > 0) * self.standoff_m / np.maximum(rays @ self.normals[view], 1e-9)
        return self.scale * distance + behind, x, y

    def views(self, kept: np.ndarray) -> "BoardGeometry":
        return replace(self, poses=self.poses[kept])

    def moved(self, step: np.ndarray) -> "BoardGeometry":
        """Apply a step. A pose's part is a rotation vector about the camera, then a translation."""
        moves = step[POSES : self.count].reshape(-1, 2, 3)
        poses = np.array([cv2.Rodrigues(turn)[0] for turn in moves[:, 0]]) @ self.poses
        poses[..., 3] += moves[:, 1]
        return BoardGeometry(
            self.board,
            self.lens + step[LENS],
            poses,
            self.scale + step[SCALE],
            self.standoff_m + step[STANDOFF],
            self.warp + step[WARP],
        )


def warp_basis(board: Checkerboard) -> np.ndarray:
    """(C, 3, 5): how a print's stretch and shear, and the paper's three curvatures, move the corners.

    Corners are found to a fiftieth of a pixel, which shows the flaws of any real board. All five terms are
    the same after a half turn, so it does not matter which way round the board was detected.
    """
    x, y, zero = (board.corners_m - board.corners_m.mean(axis=0)).T
    sags = np.array([x * x, y * y, x * y]) / np.hypot(x, y).max()
    moves = [(x, -y, zero), (y, x, zero), *((zero, zero, sag - sag.mean()) for sag in sags)]
    return np.array(moves).T
