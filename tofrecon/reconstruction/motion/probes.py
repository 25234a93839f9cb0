"""Index arithmetic that lays a few pixels of a frame out as one row, on which fused functions can work."""

import numpy as np

from tofrecon._compute import Blank, Table, places


def probes(pixels: np.ndarray, shape: tuple[int, ...]) -> tuple[Blank, Table]:
    """Give a fused function's first two arguments, for flat indices into an image of this shape."""
    return Blank((1, len(pixels))), Table(rows_and_columns(pixels, shape[-1]).astype(np.float32)[:, None])


def probed_places(grid: Blank, pixels: Table) -> np.ndarray:
    """Give the rows and columns of the `probes`, within a fused function."""
    return pixels.at(0, places(grid)[1])


def rows_and_columns(pixels: np.ndarray, width: int) -> np.ndarray:
    """Split flat indices into rows and columns, (2, count). NumPy's `divmod` is several times slower."""
    rows = pixels // width
    return np.array([rows, pixels - width * rows])


def some(indices: np.ndarray, count: int) -> np.ndarray:
    """Pick at most `count` of the indices, evenly spread."""
    if len(indices) <= count:
        return indices
    return indices[np.arange(count) * (len(indices) - 1) // (count - 1)]
