"""A few pixels of a frame as one row, on which fused functions can work."""

import numpy as np

from tofrecon._compute import Blank, Table, places


def probes(pixels: np.ndarray, shape: tuple[int, ...]) -> tuple[Blank, Table]:
    """The first two arguments of such a function, for these flat indices into an image of this shape."""
    return Blank((1, len(pixels))), Table(rows_and_columns(pixels, shape[-1]).astype(np.float32)[:, None])


def probed_places(grid: Blank, pixels: Table) -> np.ndarray:
    """Within that function: their rows and their columns."""
    return pixels.at(0, places(grid)[1])


def rows_and_columns(pixels: np.ndarray, width: int) -> np.ndarray:
    """(2, count), of flat indices. NumPy's `divmod` is several times slower."""
    rows = pixels // width
    return np.array([rows, pixels - width * rows])


def some(indices: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of them, evenly spread."""
    if len(indices) <= count:
        return indices
    return indices[np.arange(count) * (len(indices) - 1) // (count - 1)]
