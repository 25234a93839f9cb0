"""The kernel by which `native.py` tells a working compiler from one that merely answers."""

from tofrecon._compute.lanes import Pointer, kernel, lane_numbers, pitch_of, row_start, store, where
from tofrecon._compute.planes import LANES


@kernel
def number_points(y: int, height: int, width: int, step: float, out: Pointer) -> None:
    for x in range(0, width, LANES):
        column = lane_numbers() + x
        store(
            out, row_start(y, 1, pitch_of(width)) + x, where(column < width, (column + y * width) * step, 0)
        )
