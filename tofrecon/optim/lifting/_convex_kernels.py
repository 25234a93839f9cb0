"""Kernels for a convex penalty, in place of TV's of the same names. `convex.py` states its lifting."""

from tofrecon._compute.lanes import (
    Lanes,
    Pointer,
    clip,
    columns,
    kernel,
    load,
    maximum,
    minimum,
    row_start,
    splat,
    sqrt,
    store,
    where,
)
from tofrecon._compute.layout import pitch_of
from tofrecon.optim.lifting._layout import (
    CORNER_FIELDS,
    EDGE_BAND,
    FIELDS,
    HINGE_FIELDS,
    LOCAL_FIELDS,
    PACE,
    PX,
    PY,
    QX,
    QY,
    RISE,
    SHIFT,
    SIZE,
    SLOPE,
    SLOPE_STEPS,
    U_BAR,
    V_BAR,
)
from tofrecon.optim.lifting._lifting_kernels import band_at, descend, spread
from tofrecon.optim.lifting._local_kernels import TINY, differences, local_primal as plain_primal, project


def _slope(corners: Pointer, corner_count: int, total: Lanes, weight: Lanes, sigma: float) -> Lanes:
    """The γ′(t) with weight · γ′(t) + sigma · t = total."""
    slope, reached = splat(0), splat(0)
    for j in range(1, corner_count):
        size, rate = corners[j * CORNER_FIELDS + SIZE], corners[j * CORNER_FIELDS + SLOPE]
        level = weight * rate + sigma * size
        share = clip((total - reached) / (level - reached + TINY), 0, 1)
        slope, reached = slope + share * (rate - corners[(j - 1) * CORNER_FIELDS + SLOPE]), level
    return slope


def _sizes(px: Lanes, py: Lanes, isotropic: int) -> tuple[Lanes, Lanes]:
    """The sizes of p to which the limits in x and y apply: its length if isotropic, else each part's."""
    if isotropic:
        size = sqrt(px * px + py * py)
        return size, size
    return abs(px), abs(py)


def _slopes(
    corners: Pointer,
    corner_count: int,
    totals: tuple[Lanes, Lanes],
    weights: tuple[Lanes, Lanes],
    sigma: float,
    isotropic: int,
) -> tuple[Lanes, Lanes]:
    """`_slope` in x and in y."""
    if isotropic:
        slope = _slope(corners, corner_count, totals[0], maximum(weights[0], weights[1]), sigma)
        return slope, slope
    return (
        _slope(corners, corner_count, totals[0], weights[0], sigma),
        _slope(corners, corner_count, totals[1], weights[1], sigma),
    )


def _shared_slopes(
    duals: Pointer,
    cells: tuple[int, int, int],
    limits: tuple[Lanes, Lanes],
    guess: tuple[Lanes, Lanes],
    corners: Pointer,
    corner_count: int,
    sigma: float,
    isotropic: int,
) -> tuple[Lanes, Lanes]:
    """One step of the search for the slope γ′ that all intervals of an edge share.

    At that slope, what the limit cuts off all intervals' p is sigma times the gradient's size.

    `cells` is where the band's first and its end lie in `duals`, and the pitch.
    """
    first, end, pitch = cells
    limit_x, limit_y = limits
    most = maximum(limit_x, limit_y)
    cut_x, cut_y = (
        (most * guess[0], most * guess[1]) if isotropic else (limit_x * guess[0], limit_y * guess[1])
    )
    total_x, total_y, cut_off_x, cut_off_y = splat(0), splat(0), splat(0), splat(0)
    top_x, top_y = splat(0), splat(0)
    for pair in range((end - first) // (2 * pitch)):
        at = first + 2 * pair * pitch
        size_x, size_y = _sizes(load(duals, at + pitch), load(duals, at), isotropic)
        total_x, cut_off_x = (
            total_x + where(size_x > cut_x, size_x, 0),
            cut_off_x + where(size_x > cut_x, 1, 0),
        )
        total_y, cut_off_y = (
            total_y + where(size_y > cut_y, size_y, 0),
            cut_off_y + where(size_y > cut_y, 1, 0),
        )
        top_x, top_y = maximum(size_x, top_x), maximum(size_y, top_y)
    # If the guess cuts nothing off, the answer cuts at least the largest.
    totals = maximum(total_x, top_x), maximum(total_y, top_y)
    weights = limit_x * maximum(cut_off_x, 1), limit_y * maximum(cut_off_y, 1)
    return _slopes(corners, corner_count, totals, weights, sigma, isotropic)


def _ascend_hinge(
    duals: Pointer, at: int, pitch: int, dx: Lanes, dy: Lanes, limit_x: Lanes, limit_y: Lanes, isotropic: int
) -> tuple[Lanes, Lanes]:
    """Add (dx, dy) to the duals of a positive part, whose y part is at `at`, and project them."""
    qx, qy = maximum(load(duals, at + pitch) + dx, 0), maximum(load(duals, at) + dy, 0)
    qx, qy = project(qx, qy, limit_x, limit_y, isotropic)
    store(duals, at + pitch, qx)
    store(duals, at, qy)
    return qx, qy


@kernel
def primal_step(
    y: int,
    height: int,
    width: int,
    count: int,
    state: Pointer,
    cost: Pointer,
    limits: Pointer,
    bands: Pointer,
    carry: Pointer,
    isotropic: int,
    tau_v: float,
    tau_w: float,
    sigma_m: float,
    sigma_s: float,
    sigma_p: float,
    duals: Pointer,
    pairs: int,
    slopes: Pointer,
    rest: Pointer,
    corners: Pointer,
    corner_count: int,
    hinges: Pointer,
    hinge_count: int,
) -> None:
    descend(y, width, count, state, cost, bands, carry, rest, hinge_count, (tau_v, tau_w, sigma_m, sigma_s))


@kernel
def dual_step(
    y: int,
    height: int,
    width: int,
    count: int,
    state: Pointer,
    cost: Pointer,
    limits: Pointer,
    bands: Pointer,
    carry: Pointer,
    isotropic: int,
    tau_v: float,
    tau_w: float,
    sigma_m: float,
    sigma_s: float,
    sigma_p: float,
    duals: Pointer,
    pairs: int,
    slopes: Pointer,
    rest: Pointer,
    corners: Pointer,
    corner_count: int,
    hinges: Pointer,
    hinge_count: int,
) -> None:
    """Ascend in `duals`. The state's p becomes their pull on the far end of an edge.

    `rest` becomes what their pull on the near end exceeds that by.
    """
    pitch = pitch_of(width)
    row, level = count * FIELDS * pitch, FIELDS * pitch
    for x in columns(width):
        edges, own = row_start(y, 2, pitch) + x, row_start(y, 2 * pairs, pitch) + x
        cell = row_start(y, count * FIELDS, pitch) + x
        limit_x, limit_y = load(limits, edges), load(limits, edges + pitch)
        first, end = band_at(bands, EDGE_BAND, y, x, pitch, count)
        for i in range(first, end):
            at = own + 2 * i * pitch
            dx, dy = differences(state, cell + i * level + V_BAR * pitch, row)
            store(duals, at + pitch, where(limit_x > 0, load(duals, at + pitch) + sigma_p * dx, 0))
            store(duals, at, where(limit_y > 0, load(duals, at) + sigma_p * dy, 0))
        cells = own + 2 * first * pitch, own + 2 * end * pitch, pitch
        slope = load(slopes, edges), load(slopes, edges + pitch)
        for _ in range(SLOPE_STEPS):
            slope = _shared_slopes(
                duals, cells, (limit_x, limit_y), slope, corners, corner_count, sigma_p, isotropic
            )
        store(slopes, edges, slope[0])
        store(slopes, edges + pitch, slope[1])

        for i in range(first, end):
            at, bar = own + 2 * i * pitch, cell + i * level + V_BAR * pitch
            px, py = load(duals, at + pitch), load(duals, at)
            px, py = project(px, py, slope[0] * limit_x, slope[1] * limit_y, isotropic)
            store(duals, at + pitch, px)
            store(duals, at, py)
            here, right, below = load(state, bar), load(state, bar + 1), load(state, bar + row)
            near, far_x, far_y = splat(0), splat(0), splat(0)
            # A hinge has two pairs for each interval i with one `shift` above it: a rise from i, and a fall.
            at = own + 2 * (count + 2 * i) * pitch
            for j in range(hinge_count):
                shift = int(hinges[j * HINGE_FIELDS + SHIFT])
                if shift >= end - first:
                    break
                if i + shift < end:
                    rise, sigma = hinges[j * HINGE_FIELDS + RISE], sigma_p * hinges[j * HINGE_FIELDS + PACE]
                    upper, most = bar + shift * level, (rise * limit_x, rise * limit_y)
                    dx, dy = load(state, upper + 1) - here, load(state, upper + row) - here
                    qx, qy = _ascend_hinge(duals, at, pitch, sigma * dx, sigma * dy, *most, isotropic)
                    near += qx + qy
                    dx, dy = load(state, upper) - right, load(state, upper) - below
                    qx, qy = _ascend_hinge(
                        duals, at + 2 * pitch, pitch, sigma * dx, sigma * dy, *most, isotropic
                    )
                    far_x, far_y = far_x - qx, far_y - qy
                if i - shift >= first:
                    lower = at - 4 * shift * pitch
                    far_x, far_y = far_x + load(duals, lower + pitch), far_y + load(duals, lower)
                    near -= load(duals, lower + 3 * pitch) + load(duals, lower + 2 * pitch)
                at += 4 * (count - shift) * pitch
            store(state, cell + i * level + PX * pitch, px + far_x)
            store(state, cell + i * level + PY * pitch, py + far_y)
            store(rest, row_start(y, count, pitch) + i * pitch + x, near - far_x - far_y)


@kernel
def refine(y: int, height: int, width: int, pairs: int, coarse: Pointer, duals: Pointer) -> None:
    """Spread the duals of the coarser grid."""
    pitch, coarse_pitch = pitch_of(width), pitch_of((width + 1) // 2)
    for pair in range(pairs):
        cell = row_start(y // 2, 2 * pairs, coarse_pitch) + 2 * pair * coarse_pitch
        for x in columns(width):
            at = row_start(y, 2 * pairs, pitch) + 2 * pair * pitch + x
            px, py = spread(coarse, cell, 2 * pairs * coarse_pitch, y, x, width)
            store(duals, at + pitch, px)
            store(duals, at, py)


@kernel
def local_primal(
    y: int,
    height: int,
    width: int,
    local: Pointer,
    limits: Pointer,
    isotropic: int,
    tau: float,
    sigma: float,
    corners: Pointer,
    corner_count: int,
) -> None:
    plain_primal(y, height, width, local, limits, isotropic, tau, sigma)


@kernel
def local_dual(
    y: int,
    height: int,
    width: int,
    local: Pointer,
    limits: Pointer,
    isotropic: int,
    tau: float,
    sigma: float,
    corners: Pointer,
    corner_count: int,
) -> None:
    pitch = pitch_of(width)
    for x in columns(width):
        at, edges = row_start(y, LOCAL_FIELDS, pitch) + x, row_start(y, 2, pitch) + x
        limit_x, limit_y = load(limits, edges), load(limits, edges + pitch)
        dx, dy = differences(local, at + U_BAR * pitch, LOCAL_FIELDS * pitch)
        px = where(limit_x > 0, load(local, at + QX * pitch) + sigma * dx, 0)
        py = where(limit_y > 0, load(local, at + QY * pitch) + sigma * dy, 0)
        size_x, size_y = _sizes(px, py, isotropic)
        slope_x, slope_y = _slopes(
            corners, corner_count, (size_x, size_y), (limit_x, limit_y), sigma, isotropic
        )
        store(local, at + QX * pitch, px * minimum(slope_x * limit_x / (size_x + TINY), 1))
        store(local, at + QY * pitch, py * minimum(slope_y * limit_y / (size_y + TINY), 1))
