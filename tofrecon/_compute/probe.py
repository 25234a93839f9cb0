"""The kernel by which a working GPU is told from one that merely answers."""

from tofrecon._compute.lanes import Pointer, columns, kernel, lane_numbers, row_start, store, where
from tofrecon._compute.layout import pitch_of


@kernel
def number_points(y: int, height: int, width: int, step: float, out: Pointer) -> None:
    for x in columns(width):
        column = lane_numbers() + x
        store(
            out, row_start(y, 1, pitch_of(width)) + x, where(column < width, (column + y * width) * step, 0)
        )
