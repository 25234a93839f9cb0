"""The radiosity kernel, which sums the light from patch to patch. `_light.py` states the sums.

The glossy lobe is the GGX model (Walter et al., 2007), with Schlick's (1994) Fresnel term.
"""

from tofrecon._compute.lanes import (
    Lanes,
    Pointer,
    any_lane,
    clip,
    columns,
    gather,
    kernel,
    load,
    maximum,
    row_start,
    splat,
    sqrt,
    store,
    truncate,
    where,
)
from tofrecon._compute.layout import pitch_of
from tofrecon.model.multipath._layout import (
    AREA,
    BLOCKED_FROM,
    BLOCKED_TO,
    COLUMN,
    COVERED,
    GLOSSY,
    LIGHT,
    MATTE,
    NEAR,
    NORMAL,
    NORMAL_REFLECTANCE,
    POINT,
    RECEIVER_FIELDS,
    ROUGHNESS,
    ROW,
    SUM_FIELDS,
    SUMS,
    TAPS,
)

Vector = tuple[Lanes, Lanes, Lanes]
# This keeps divisors above 0.
TINY = 1e-12


def _dot(a: Vector, b: Vector) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _vector(planes: Pointer, at: int, pitch: int) -> Vector:
    return load(planes, at), load(planes, at + pitch), load(planes, at + 2 * pitch)


def _turn(turns: Lanes) -> tuple[Lanes, Lanes]:
    """The cosine and sine of 2π turns ≥ 0, to 1e-3: those of half the angle, doubled."""
    half = 3.14159265 * (turns - truncate(turns + 0.5))
    square = half * half
    sine = half * (0.999697 + square * (0.00751438 * square - 0.165673))
    cosine = 0.999993 + square * (square * (0.0414877 - 0.00127121 * square) - 0.499912)
    return 1 - 2 * sine * sine, 2 * sine * cosine


def _lobe(arriving: Lanes, leaving: Lanes, between: Lanes) -> Lanes:
    """π times the coat's BRDF, from the cosines of both directions to the normal, and to each other."""
    spread = ROUGHNESS * ROUGHNESS
    opening = maximum(2 + 2 * between, 1e-4)
    peak = (arriving + leaving) * (arriving + leaving) / opening * (spread - 1) + 1
    grazing = 1 - 0.5 * sqrt(opening)
    fresnel = NORMAL_REFLECTANCE + (1 - NORMAL_REFLECTANCE) * grazing * (grazing * grazing) * (
        grazing * grazing
    )
    shadow = 0.5 * ROUGHNESS
    masking = (arriving * (1 - shadow) + shadow) * (leaving * (1 - shadow) + shadow)
    return 0.25 * spread * fresnel / (maximum(peak * peak, spread * spread) * masking)


def _add(planes: Pointer, at: int, value: Lanes) -> None:
    store(planes, at, load(planes, at) + value)


def _receive(
    receiver: tuple[Vector, Vector, Vector, Lanes, Lanes, Lanes, Lanes],
    senders: Pointer,
    record: int,
    weight: Lanes,
    blockers: tuple[Pointer, int, int],
    rates: Pointer,
    frequencies: int,
    irradiance: Pointer,
    out: int,
    pitch: int,
) -> None:
    """Add one sender's light, in the lanes whose weight is 1."""
    point, normal, view, row, column, own_nearness, leaving = receiver
    nearness, rows, count_across = blockers
    there, facing = record + POINT, record + NORMAL
    line = senders[there] - point[0], senders[there + 1] - point[1], senders[there + 2] - point[2]
    ahead = _dot(line, normal)
    back = -(line[0] * senders[facing] + line[1] * senders[facing + 1] + line[2] * senders[facing + 2])
    square, area = _dot(line, line) + TINY, weight * senders[record + AREA]
    # Patches of one plane exchange nothing, and noise in their normals should not cost time.
    sees = (area > 0) & (ahead > 0) & (ahead * back > 0.002 * square)
    if not any_lane(sees):
        return
    form = where(sees, area * ahead * back / (square * (3.14159265 * square + area)), 0)
    its_nearness = 1 / splat(senders[there + 2])
    for tap in range(TAPS):
        share = splat(tap + 1) / (TAPS + 1)
        tap_row = clip(row + share * (senders[record + ROW] - row), 0, rows - 1)
        tap_column = clip(column + share * (senders[record + COLUMN] - column), 0, count_across - 1)
        seen = gather(nearness, 0, truncate(tap_row + 0.5) * count_across + tap_column + 0.5)
        path = own_nearness + share * (its_nearness - own_nearness)
        form = where((seen > BLOCKED_FROM * path) & (seen < BLOCKED_TO * path), 0, form)
    length = sqrt(square)
    inverse = 1 / length
    gloss = form * _lobe(maximum(ahead * inverse, 0), leaving, _dot(line, view) * inverse)
    _add(irradiance, out + COVERED * pitch, form)
    for frequency in range(frequencies):
        cosine, sine = _turn(rates[frequency] * length)
        real, imaginary = senders[record + LIGHT + 2 * frequency], senders[record + LIGHT + 2 * frequency + 1]
        turned = real * cosine - imaginary * sine, real * sine + imaginary * cosine
        sums = out + (SUMS + SUM_FIELDS * frequency) * pitch
        for part in range(2):
            _add(irradiance, sums + (MATTE + part) * pitch, form * turned[part])
            _add(irradiance, sums + (GLOSSY + part) * pitch, gloss * turned[part])


@kernel
def radiosity_step(
    y: int,
    height: int,
    width: int,
    receivers: Pointer,
    senders: Pointer,
    count: int,
    side: int,
    nearness: Pointer,
    rows: int,
    count_across: int,
    rates: Pointer,
    frequencies: int,
    irradiance: Pointer,
) -> None:
    """A sender has `side`² parts, or none if that is 1. `nearness` is an unpadded image of 1 / Z, and `rates`
    are each frequency's turns per metre of path."""
    pitch = pitch_of(width)
    for x in columns(width):
        at = row_start(y, RECEIVER_FIELDS, pitch) + x
        out = row_start(y, SUMS + SUM_FIELDS * frequencies, pitch) + x
        point, normal = (
            _vector(receivers, at + POINT * pitch, pitch),
            _vector(receivers, at + NORMAL * pitch, pitch),
        )
        row, column = load(receivers, at + ROW * pitch), load(receivers, at + COLUMN * pitch)
        own_nearness, to_unit = 1 / maximum(point[2], TINY), -1 / sqrt(_dot(point, point) + TINY)
        view = point[0] * to_unit, point[1] * to_unit, point[2] * to_unit
        leaving = maximum(_dot(view, normal), 0)
        receiver, size = (point, normal, view, row, column, own_nearness, leaving), LIGHT + 2 * frequencies
        parts, reach = side * side if side > 1 else 0, NEAR * splat(side)
        for sender in range(count):
            first = sender * (1 + parts) * size
            apart = maximum(abs(senders[first + ROW] - row), abs(senders[first + COLUMN] - column))
            near = where(apart < reach, splat(min(parts, 1)), 0)
            for part in range(1 + parts if any_lane(near > 0) else 1):
                weight = near if part else 1 - near
                record, blockers = first + part * size, (nearness, rows, count_across)
                _receive(
                    receiver, senders, record, weight, blockers, rates, frequencies, irradiance, out, pitch
                )
