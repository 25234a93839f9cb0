"""The unknowns of the adjustment: the lens, the board's poses, and a rough model of the measured phase."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from tofrecon.calibration._board import lens as lenses
from tofrecon.model.checkerboard import Checkerboard

# The order of the unknowns. The phase's terms follow, and six for each pose come last.
LENS, SCALE, STANDOFF, PHASE_START = slice(0, lenses.SIZE), lenses.SIZE, lenses.SIZE + 1, lenses.SIZE + 2


@dataclass(frozen=True, eq=False)
class Geometry:
    """One estimate of them all.

    Attributes:
        poses: (V, 3, 4), as in `Checkerboard.meet`, for squares of the stated size.
        phase_terms: (F, M), the coefficients of `PhaseModel`.
        scale: the true size of the squares over the stated one.
        standoff_m: how far the surface around the pattern lies behind it.
    """

    board: Checkerboard
    lens: np.ndarray
    poses: np.ndarray
    phase_terms: np.ndarray
    scale: float = 1.0
    standoff_m: float = 0.0

    @property
    def shared_count(self) -> int:
        """The number of unknowns that belong to no single view."""
        return PHASE_START + self.phase_terms.size

    @property
    def count(self) -> int:
        return self.shared_count + 6 * len(self.poses)

    @property
    def normals(self) -> np.ndarray:
        """(V, 3), pointing away from the camera."""
        normals = self.poses[..., 2]
        return normals * np.sign(np.sum(normals * self.poses[..., 3], axis=1, keepdims=True))

    @property
    def centres_m(self) -> np.ndarray:
        return self.scale * self.placed(self.board.corners_m.mean(axis=0))

    def placed(self, points_m: np.ndarray) -> np.ndarray:
        """Points of the board (..., 3) in the camera's frame, (V, ..., 3)."""
        return np.array([points_m @ pose[:, :3].T + pose[:, 3] for pose in self.poses])

    def plane(self, view: int, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distance to a view's plane, NaN where a ray misses it, and the squares beyond the pattern."""
        distance, x, y = self.board.meet(rays, self.poses[view])
        beyond = self.board.beyond(x, y)
        behind = np.where(beyond > 0, self.standoff_m / np.maximum(rays @ self.normals[view], 1e-9), 0)
        return self.scale * distance + behind, beyond

    def views(self, kept: np.ndarray) -> "Geometry":
        return replace(self, poses=self.poses[kept])

    def moved(self, step: np.ndarray) -> "Geometry":
        """A pose's step is a turn about the camera, then a shift."""
        moves = step[self.shared_count :].reshape(-1, 2, 3)
        poses = np.array([cv2.Rodrigues(turn)[0] for turn in moves[:, 0]]) @ self.poses
        poses[..., 3] += moves[:, 1]
        return Geometry(
            self.board,
            self.lens + step[LENS],
            poses,
            self.phase_terms + step[PHASE_START : self.shared_count].reshape(self.phase_terms.shape),
            self.scale + step[SCALE],
            self.standoff_m + step[STANDOFF],
        )
