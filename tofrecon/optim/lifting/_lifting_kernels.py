"""Kernels of the lifting solver. `solver.py` states the problem and the iteration."""

from tofrecon._compute.lanes import (
    Lanes,
    Pointer,
    clip,
    columns,
    gather,
    kernel,
    lane_numbers,
    least as least_lane,
    load,
    maximum,
    minimum,
    row_start,
    splat,
    sqrt,
    store,
    truncate,
    where,
)
from tofrecon._compute.layout import pitch_of
from tofrecon.optim.lifting._layout import (
    ABOVE,
    BANDS_FIELDS,
    BELOW,
    CURVATURE,
    EDGE_BAND,
    FIELDS,
    HIGH,
    LOCAL_FIELDS,
    LOW,
    OWN_BAND,
    PULL,
    PX,
    PY,
    V_BAR,
    M,
    S,
    U,
    V,
    W,
)
from tofrecon.optim.lifting._local_kernels import ascend, differences, divergence

HUGE = 1e30
TINY = 1e-30


def quadratic(cost: Pointer, y: int, x: int, i: int, pitch: int, count: int) -> tuple[Lanes, Lanes, Lanes]:
    at = row_start(y, 3 * count, pitch) + 3 * i * pitch + x
    return load(cost, at), load(cost, at + pitch), load(cost, at + 2 * pitch)


def band_at(bands: Pointer, which: int, y: int, x: int, pitch: int, count: int) -> tuple[int, int]:
    """The first interval of a band, and the one after its last."""
    at = row_start(y, BANDS_FIELDS, pitch) + which * pitch + x
    return int(bands[at + BELOW * pitch]), count - int(bands[at + ABOVE * pitch])


def spanned(low: Lanes, high: Lanes, count: int) -> tuple[int, int]:
    """The range of the intervals from the lowest of these labels to the highest."""
    return int(least_lane(clip(low, 0, count - 1))), 1 + int(-least_lane(-clip(high, 0, count - 1)))


def _norm(dx: Lanes, dy: Lanes, isotropic: int) -> Lanes:
    return sqrt(dx * dx + dy * dy) if isotropic else abs(dx) + abs(dy)


def _force(
    y: int, x: int, i: int, pitch: int, count: int, state: Pointer, rest: Pointer, hinged: int
) -> Lanes:
    """What the penalty's duals exert on v: div p, and the `rest` of the hinges' if there are any."""
    at = row_start(y, count * FIELDS, pitch) + (i * FIELDS + PX) * pitch + x
    force = divergence(state, at, pitch, count * FIELDS * pitch)
    return force + load(rest, row_start(y, count, pitch) + i * pitch + x) if hinged else force


def _dual_minimum(
    y: int, x: int, pitch: int, count: int, state: Pointer, cost: Pointer, rest: Pointer, hinged: int
) -> tuple[Lanes, Lanes]:
    """A pixel's least value of cost(u) − ⟨force, v(u)⟩, and the u that attains it, in intervals."""
    least, position, below = splat(HUGE), splat(0), splat(0)
    for i in range(count):
        s = _force(y, x, i, pitch, count, state, rest, hinged)
        a, b, c = quadratic(cost, y, x, i, pitch, count)
        t = clip((s - b) / (2 * a + TINY), -0.5, 0.5)
        value = (a * t + b - s) * t + c - below - 0.5 * s
        position = where(value < least, splat(i) + 0.5 + t, position)
        least = minimum(value, least)
        below += s
    return least, position


@kernel
def restart(
    y: int,
    height: int,
    width: int,
    count: int,
    state: Pointer,
    cost: Pointer,
    rest: Pointer,
    hinged: int,
    best: Pointer,
    out: Pointer,
) -> None:
    """Set m and s to their optimum for p, `best` to the best label given p, and `out` to the least cost."""
    pitch = pitch_of(width)
    for x in columns(width):
        level, position = _dual_minimum(y, x, pitch, count, state, cost, rest, hinged)
        store(best, row_start(y, 1, pitch) + x, position)
        least = splat(HUGE)
        for i in range(count):
            a, b, c = quadratic(cost, y, x, i, pitch, count)
            t = clip(-b / (2 * a + TINY), -0.5, 0.5)
            least = minimum((a * t + b) * t + c, least)
            at = row_start(y, count * FIELDS, pitch) + i * FIELDS * pitch + x
            s = _force(y, x, i, pitch, count, state, rest, hinged)
            store(state, at + M * pitch, level + 0.5 * s)
            store(state, at + S * pitch, s)
            level += s
        store(out, row_start(y, 2, pitch) + x, least)


@kernel
def lift(y: int, height: int, width: int, count: int, state: Pointer, labels: Pointer) -> None:
    """Set v and w to represent `labels`."""
    pitch = pitch_of(width)
    for i in range(count):
        for x in columns(width):
            at = row_start(y, count * FIELDS, pitch) + i * FIELDS * pitch + x
            position = load(labels, row_start(y, 1, pitch) + x)
            store(state, at + V * pitch, clip(position - i, 0, 1))
            store(state, at + W * pitch, where(minimum(position, splat(count) - 0.5) >= i + 1, 1, 0))


@kernel
def coarsen(
    y: int, height: int, width: int, count: int, fine_width: int, fine: Pointer, coarse: Pointer
) -> None:
    """Sum `count` planes over 2×2 blocks. The grid is the coarse one."""
    pitch, fine_pitch = pitch_of(width), pitch_of(fine_width)
    for plane in range(count):
        for x in columns(width):
            total = splat(0)
            for dx in range(2):
                column = 2 * (lane_numbers() + x) + dx
                for row in range(2 * y, 2 * y + 2):
                    start = row_start(row, count, fine_pitch) + plane * fine_pitch
                    total += where(column < fine_width, gather(fine, start, minimum(column, fine_width)), 0)
            store(coarse, row_start(y, count, pitch) + plane * pitch + x, total)


def spread(coarse: Pointer, cell: int, row: int, y: int, x: int, width: int) -> tuple[Lanes, Lanes]:
    """The x and y part of a coarse dual, interpolated so that its divergence spreads evenly over a block.

    `cell` is where the coarse row of y parts begins, and `row` how far the one above lies before it.
    """
    column, beside = minimum(lane_numbers() + x, width - 1), cell + pitch_of((width + 1) // 2)
    own, before = truncate(0.5 * column), truncate(0.5 * (column + 1)) - 1
    px = gather(coarse, beside, own) + gather(coarse, beside, before)
    py = gather(coarse, cell, own) + gather(coarse, cell - row * (1 - y % 2), own)
    return where(column < width - 1, 0.25 * px, 0), where(lane_numbers() + x < width, 0.25 * py, 0)


@kernel
def refine(y: int, height: int, width: int, count: int, coarse: Pointer, state: Pointer) -> None:
    """Repeat v and w over 2×2 blocks, and spread p."""
    pitch, coarse_pitch = pitch_of(width), pitch_of((width + 1) // 2)
    for i in range(count):
        cell = row_start(y // 2, count * FIELDS, coarse_pitch) + i * FIELDS * coarse_pitch
        for x in columns(width):
            at = row_start(y, count * FIELDS, pitch) + i * FIELDS * pitch + x
            own = truncate(0.5 * minimum(lane_numbers() + x, width - 1))
            px, py = spread(coarse, cell + PY * coarse_pitch, count * FIELDS * coarse_pitch, y, x, width)
            store(state, at + V * pitch, gather(coarse, cell + V * coarse_pitch, own))
            store(state, at + W * pitch, gather(coarse, cell + W * coarse_pitch, own))
            store(state, at + PX * pitch, px)
            store(state, at + PY * pitch, py)


def descend(
    y: int,
    width: int,
    count: int,
    state: Pointer,
    cost: Pointer,
    bands: Pointer,
    carry: Pointer,
    rest: Pointer,
    hinged: int,
    steps: tuple[float, float, float, float],
) -> None:
    """Descend in v and w, then ascend in m and s, which need no other pixel."""
    pitch = pitch_of(width)
    tau_v, tau_w, sigma_m, sigma_s = steps
    aspect = splat(sigma_s / sigma_m)
    carried = row_start(y, 1, pitch)
    for x in columns(width):
        store(carry, carried + x, 1)
    for i in range(count):
        for x in columns(width):
            first, end = band_at(bands, OWN_BAND, y, x, pitch, count)
            if not first <= i < end:
                continue
            at = row_start(y, count * FIELDS, pitch) + i * FIELDS * pitch + x
            # The mass above the last interval stays 0.
            following, step_w = (FIELDS * pitch, splat(tau_w)) if i + 1 < end else (0, splat(0))
            m, s = load(state, at + M * pitch), load(state, at + S * pitch)
            change_v = tau_v * (_force(y, x, i, pitch, count, state, rest, hinged) - s)
            next_m, next_s = load(state, at + following + M * pitch), load(state, at + following + S * pitch)
            change_w = step_w * (m - next_m + 0.5 * (s + next_s))
            v, w = load(state, at + V * pitch) + change_v, load(state, at + W * pitch) + change_w
            v_bar, upper, lower = v + change_v, w + change_w, load(carry, carried + x)

            push = sigma_m * (lower - upper)
            m, s = m + push, s + sigma_s * (v_bar - 0.5 * (lower + upper))
            # Project onto m + s t ≤ c(t). The multiplier equals `push` at the solution, so from
            # that guess one fixed-point step finds the tangent point t.
            a, b, c = quadratic(cost, y, x, i, pitch, count)
            t = clip((s - b) / (2 * a + maximum(aspect * push, TINY)), -0.5, 0.5)
            excess = maximum(m - c + (s - b - a * t) * t, 0) / (1 + aspect * t * t)

            store(state, at + V * pitch, v)
            store(state, at + W * pitch, w)
            store(state, at + M * pitch, m - excess)
            store(state, at + S * pitch, s - aspect * excess * t)
            store(state, at + V_BAR * pitch, v_bar)
            store(carry, carried + x, upper)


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
) -> None:
    descend(y, width, count, state, cost, bands, carry, state, 0, (tau_v, tau_w, sigma_m, sigma_s))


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
) -> None:
    """Ascend in p."""
    pitch = pitch_of(width)
    edges = row_start(y, 2, pitch)
    for i in range(count):
        for x in columns(width):
            first, end = band_at(bands, EDGE_BAND, y, x, pitch, count)
            if not first <= i < end:
                continue
            limit_x, limit_y = load(limits, edges + x), load(limits, edges + pitch + x)
            cell = row_start(y, count * FIELDS, pitch) + i * FIELDS * pitch + x
            dx, dy = differences(state, cell + V_BAR * pitch, count * FIELDS * pitch)
            ascend(state, cell + PX * pitch, pitch, sigma_p * dx, sigma_p * dy, limit_x, limit_y, isotropic)


@kernel
def round_labels(
    y: int, height: int, width: int, count: int, state: Pointer, bands: Pointer, labels: Pointer
) -> None:
    """Set each label to the mean over the interval where w crosses ½ and its two neighbours.

    The mean over all intervals would blend two modes.
    """
    pitch = pitch_of(width)
    for x in columns(width):
        cell = row_start(y, count * FIELDS, pitch) + x
        begin, end = band_at(bands, OWN_BAND, y, x, pitch, count)
        median = splat(begin)
        for i in range(begin, end):
            median += where(load(state, cell + (i * FIELDS + W) * pitch) > 0.5, 1, 0)
        first, last = maximum(median - 1, begin), minimum(median + 1, end - 1)
        filled, top, bottom = splat(0), splat(1), splat(0)
        for i in range(begin, end):
            v, w = load(state, cell + (i * FIELDS + V) * pitch), load(state, cell + (i * FIELDS + W) * pitch)
            filled += where((first <= i) & (last >= i), v, 0)
            top, bottom = where(first == i + 1, w, top), where(last == i, w, bottom)
        span = last + 1 - first
        offset = clip((filled - span * bottom) / maximum(top - bottom, 1e-3), 0, span)
        store(labels, row_start(y, 1, pitch) + x, first + offset)


@kernel
def lower_bound(
    y: int,
    height: int,
    width: int,
    count: int,
    state: Pointer,
    cost: Pointer,
    rest: Pointer,
    hinged: int,
    out: Pointer,
) -> None:
    """Each pixel's share of the dual energy, but for a convex penalty's conjugate."""
    pitch = pitch_of(width)
    for x in columns(width):
        value = _dual_minimum(y, x, pitch, count, state, cost, rest, hinged)[0]
        store(out, row_start(y, 2, pitch) + x, value)


def _piece_at(
    cost: Pointer, y: int, x: int, pitch: int, count: int, label: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The quadratic of the interval that holds `label`, and the label's t. A border counts downwards."""
    curvature, slope, least, offset = splat(0), splat(0), splat(HUGE), splat(0)
    first, end = spanned(label - 0.5, label, count)
    for i in range(first, end):
        a, b, c = quadratic(cost, y, x, i, pitch, count)
        t = label - (splat(i) + 0.5)
        value = (a * t + b) * t + c
        chosen = (abs(t) <= 0.5) & (value < least)
        curvature, slope = where(chosen, a, curvature), where(chosen, b, slope)
        least, offset = where(chosen, value, least), where(chosen, t, offset)
    return curvature, slope, least, offset


@kernel
def evaluate(
    y: int,
    height: int,
    width: int,
    count: int,
    cost: Pointer,
    limits: Pointer,
    isotropic: int,
    labels: Pointer,
    out: Pointer,
) -> None:
    """Each pixel's share of the energy of `labels`: with plain TV, and with the TV of its lifting."""
    pitch = pitch_of(width)
    for x in columns(width):
        at, edges = row_start(y, 1, pitch) + x, row_start(y, 2, pitch) + x
        here, right, below = load(labels, at), load(labels, at + 1), load(labels, at + pitch)
        limit_x, limit_y = load(limits, edges), load(limits, edges + pitch)
        data = _piece_at(cost, y, x, pitch, count, here)[2]
        lifted = plain = _norm(limit_x * (right - here), limit_y * (below - here), isotropic)
        if isotropic:
            lifted = splat(0)
            low, high = minimum(minimum(right, below), here), maximum(maximum(right, below), here)
            first, end = spanned(low, high, count)
            for i in range(first, end):
                v = clip(here - i, 0, 1)
                lifted += _norm(
                    limit_x * (clip(right - i, 0, 1) - v), limit_y * (clip(below - i, 0, 1) - v), 1
                )
        store(out, edges, data + plain)
        store(out, edges + pitch, data + lifted)


@kernel
def localize(
    y: int, height: int, width: int, count: int, cost: Pointer, labels: Pointer, local: Pointer
) -> None:
    """Set up the polishing problem: each pixel's own quadratic, trusted for half an interval either way."""
    pitch = pitch_of(width)
    for x in columns(width):
        at = row_start(y, LOCAL_FIELDS, pitch) + x
        label = load(labels, row_start(y, 1, pitch) + x)
        a, b, _, t = _piece_at(cost, y, x, pitch, count, label)
        store(local, at + U * pitch, label)
        store(local, at + CURVATURE * pitch, 2 * a)
        store(local, at + PULL * pitch, 2 * a * (label - t) - b)
        store(local, at + LOW * pitch, maximum(label - 0.5, 0))
        store(local, at + HIGH * pitch, minimum(label + 0.5, count))
