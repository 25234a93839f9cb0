"""Kernels that confine the lifting's iteration to a narrow band of intervals."""

from tofrecon._compute.lanes import (
    Pointer,
    clip,
    columns,
    kernel,
    lane_numbers,
    load,
    maximum,
    minimum,
    row_start,
    splat,
    store,
    where,
    wide_kernel,
)
from tofrecon._compute.layout import LANES, pitch_of
from tofrecon.optim.lifting._layout import (
    ABOVE,
    BAND_FIELDS,
    BANDS_FIELDS,
    BELOW,
    EDGE_BAND,
    FIELDS,
    MARGIN,
    OWN_BAND,
    REACH,
    V_BAR,
    M,
    S,
    V,
    W,
)
from tofrecon.optim.lifting._lifting_kernels import HUGE, TINY, band_at, quadratic, spanned


@kernel
def screen(
    y: int,
    height: int,
    width: int,
    count: int,
    state: Pointer,
    cost: Pointer,
    labels: Pointer,
    toll: float,
    best: Pointer,
) -> None:
    """Keep a pixel's `best` label from `restart` only if it beats the labels near its own by `toll`."""
    pitch = pitch_of(width)
    for x in columns(width):
        pixel = row_start(y, 1, pitch) + x
        label, slack = load(labels, pixel), splat(HUGE)
        first, end = spanned(label - 1, label + 1, count)
        for i in range(first, end):
            at = row_start(y, count * FIELDS, pitch) + i * FIELDS * pitch + x
            a, b, c = quadratic(cost, y, x, i, pitch, count)
            b -= load(state, at + S * pitch)
            t = clip(-b / (2 * a + TINY), -0.5, 0.5)
            value = (a * t + b) * t + c - load(state, at + M * pitch)
            slack = where(abs(label - (splat(i) + 0.5)) < 1.5, minimum(value, slack), slack)
        store(best, pixel, where(slack > toll, load(best, pixel), label))


@wide_kernel(lanes_on_gpu=LANES)
def enclose(
    y: int, height: int, width: int, count: int, labels: Pointer, best: Pointer, band: Pointer
) -> None:
    """Set `band` to the intervals that `labels` and `best` reach nearby."""
    pitch = pitch_of(width)
    for x in columns(width):
        low, high = splat(count), splat(0)
        for row in range(max(y - REACH, 0), min(y + REACH + 1, height)):
            for start in (x - REACH, x + REACH):
                at, column = row_start(row, 1, pitch) + start, lane_numbers() + start
                inside, label, answer = (column >= 0) & (column < width), load(labels, at), load(best, at)
                low = where(inside, minimum(minimum(label, answer), low), low)
                high = where(inside, maximum(maximum(label, answer), high), high)
        first, end = spanned(low - MARGIN, high + MARGIN, count)
        store(band, row_start(y, BAND_FIELDS, pitch) + BELOW * pitch + x, first)
        store(band, row_start(y, BAND_FIELDS, pitch) + ABOVE * pitch + x, count - end)


@kernel
def confine(
    y: int, height: int, width: int, count: int, band: Pointer, bands: Pointer, state: Pointer
) -> None:
    """Set `bands` from the pixels' own `band`, and move all of each pixel's mass into its band."""
    pitch = pitch_of(width)
    for side in range(BAND_FIELDS):
        here, below = (
            row_start(y, BAND_FIELDS, pitch),
            row_start(min(y + 1, height - 1), BAND_FIELDS, pitch),
        )
        for x in columns(width):
            at, out = side * pitch + x, row_start(y, BANDS_FIELDS, pitch) + side * pitch + x
            right = band[here + side * pitch + min(x + LANES, width - 1)]
            store(bands, out + OWN_BAND * pitch, band[here + at])
            store(bands, out + EDGE_BAND * pitch, min(band[here + at], band[below + at], right))
    for i in range(count):
        for x in columns(width):
            first, end = band_at(bands, OWN_BAND, y, x, pitch, count)
            at, filled = row_start(y, count * FIELDS, pitch) + i * FIELDS * pitch + x, 1 if i < first else 0
            if not first <= i < end - 1:
                store(state, at + W * pitch, filled)
            if not first <= i < end:
                store(state, at + V * pitch, filled)
                store(state, at + V_BAR * pitch, filled)
