"""A printed checkerboard."""

from dataclasses import dataclass

import numpy as np

from tofrecon.errors import InputError

# That of white office paper, which reflects the near infrared much as it does visible light.
PAPER_ALBEDO = 0.8

# The least and the greatest plausible side of a square, and count of corners along a side.
_SQUARE_LIMITS_M = 0.002, 1.0
_CORNER_LIMITS = 3, 100


@dataclass(frozen=True)
class Checkerboard:
    """`columns` × `rows` inner corners, as OpenCV counts them, with squares of side `square_m`.

    Places on it are (x, y) in squares, from the first inner corner. Its white has the albedo `white_albedo`.
    """

    columns: int
    rows: int
    square_m: float
    white_albedo: float = PAPER_ALBEDO

    def __post_init__(self) -> None:
        fewest, most = _CORNER_LIMITS
        if not all(
            isinstance(n, int | np.integer) and fewest <= n <= most for n in (self.columns, self.rows)
        ):
            raise InputError(
                f"a checkerboard has {fewest} to {most} inner corners along each side, "
                f"not {self.columns}x{self.rows}"
            )
        if not _SQUARE_LIMITS_M[0] <= self.square_m <= _SQUARE_LIMITS_M[1]:
            raise InputError(
                f"a square of {1e3 * self.square_m:g} mm is not between 2 mm and 1 m; check its unit"
            )
        if not 0 < self.white_albedo <= 1:
            raise InputError(f"the albedo of white must be above 0 and at most 1, not {self.white_albedo}")

    @property
    def corners_m(self) -> np.ndarray:
        """The inner corners (rows · columns, 3), row by row, in the board's plane z = 0."""
        y, x = np.indices((self.rows, self.columns)).reshape(2, -1)
        return self.square_m * np.column_stack([x, y, np.zeros_like(x)])

    def beyond(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """How many squares a place lies outside the pattern; negative inside."""
        across = np.abs(x - (self.columns - 1) / 2) - (self.columns + 1) / 2
        return np.maximum(across, np.abs(y - (self.rows - 1) / 2) - (self.rows + 1) / 2)

    def is_black(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Whether a place on the board lies in a black square. The first square is black."""
        return (self.beyond(x, y) < 0) & ((np.floor(x) + np.floor(y)) % 2 == 0)

    def meet(self, rays: np.ndarray, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distance, x and y at which unit rays (..., 3) meet the board's plane; NaN where they do not.

        `pose` is the 3×4 matrix [R | t] that takes the board's points to the camera's frame.
        """
        along, origin = rays @ pose[:, :3], pose[:, 3] @ pose[:, :3]
        distance = origin[2] / np.where(along[..., 2] * origin[2] > 0, along[..., 2], np.nan)
        x, y = ((distance * along[..., axis] - origin[axis]) / self.square_m for axis in (0, 1))
        return distance, x, y
