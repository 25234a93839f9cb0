"""The variance of noise among values that also hold edges, motion and other outliers."""

import numpy as np

from tofrecon.model._filters import median_of_nine

# Normal deviates within so many standard deviations have this mean square.
_CUT, _KEPT_VARIANCE = 2.5, 0.911
# A wider cut in standard deviations, and the mean square of the normal deviates within it.
_WIDE_CUT, _WIDE_KEPT_VARIANCE = 3.3, 0.989
# At least this share of the values, and this many, must be noise alone.
_LEAST_SHARE, FEWEST = 0.1, 8
# The side of the cells in which a variance is read, and the logarithm of the ratio that chance gives there.
CELL, _CHANCE = 8, 0.3


def narrowest_variance(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis: the variance of the narrowest normal distribution, and how many values are of it.

    It takes the squares in from the smallest up, until the next is too large to belong. NaN does not count.
    """
    if not squares.shape[-1]:
        return np.zeros(squares.shape[:-1]), np.zeros(squares.shape[:-1], int)
    squares = np.sort(squares, axis=-1)
    counts, present = np.arange(1, squares.shape[-1] + 1), (squares < np.inf).sum(axis=-1, keepdims=True)
    sums = np.cumsum(squares, axis=-1)
    # The mean of a few is uncertain, so the next may be larger.
    limits = sums * (_CUT**2 / _KEPT_VARIANCE * (1 + 16 / counts) / counts).astype(np.float32)
    ends = counts >= present
    ends[..., :-1] |= (squares[..., 1:] > limits[..., :-1]) & (
        counts[:-1] >= np.maximum(_LEAST_SHARE * present, FEWEST)
    )
    last = ends.argmax(axis=-1)[..., None]
    # Now that the scale is known, a wider cut gives it more precisely.
    limit = _WIDE_CUT**2 / _KEPT_VARIANCE * np.take_along_axis(sums, last, -1) / (last + 1)
    count = np.maximum((squares <= limit.astype(squares.dtype)).sum(axis=-1, keepdims=True), last + 1)
    variance = np.take_along_axis(sums, count - 1, -1) / (_WIDE_KEPT_VARIANCE * count)
    return np.nan_to_num(variance[..., 0]), np.minimum(count, present)[..., 0]


def cell_variances(squares: np.ndarray) -> np.ndarray:
    """`narrowest_variance` in each cell of images (..., H, W); NaN where it has too few values."""
    height, width = squares.shape[-2:]
    rows, columns = -(-height // CELL), -(-width // CELL)
    padded = np.full((squares.size // (height * width), rows * CELL, columns * CELL), np.nan, np.float32)
    padded[:, :height, :width] = squares.reshape(-1, height, width)
    cells = padded.reshape(-1, rows, CELL, columns, CELL).transpose(1, 3, 0, 2, 4).reshape(rows, columns, -1)
    variance, count = narrowest_variance(cells)
    return np.where(count >= 2 * FEWEST, variance, np.nan).astype(np.float32)


def significant(ratios: np.ndarray) -> np.ndarray:
    """The cells' variances over those expected, as far as their neighbours agree and chance does not explain.

    The shrinkage is Breiman's garrote: continuous, 1 for small departures, and unbiased for large ones.
    """
    logs = median_of_nine(np.log(np.where(np.isnan(ratios), 1, ratios) + np.float32(1e-6)))
    return np.exp(logs * np.maximum(1 - _CHANCE**2 / (logs**2 + np.float32(1e-12)), 0))
