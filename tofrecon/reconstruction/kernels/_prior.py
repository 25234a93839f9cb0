"""Kernels of the surface prior and of the smoothing step. `prior.py` states both."""

from tofrecon._compute.lanes import (
    Lanes,
    Pointer,
    clip,
    columns,
    kernel,
    load,
    log,
    maximum,
    minimum,
    row_start,
    splat,
    sqrt,
    store,
    where,
)
from tofrecon._compute.layout import pitch_of
from tofrecon.reconstruction.kernels._layout import (
    BEND_DUAL,
    BRIGHTNESS,
    BRIGHTNESS_CURVATURE,
    BRIGHTNESS_PULL,
    DEPTH_CURVATURE,
    DEPTH_PULL,
    DIAGONAL,
    GAIN,
    LIMIT,
    MAX_BRIGHTNESS,
    MODEL_FIELDS,
    PRIMAL,
    PRIMAL_BAR,
    PULL,
    STEP_DUAL,
    SURFACE_FIELDS,
    WORK_FIELDS,
)

Facet = tuple[Lanes, Lanes, Lanes]
# A facet and its brightness.
Point = tuple[Lanes, Lanes, Lanes, Lanes]
# This keeps divisors above 0.
TINY = 1e-20
# A proximal term, which holds a pixel that has neither data nor neighbours.
BRIGHTNESS_DAMPING = 0.1


def edge_offset(edge: int) -> tuple[int, int]:
    """The (rows down, columns right) of a pixel's four edges: right, down, and down either diagonal."""
    return min(edge, 1), 1 - edge % 2 - edge // 3


def load_facet(planes: Pointer, at: int, pitch: int) -> Facet:
    """A depth and its two slopes, from three planes in a row."""
    return load(planes, at), load(planes, at + pitch), load(planes, at + 2 * pitch)


def step_between(here: Facet | Point, there: Facet | Point, dy: int, dx: int) -> Lanes:
    """The change of depth along an edge that the slopes do not explain."""
    step = there[0] - here[0]
    if dx:
        step -= 0.5 * splat(dx) * (here[1] + there[1])
    if dy:
        step -= 0.5 * splat(dy) * (here[2] + there[2])
    return step


def load_point(planes: Pointer, at: int, pitch: int) -> Point:
    return (
        load(planes, at),
        load(planes, at + pitch),
        load(planes, at + 2 * pitch),
        load(planes, at + 3 * pitch),
    )


def roughness(
    here: Point, there: Point, dy: int, dx: int, stiffness: float, shading: float
) -> tuple[Lanes, Lanes]:
    """An edge's t in metres, and its term for the change of brightness."""
    rough = abs(step_between(here, there, dy, dx))
    if not (dx and dy):
        bend_x, bend_y = there[1] - here[1], there[2] - here[2]
        rough += stiffness * sqrt(bend_x * bend_x + bend_y * bend_y)
    contrast = there[BRIGHTNESS] - here[BRIGHTNESS]
    return rough, shading * contrast * contrast


def edge_weight(here: Lanes, there: Lanes, edge: int, strength: float) -> Lanes:
    """An edge's weight, from the sharpness at its ends, which is 0 off the image."""
    return where(minimum(here, there) > 0, strength * (splat(1) if edge < 2 else splat(DIAGONAL)), 0)


@kernel
def prior_energy(
    y: int,
    height: int,
    width: int,
    surface: Pointer,
    sharpness: Pointer,
    strength: float,
    stiffness: float,
    shading: float,
    out: Pointer,
) -> None:
    pitch = pitch_of(width)
    for x in columns(width):
        at, own = row_start(y, SURFACE_FIELDS, pitch) + x, row_start(y, 1, pitch) + x
        sharp, total = load(sharpness, own), splat(0)
        for edge in range(4):
            dy, dx = edge_offset(edge)
            there = load_point(surface, at + dy * SURFACE_FIELDS * pitch + dx, pitch)
            rough, contrast = roughness(load_point(surface, at, pitch), there, dy, dx, stiffness, shading)
            weight = edge_weight(sharp, load(sharpness, own + dy * pitch + dx), edge, strength)
            total += weight * log(1 + sharp * rough + contrast)
        store(out, own, total)


@kernel
def majorize(
    y: int,
    height: int,
    width: int,
    surface: Pointer,
    sharpness: Pointer,
    strength: float,
    stiffness: float,
    shading: float,
    leniency: float,
    model: Pointer,
    tau: float,
    work: Pointer,
) -> None:
    """Set up the convex subproblem at `surface`: the logarithm's tangents, and the data's proximal step."""
    pitch = pitch_of(width)
    for x in columns(width):
        at, own = row_start(y, SURFACE_FIELDS, pitch) + x, row_start(y, 1, pitch) + x
        out, data = row_start(y, WORK_FIELDS, pitch) + x, row_start(y, MODEL_FIELDS, pitch) + x
        sharp = load(sharpness, own)
        for edge in range(4):
            dy, dx = edge_offset(edge)
            there = load_point(surface, at + dy * SURFACE_FIELDS * pitch + dx, pitch)
            rough, contrast = roughness(load_point(surface, at, pitch), there, dy, dx, stiffness, shading)
            weight = edge_weight(sharp, load(sharpness, own + dy * pitch + dx), edge, strength)
            slope = weight / (1 + maximum(sharp * rough - leniency, 0) + contrast)
            store(work, out + (LIMIT + edge) * pitch, sharp * slope)
        here, curvature = load_facet(surface, at, pitch), load(model, data + DEPTH_CURVATURE * pitch)
        store(work, out + GAIN * pitch, tau / (1 + tau * curvature))
        store(work, out + PULL * pitch, load(model, data + DEPTH_PULL * pitch) + curvature * here[0])
        for field in range(3):
            store(work, out + (PRIMAL + field) * pitch, here[field])


@kernel
def shade(
    y: int,
    height: int,
    width: int,
    surface: Pointer,
    sharpness: Pointer,
    shading: float,
    model: Pointer,
    work: Pointer,
    out: Pointer,
) -> None:
    """One Jacobi step on the brightness part of the subproblem, which is quadratic."""
    pitch = pitch_of(width)
    for x in columns(width):
        at, data = (
            row_start(y, SURFACE_FIELDS, pitch) + BRIGHTNESS * pitch + x,
            row_start(y, MODEL_FIELDS, pitch) + x,
        )
        brightness, pull = load(surface, at), load(model, data + BRIGHTNESS_PULL * pitch)
        curvature = load(model, data + BRIGHTNESS_CURVATURE * pitch) + BRIGHTNESS_DAMPING
        for edge in range(4):
            dy, dx = edge_offset(edge)
            for arriving in range(2):
                row, column, sign = y - arriving * dy, x - arriving * dx, 1 - 2 * arriving
                spring = (
                    splat(2)
                    * shading
                    * load(work, row_start(row, WORK_FIELDS, pitch) + (LIMIT + edge) * pitch + column)
                )
                # Off the image the sharpness is 0, and what stands in the limit's place may be anything.
                sharp = load(sharpness, row_start(row, 1, pitch) + column)
                spring = where(sharp > 0, spring / sharp, 0)
                pull += spring * (load(surface, at + sign * (dy * SURFACE_FIELDS * pitch + dx)) - brightness)
                curvature += spring
        store(out, at, clip(brightness + clip(pull / curvature, -1, 1), -MAX_BRIGHTNESS, MAX_BRIGHTNESS))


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
    relaxation: float,
) -> None:
    pitch = pitch_of(width)
    row = WORK_FIELDS * pitch
    for x in columns(width):
        at = row_start(y, WORK_FIELDS, pitch) + x
        steps, bends = at + STEP_DUAL * pitch, at + BEND_DUAL * pitch
        right, down = _flux(work, steps, 1), _flux(work, steps + pitch, row)
        falling, rising = _flux(work, steps + 2 * pitch, row + 1), _flux(work, steps + 3 * pitch, row - 1)
        old = load_facet(work, at + PRIMAL * pitch, pitch)
        force = right[0] + down[0] + falling[0] + rising[0] + load(work, at + PULL * pitch)
        force_x = (
            0.5 * (right[1] + falling[1] - rising[1])
            + _flux(work, bends, 1)[0]
            + _flux(work, bends + 2 * pitch, row)[0]
        )
        force_y = (
            0.5 * (down[1] + falling[1] + rising[1])
            + _flux(work, bends + pitch, 1)[0]
            + _flux(work, bends + 3 * pitch, row)[0]
        )
        depth = clip((inverse_tau * old[0] + force) * load(work, at + GAIN * pitch), near, far)
        new = depth, old[1] + tau_slope * force_x, old[2] + tau_slope * force_y
        for field in range(3):
            relaxed = old[field] + relaxation * (new[field] - old[field])
            store(work, at + (PRIMAL + field) * pitch, relaxed if field else clip(relaxed, near, far))
            store(work, at + (PRIMAL_BAR + field) * pitch, 2 * new[field] - old[field])


def _relax(work: Pointer, at: int, target: Lanes, relaxation: float) -> None:
    old = load(work, at)
    store(work, at, old + relaxation * (target - old))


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
    relaxation: float,
) -> None:
    pitch = pitch_of(width)
    for x in columns(width):
        at = row_start(y, WORK_FIELDS, pitch) + x
        here = load_facet(work, at + PRIMAL_BAR * pitch, pitch)
        for edge in range(4):
            dy, dx = edge_offset(edge)
            there = load_facet(work, at + (PRIMAL_BAR + dy * WORK_FIELDS) * pitch + dx, pitch)
            limit, dual = load(work, at + (LIMIT + edge) * pitch), at + (STEP_DUAL + edge) * pitch
            step = load(work, dual) + sigma_step * step_between(here, there, dy, dx)
            _relax(work, dual, clip(step, -limit, limit), relaxation)
            if edge < 2:
                dual, limit = at + (BEND_DUAL + 2 * edge) * pitch, stiffness * limit
                bend_x = load(work, dual) + sigma_bend * (there[1] - here[1])
                bend_y = load(work, dual + pitch) + sigma_bend * (there[2] - here[2])
                shrink = limit / maximum(sqrt(bend_x * bend_x + bend_y * bend_y), limit + TINY)
                _relax(work, dual, shrink * bend_x, relaxation)
                _relax(work, dual + pitch, shrink * bend_y, relaxation)
