"""CPU kernels of the surface prior and of the smoothing step. `_prior.py` states both."""

from tofrecon._compute.lanes import (
    Lanes,
    Pointer,
    clip,
    kernel,
    load,
    log,
    maximum,
    pitch_of,
    row_start,
    splat,
    sqrt,
    store,
)
from tofrecon._compute.planes import LANES
from tofrecon.reconstruction._layout import (
    BEND_DUAL,
    EDGES,
    GAIN,
    LIMIT,
    PRIMAL,
    PRIMAL_BAR,
    PULL,
    STEP_DUAL,
    SURFACE_FIELDS,
    WORK_FIELDS,
)

Facet = tuple[Lanes, Lanes, Lanes]
TINY = 1e-20


@kernel
def load_facet(planes: Pointer, at: int, pitch: int) -> Facet:
    """A depth and its two slopes, from three planes in a row."""
    return load(planes, at), load(planes, at + pitch), load(planes, at + 2 * pitch)


@kernel
def step_between(here: Facet, there: Facet, dy: int, dx: int) -> Lanes:
    """The change of depth along an edge that the slopes do not explain."""
    step = there[0] - here[0]
    if dx:
        step -= 0.5 * dx * (here[1] + there[1])
    if dy:
        step -= 0.5 * dy * (here[2] + there[2])
    return step


@kernel
def roughness(here: Facet, there: Facet, dy: int, dx: int, stiffness: float) -> Lanes:
    step = abs(step_between(here, there, dy, dx))
    if dx and dy:
        return step
    bend_x, bend_y = there[1] - here[1], there[2] - here[2]
    return step + stiffness * sqrt(bend_x * bend_x + bend_y * bend_y)


@kernel
def edge_strength(edge: int, strength: float, diagonal: float) -> float:
    return strength if edge < 2 else strength * diagonal


@kernel
def penalty(rough: Lanes, softness: Lanes) -> Lanes:
    """ε log(1 + t / ε), which is 0 for an absent edge's ε = 0."""
    return softness * log(1 + rough / (softness + TINY))


@kernel
def prior_energy(
    y: int,
    height: int,
    width: int,
    surface: Pointer,
    softness: Pointer,
    strength: float,
    diagonal: float,
    stiffness: float,
    out: Pointer,
) -> None:
    pitch = pitch_of(width)
    for x in range(0, width, LANES):
        at = row_start(y, SURFACE_FIELDS, pitch) + x
        here, total = load_facet(surface, at, pitch), splat(0)
        for edge in range(4):
            dy, dx = EDGES[edge]
            there = load_facet(surface, at + dy * SURFACE_FIELDS * pitch + dx, pitch)
            soft = load(softness, row_start(y, 4, pitch) + edge * pitch + x)
            total += edge_strength(edge, strength, diagonal) * penalty(roughness(here, there, dy, dx, stiffness), soft)
        store(out, row_start(y, 1, pitch) + x, total)


@kernel
def majorize(
    y: int,
    height: int,
    width: int,
    surface: Pointer,
    softness: Pointer,
    strength: float,
    diagonal: float,
    stiffness: float,
    leniency: float,
    model: Pointer,
    tau: float,
    work: Pointer,
) -> None:
    """Set up the convex subproblem at `surface`: the penalty's tangents, and the data's proximal step."""
    pitch = pitch_of(width)
    for x in range(0, width, LANES):
        at, out = row_start(y, SURFACE_FIELDS, pitch) + x, row_start(y, WORK_FIELDS, pitch) + x
        here = load_facet(surface, at, pitch)
        for edge in range(4):
            dy, dx = EDGES[edge]
            there = load_facet(surface, at + dy * SURFACE_FIELDS * pitch + dx, pitch)
            soft = load(softness, row_start(y, 4, pitch) + edge * pitch + x)
            rough = maximum(roughness(here, there, dy, dx, stiffness) - leniency, 0)
            store(work, out + (LIMIT + edge) * pitch, edge_strength(edge, strength, diagonal) * soft / (soft + rough + TINY))
        curvature, pull = load(model, row_start(y, 2, pitch) + x), load(model, row_start(y, 2, pitch) + pitch + x)
        store(work, out + GAIN * pitch, tau / (1 + tau * curvature))
        store(work, out + PULL * pitch, pull + curvature * here[0])
        for field in range(3):
            store(work, out + (PRIMAL + field) * pitch, here[field])


@kernel
def _flux(work: Pointer, at: int, back: int) -> tuple[Lanes, Lanes]:
    """An edge dual's difference and sum, over a pixel's own edge and the one that arrives from `back`."""
    own, arriving = load(work, at), load(work, at - back)
    return own - arriving, own + arriving


@kernel
def smooth_primal(
    y: int,
    height: int,
    width: int,
    work: Pointer,
    near: float,
    far: float,
    stiffness: float,
    inverse_tau: float,
    tau_slope: float,
    sigma_step: float,
    sigma_bend: float,
) -> None:
    pitch = pitch_of(width)
    row = WORK_FIELDS * pitch
    for x in range(0, width, LANES):
        at = row_start(y, WORK_FIELDS, pitch) + x
        steps, bends = at + STEP_DUAL * pitch, at + BEND_DUAL * pitch
        right, down = _flux(work, steps, 1), _flux(work, steps + pitch, row)
        falling, rising = _flux(work, steps + 2 * pitch, row + 1), _flux(work, steps + 3 * pitch, row - 1)
        old = load_facet(work, at + PRIMAL * pitch, pitch)
        force = right[0] + down[0] + falling[0] + rising[0] + load(work, at + PULL * pitch)
        force_x = 0.5 * (right[1] + falling[1] - rising[1]) + _flux(work, bends, 1)[0] + _flux(work, bends + 2 * pitch, row)[0]
        force_y = 0.5 * (down[1] + falling[1] + rising[1]) + _flux(work, bends + pitch, 1)[0] + _flux(work, bends + 3 * pitch, row)[0]
        depth = clip((inverse_tau * old[0] + force) * load(work, at + GAIN * pitch), near, far)
        new = depth, old[1] + tau_slope * force_x, old[2] + tau_slope * force_y
        for field in range(3):
            store(work, at + (PRIMAL + field) * pitch, new[field])
            store(work, at + (PRIMAL_BAR + field) * pitch, 2 * new[field] - old[field])


@kernel
def smooth_dual(
    y: int,
    height: int,
    width: int,
    work: Pointer,
    near: float,
    far: float,
    stiffness: float,
    inverse_tau: float,
    tau_slope: float,
    sigma_step: float,
    sigma_bend: float,
) -> None:
    pitch = pitch_of(width)
    for x in range(0, width, LANES):
        at = row_start(y, WORK_FIELDS, pitch) + x
        here = load_facet(work, at + PRIMAL_BAR * pitch, pitch)
        for edge in range(4):
            dy, dx = EDGES[edge]
            there = load_facet(work, at + (PRIMAL_BAR + dy * WORK_FIELDS) * pitch + dx, pitch)
            limit, dual = load(work, at + (LIMIT + edge) * pitch), at + (STEP_DUAL + edge) * pitch
            store(work, dual, clip(load(work, dual) + sigma_step * step_between(here, there, dy, dx), -limit, limit))
            if edge < 2:
                dual, limit = at + (BEND_DUAL + 2 * edge) * pitch, stiffness * limit
                bend_x = load(work, dual) + sigma_bend * (there[1] - here[1])
                bend_y = load(work, dual + pitch) + sigma_bend * (there[2] - here[2])
                shrink = limit / maximum(sqrt(bend_x * bend_x + bend_y * bend_y), limit + TINY)
                store(work, dual, shrink * bend_x)
                store(work, dual + pitch, shrink * bend_y)
