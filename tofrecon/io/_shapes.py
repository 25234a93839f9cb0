"""A capture's arrays, from the shapes in which people save them.

MATLAB has no lists, and writes a row or a column; many leave out an axis of length 1, or write one value for
all. A shape that is none of these is returned as it is, for `Capture` to refuse.
"""

import numpy as np

from tofrecon.model import Sampled, Waveform


def as_matrix(values: np.ndarray) -> np.ndarray:
    return values.reshape(3, 3) if values.size == 9 else values


def for_each(values: np.ndarray, count: int, image: tuple[int, ...] | None = None) -> np.ndarray:
    """The values as (count,), one for each frequency or frame. With `image`, also as (count, H, W)."""
    if values.size == 1:
        return np.full(count, values.item(), values.dtype)
    if image and values.shape in ((count, *image), image, (1, *image)):
        return np.broadcast_to(values, (count, *image))
    if image and values.shape == (*image, count):
        return np.moveaxis(values, -1, 0)
    return values.ravel() if values.squeeze().ndim == 1 else values


def as_waveforms(table: np.ndarray, frequencies: int) -> tuple[Waveform, ...]:
    """The waveforms in a table with a row or a column for each frequency, or one for all."""
    table = np.atleast_2d(table.squeeze())
    if len(table) != frequencies and table.shape[-1] == frequencies:
        table = table.T
    return tuple(Sampled(row) for row in table) * (frequencies if len(table) == 1 else 1)
