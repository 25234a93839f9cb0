"""Separable linear maps between images, on a device."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tofrecon._compute import Backend, Planes, pitch_of
from tofrecon.reconstruction.kernels import _blur


@dataclass(frozen=True, eq=False)
class Band:
    """A matrix whose entries lie near its diagonal, as a list in which repeated places add up."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, weights: np.ndarray, width: int) -> "Band":
        """Build the matrix from each row's columns and weights, both (rows, taps)."""
        rows = np.indices(columns.shape)[0]
        return cls((len(columns), width), rows.ravel(), columns.ravel(), weights.ravel())

    def transposed(self) -> "Band":
        return Band((self.shape[1], self.shape[0]), self.columns, self.rows, self.weights)

    def table(self) -> np.ndarray:
        """(1 + taps, pitch): each row's first column, then an even number of weights.

        The last tap may lie one past the last column, in the padding of the planes.
        """
        height, width = self.shape
        first = np.full(height, width)
        np.minimum.at(first, self.rows, self.columns)
        taps = int((self.columns - first[self.rows]).max()) + 1
        first = np.minimum(first, width - taps)
        table = np.zeros((1 + taps + taps % 2, pitch_of(height)))
        table[0, :height] = first
        np.add.at(table, (1 + self.columns - first[self.rows], self.rows), self.weights)
        return table


class SeparableMap:
    """image ↦ down · image · acrossᵀ, for each image of `count` planes. A call overwrites the last result."""

    def __init__(self, backend: Backend, down: Band, across: Band, count: int) -> None:
        self._backend, self._count, self._source_width = backend, count, across.shape[1]
        self._down, self._across = (backend.to_device(band.table()) for band in (down, across))
        # Filtering across costs more, so it gets the image with fewer rows.
        self._down_first = down.shape[0] <= down.shape[1]
        between = (down.shape[0], across.shape[1]) if self._down_first else (down.shape[1], across.shape[0])
        self._shapes = between, (down.shape[0], across.shape[0])
        self._outputs = [Planes(backend, shape).zeros(count) for shape in self._shapes]

    def __call__(self, planes: Any) -> Any:
        passes: list[tuple[Any, ...]] = [
            (_blur.filter_down, self._down, len(self._down) - 1),
            (_blur.filter_across, self._across, len(self._across) - 1, self._source_width),
        ][:: 1 if self._down_first else -1]
        for (kernel, *band), shape, out in zip(passes, self._shapes, self._outputs, strict=True):
            self._backend.launch(kernel, shape, self._count, *band, planes, out)
            planes = out
        return planes
