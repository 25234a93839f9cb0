"""How a fused function reaches other pixels. Each of these works on plain arrays too."""

from typing import Any

import numpy as np

from tofrecon._compute.fusion.graph import Node
from tofrecon._compute.fusion.traced import Traced


class Table:
    """Images (..., h, w) of any size, which a fused function reads at places that it computes."""

    def __init__(self, images: np.ndarray) -> None:
        self.images = images

    def __getitem__(self, key: Any) -> "Table":
        return Table(self.images[key])

    def __len__(self) -> int:
        return len(self.images)

    def at(self, rows: Any, columns: Any) -> np.ndarray:
        """(..., H, W), for whole-numbered places (H, W). The border is repeated."""
        height, width = self.images.shape[-2:]
        rows, columns = (
            np.fmin(np.fmax(place, 0), side - 1).astype(np.intp)
            for place, side in ((rows, height), (columns, width))
        )
        found = self.images.reshape(*self.images.shape[:-2], -1).take(rows * width + columns, axis=-1)
        return found.astype(np.float32) if found.dtype.kind == "u" else found


class Blank:
    """A fused function's first argument that only gives its results their size, in pixels or in cells."""

    def __init__(self, shape: tuple[int, ...], cell_area: int = 1) -> None:
        self.shape, self.pixels = shape[-2:], shape[-2] * shape[-1] * cell_area


def places(image: Any) -> tuple[Any, Any]:
    """The row and the column of each pixel."""
    if isinstance(image, Traced):
        return Traced([[Node("row")]]), Traced([[Node("column")]])
    height, width = image.shape[-2:]
    return np.arange(height, dtype=np.float32)[:, None], np.arange(width, dtype=np.float32)[None]


def sides(image: Any) -> tuple[Any, Any]:
    """The height and the width."""
    return (Traced(Node("height")), Traced(Node("width"))) if isinstance(image, Traced) else image.shape[-2:]


def moved(image: Any, down: int, right: int) -> np.ndarray:
    """The values of the pixel that lies so far from each, with the border repeated."""
    if isinstance(image, Traced):
        return image.moved(down, right)  # type: ignore[return-value]
    for axis, step in (-2, down), (-1, right):
        image = image.take(np.arange(image.shape[axis]) + step, axis, mode="clip") if step else image
    return image
