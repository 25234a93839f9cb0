"""Kernels of the local problem, and the TV stencils that the lifted one shares."""

from tofrecon._compute.lanes import (
    Lanes,
    Pointer,
    clip,
    columns,
    kernel,
    load,
    maximum,
    row_start,
    sqrt,
    store,
    where,
)
from tofrecon._compute.layout import pitch_of
from tofrecon.optim.lifting._layout import CURVATURE, HIGH, LOCAL_FIELDS, LOW, PULL, QX, U_BAR, U

TINY = 1e-30


def divergence(duals: Pointer, at: int, pitch: int, row: int) -> Lanes:
    """The divergence of the field whose x part is at `at`, with the y part in the plane before."""
    return load(duals, at) - load(duals, at - 1) + load(duals, at - pitch) - load(duals, at - pitch - row)


def differences(primal: Pointer, at: int, row: int) -> tuple[Lanes, Lanes]:
    """The forward differences to the right and downwards."""
    here = load(primal, at)
    return load(primal, at + 1) - here, load(primal, at + row) - here


def project(px: Lanes, py: Lanes, limit_x: Lanes, limit_y: Lanes, isotropic: int) -> tuple[Lanes, Lanes]:
    """The projection of p onto the disc or the box of these limits. A limit of 0 marks an absent edge."""
    if not isotropic:
        return clip(px, -limit_x, limit_x), clip(py, -limit_y, limit_y)
    px, py = where(limit_x > 0, px, 0), where(limit_y > 0, py, 0)
    limit = maximum(limit_x, limit_y)
    shrink = limit / maximum(sqrt(px * px + py * py), limit + TINY)
    return px * shrink, py * shrink


def ascend(
    duals: Pointer, at: int, pitch: int, dx: Lanes, dy: Lanes, limit_x: Lanes, limit_y: Lanes, isotropic: int
) -> None:
    """Add (dx, dy) to a field of TV duals and project it."""
    px, py = project(load(duals, at) + dx, load(duals, at - pitch) + dy, limit_x, limit_y, isotropic)
    store(duals, at, px)
    store(duals, at - pitch, py)


@kernel
def local_primal(
    y: int, height: int, width: int, local: Pointer, limits: Pointer, isotropic: int, tau: float, sigma: float
) -> None:
    pitch = pitch_of(width)
    for x in columns(width):
        at = row_start(y, LOCAL_FIELDS, pitch) + x
        old = load(local, at + U * pitch)
        force = divergence(local, at + QX * pitch, pitch, LOCAL_FIELDS * pitch) + load(
            local, at + PULL * pitch
        )
        free = (old + tau * force) / (1 + tau * load(local, at + CURVATURE * pitch))
        new = clip(free, load(local, at + LOW * pitch), load(local, at + HIGH * pitch))
        store(local, at + U * pitch, new)
        store(local, at + U_BAR * pitch, 2 * new - old)


@kernel
def local_dual(
    y: int, height: int, width: int, local: Pointer, limits: Pointer, isotropic: int, tau: float, sigma: float
) -> None:
    pitch = pitch_of(width)
    for x in columns(width):
        at, edges = row_start(y, LOCAL_FIELDS, pitch) + U_BAR * pitch + x, row_start(y, 2, pitch) + x
        dx, dy = differences(local, at, LOCAL_FIELDS * pitch)
        limit_x, limit_y = load(limits, edges), load(limits, edges + pitch)
        ascend(local, at + (QX - U_BAR) * pitch, pitch, sigma * dx, sigma * dy, limit_x, limit_y, isotropic)
