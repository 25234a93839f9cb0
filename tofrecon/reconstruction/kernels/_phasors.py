"""Kernels of the data term on phasors. `phasor_term.py` describes them."""

from tofrecon._compute.lanes import (
    Lanes,
    Pointer,
    any_lane,
    clip,
    columns,
    exp,
    kernel,
    lane,
    lane_count,
    lane_numbers,
    load,
    log,
    maximum,
    minimum,
    row_start,
    scratch,
    splat,
    sqrt,
    store,
    truncate,
    where,
)
from tofrecon._compute.layout import pitch_of
from tofrecon.reconstruction.kernels._layout import (
    BRIGHTNESS,
    DEPTH,
    DEPTH_CURVATURE,
    DEPTH_PULL,
    FIT_AMPLITUDE,
    FIT_ENERGY,
    FIT_MISFIT,
    FIT_WEIGHT,
    MAX_BRIGHTNESS,
    MODEL_FIELDS,
    OUTSIDE_SIGMAS,
    SLOPE_X,
    SURFACE_FIELDS,
    TONE_FIELDS,
    TONE_GAIN,
    TONE_RATE,
    WAVE_PARTS,
)

# This keeps divisors above 0.
TINY = 1e-20
# A whole turn in radians.
TURN = 6.2831853


def _cos_sin(turns: Lanes) -> tuple[Lanes, Lanes]:
    """The cosine and sine of 2π turns, to 1e-5, from series for half the angle."""
    half = (turns - truncate(turns + where(turns < 0, -0.5, 0.5))) * (TURN / 2)
    s = half * half
    sin = half * (1 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880)))))
    cos = 1 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * (1 / 40320 + s * (-1 / 3628800)))))
    return 1 - 2 * sin * sin, 2 * sin * cos


def _turns_of(real: Lanes, imag: Lanes) -> Lanes:
    """The angle from −½ to ½, to 1e-5, from the arctangent's series about an eighth of a half turn."""
    low, high = minimum(abs(real), abs(imag)), maximum(abs(real), abs(imag))
    z = (low - 0.41421356 * high) / (high + 0.41421356 * low + TINY)
    s = z * z
    turns = 1 / 16 + z * (1 + s * (-1 / 3 + s * (1 / 5 + s * (-1 / 7 + s * (1 / 9))))) * (1 / TURN)
    turns = where(abs(imag) > abs(real), 0.25 - turns, turns)
    turns = where(real < 0, 0.5 - turns, turns)
    return where(imag < 0, -turns, turns)


def _wave_at(y: int, x: int, count: int, pitch: int) -> int:
    return row_start(y, WAVE_PARTS + 2 * count, pitch) + x


def _power(waves: Pointer, at: int, count: int, pitch: int) -> Lanes:
    total = splat(0)
    for part in range(WAVE_PARTS, WAVE_PARTS + 2 * count):
        total += load(waves, at + part * pitch) * load(waves, at + part * pitch)
    return total


def _tap(tap: int, y: int, x: int, height: int, width: int, stride: int) -> tuple[int, int, Lanes]:
    """The row and first column of one of 3×3 neighbours, and 1 where it is in the image."""
    row, column = y + (tap // 3 - 1) * stride, x + (tap % 3 - 1) * stride
    places = lane_numbers() + column
    inside = where((places >= 0) & (places < width), 1 if 0 <= row < height else 0, 0)
    return min(max(row, 0), height - 1), column, inside


def _overlap(
    waves: Pointer, at: int, pitch: int, tones: Pointer, count: int, depth: Lanes
) -> tuple[Lanes, Lanes]:
    """Re Σ gain z exp(−i k depth), and its derivative."""
    value, slope = splat(0), splat(0)
    for f in range(count):
        rate, gain = tones[f * TONE_FIELDS + TONE_RATE], tones[f * TONE_FIELDS + TONE_GAIN]
        cos, sin = _cos_sin(rate * depth)
        real = gain * load(waves, at + (WAVE_PARTS + 2 * f) * pitch)
        imag = gain * load(waves, at + (WAVE_PARTS + 2 * f + 1) * pitch)
        value += real * cos + imag * sin
        slope += (imag * cos - real * sin) * rate
    return value, slope * TURN


def _distances(
    out: Pointer, waves: Pointer, y: int, x: int, height: int, width: int, count: int, stride: int
) -> None:
    """Store the squared distances from a pixel's phasors to those of its nine taps.

    A loop over the taps that holds no other loop is unrolled, so that `out` stays in a GPU's registers.
    """
    pitch = pitch_of(width)
    for tap in range(9):
        store(out, tap * lane_count(), 0)
    for part in range(WAVE_PARTS, WAVE_PARTS + 2 * count):
        own = load(waves, _wave_at(y, x, count, pitch) + part * pitch)
        for tap in range(9):
            row, column, _ = _tap(tap, y, x, height, width, stride)
            step = load(waves, _wave_at(row, column, count, pitch) + part * pitch) - own
            store(out, tap * lane_count(), load(out, tap * lane_count()) + step * step)


@kernel
def pool(
    y: int,
    height: int,
    width: int,
    count: int,
    stride: int,
    noise_slack: float,
    signal_slack: float,
    waves: Pointer,
    pooled: Pointer,
) -> None:
    pitch, weights = pitch_of(width), scratch(9)
    for x in columns(width):
        here = _wave_at(y, x, count, pitch)
        slack = noise_slack * load(waves, here) + signal_slack * _power(waves, here, count, pitch) + TINY
        total, spread, own = splat(TINY), splat(0), load(waves, here)
        _distances(weights, waves, y, x, height, width, count, stride)
        for tap in range(9):
            row, column, inside = _tap(tap, y, x, height, width, stride)
            there = _wave_at(row, column, count, pitch)
            variance = where(inside > 0, load(waves, there), 1)
            unlike = load(weights, tap * lane_count()) / (slack + noise_slack * variance)
            like = maximum(1 - unlike, 0)
            weight = inside * like * like * own / (variance + own)
            store(weights, tap * lane_count(), weight)
            total, spread = total + weight, spread + weight * weight * variance
        share = 1 / total
        store(pooled, here, spread * share * share)
        for part in range(WAVE_PARTS, WAVE_PARTS + 2 * count):
            mean = splat(0)
            for tap in range(9):
                row, column, _ = _tap(tap, y, x, height, width, stride)
                there = _wave_at(row, column, count, pitch)
                mean += load(weights, tap * lane_count()) * load(waves, there + part * pitch)
            store(pooled, here + part * pitch, mean * share)


@kernel
def choose(
    y: int,
    height: int,
    width: int,
    tones: Pointer,
    count: int,
    norm: float,
    steepness: float,
    finest: int,
    near: float,
    far: float,
    period: float,
    stride: int,
    jump_cost: float,
    edge_discount: float,
    edge_contrast: float,
    waves: Pointer,
    variances: Pointer,
    guide: Pointer,
    depth: Pointer,
) -> None:
    pitch, votes = pitch_of(width), scratch(18)
    rate = tones[finest * TONE_FIELDS + TONE_RATE]
    first, last = int(lane(splat(near) * rate + 0.25, 0)), int(lane(splat(far) * rate + 0.75, 0))
    longest_step = sqrt(splat(norm) / steepness)
    for x in columns(width):
        here, own = _wave_at(y, x, count, pitch), row_start(y, 1, pitch) + x
        power = _power(waves, here, count, pitch)
        precision = 1 / (load(variances, own) + TINY)
        _distances(votes, waves, y, x, height, width, count, stride)
        for tap in range(9):
            row, column, inside = _tap(tap, y, x, height, width, stride)
            unlike = load(votes, tap * lane_count())
            like = maximum(1 - unlike / (edge_contrast * (power + 2 * count * load(waves, here)) + TINY), 0)
            store(
                votes,
                tap * lane_count(),
                jump_cost * inside * (edge_discount + (splat(1) - edge_discount) * like),
            )
            store(votes, (9 + tap) * lane_count(), load(guide, row_start(row, 1, pitch) + column))
        parts = here + (WAVE_PARTS + 2 * finest) * pitch
        turns = _turns_of(load(waves, parts), load(waves, parts + pitch))
        curvature = steepness * sqrt(power / norm) + TINY
        reach = 1 / curvature
        lowest, highest, total = splat(1e30), splat(-1e30), splat(0)
        for tap in range(9):
            vote, voted = load(votes, tap * lane_count()), load(votes, (9 + tap) * lane_count())
            lowest, highest = minimum(lowest, voted), maximum(highest, voted)
            total += vote
        # The wrap nearest to the guide comes first. Most others then lose by their jumps alone.
        nearest = clip(truncate(load(guide, own) * rate - turns + 1.5) - 1, first, last)
        least, best = splat(1e30), splat(near)
        for tried in range(first - 1, last + 1):
            wrap = nearest if tried < first else splat(tried)
            start = (turns + wrap) * (1 / splat(rate))
            if tried >= first:
                within = clip(start, near, far)
                apart = (maximum(lowest - within, within - highest) - longest_step) * rate
                if not any_lane((total * clip(apart, 0, 1) < least) & (abs(wrap - nearest) > 0)):
                    continue
            overlap, slope = _overlap(waves, here, pitch, tones, count, start)
            free = start + slope * reach
            candidate = clip(free, near, far)
            step = candidate - start
            overlap = maximum(overlap + step * (slope - 0.5 * curvature * step), 0)
            cost = (power - overlap * overlap * (1 / splat(norm))) * precision
            for tap in range(9):
                wraps = abs(candidate - load(votes, (9 + tap) * lane_count())) * rate
                cost += load(votes, tap * lane_count()) * minimum(wraps, 1)
            least, best = minimum(cost, least), where(cost < least, free, best)
        # The two ends of a whole period are one phase, which only the pixel's own noise can blur.
        before = (near - best) * sqrt(steepness * power / norm) > OUTSIDE_SIGMAS * sqrt(load(waves, here))
        store(depth, own, clip(where(before & (best + period <= far), best + period, best), near, far))


def _agreed(before: Lanes, after: Lanes) -> Lanes:
    return maximum(minimum(before, after), 0) + minimum(maximum(before, after), 0)


@kernel
def begin(
    y: int,
    height: int,
    width: int,
    tones: Pointer,
    count: int,
    norm: float,
    steepness: float,
    near: float,
    far: float,
    sigmas: float,
    stride: int,
    waves: Pointer,
    pooled: Pointer,
    depth: Pointer,
    surface: Pointer,
) -> None:
    pitch = pitch_of(width)
    for x in columns(width):
        here, out = _wave_at(y, x, count, pitch), row_start(y, SURFACE_FIELDS, pitch) + x
        rough, variance = load(depth, row_start(y, 1, pitch) + x), load(waves, here)
        for axis in range(2):
            row, column, inside = _tap(1 if axis else 3, y, x, height, width, stride)
            before = inside * (rough - load(depth, row_start(row, 1, pitch) + column))
            row, column, inside = _tap(7 if axis else 5, y, x, height, width, stride)
            after = inside * (load(depth, row_start(row, 1, pitch) + column) - rough)
            store(surface, out + (SLOPE_X + axis) * pitch, _agreed(before, after) / stride)
        amplitude = sqrt(_power(waves, here, count, pitch) / norm)
        pull, slack = (
            _overlap(waves, here, pitch, tones, count, rough)[1],
            sigmas * sqrt(steepness * variance),
        )
        step = (pull - clip(pull, -slack, slack)) / (steepness * amplitude + TINY)
        store(surface, out + DEPTH * pitch, clip(rough + step, near, far))
        light = (_power(pooled, here, count, pitch) + 0.1 * minimum(variance, 1)) / norm
        store(
            surface, out + BRIGHTNESS * pitch, clip(0.5 * log(light + TINY), -MAX_BRIGHTNESS, MAX_BRIGHTNESS)
        )


@kernel
def fit_phasors(
    y: int,
    height: int,
    width: int,
    tones: Pointer,
    count: int,
    norm: float,
    steepness: float,
    gain_spread: float,
    waves: Pointer,
    scales: Pointer,
    surface: Pointer,
    fit: Pointer,
    model: Pointer,
) -> None:
    pitch = pitch_of(width)
    for x in columns(width):
        here, at = _wave_at(y, x, count, pitch), row_start(y, SURFACE_FIELDS, pitch) + x
        depth, prior = load(surface, at + DEPTH * pitch), exp(load(surface, at + BRIGHTNESS * pitch))
        variance, scale = load(waves, here) + TINY, maximum(load(scales, row_start(y, 1, pitch) + x), 1)
        overlap, slope = _overlap(waves, here, pitch, tones, count, depth)
        own, misfit = maximum(overlap, 0) / norm, splat(0)
        # The power less the explained part would cancel to rounding in a bright pixel.
        for f in range(count):
            cos, sin = _cos_sin(tones[f * TONE_FIELDS + TONE_RATE] * depth)
            length = own * tones[f * TONE_FIELDS + TONE_GAIN]
            real = load(waves, here + (WAVE_PARTS + 2 * f) * pitch) - length * cos
            imag = load(waves, here + (WAVE_PARTS + 2 * f + 1) * pitch) - length * sin
            misfit += (real * real + imag * imag) / variance
        leeway = gain_spread * gain_spread * prior * prior * norm
        amplitude = prior + (own - prior) * leeway / (leeway + variance)
        total = misfit + norm * (own - prior) * (own - prior) / (leeway + variance)
        weight = 2 * amplitude * scale / (variance * (scale + total))
        out = row_start(y, FIT_WEIGHT, pitch) + x
        store(fit, out + FIT_ENERGY * pitch, scale * log(1 + total / scale))
        store(fit, out + FIT_MISFIT * pitch, misfit)
        store(fit, out + FIT_AMPLITUDE * pitch, own)
        out = row_start(y, MODEL_FIELDS, pitch) + x
        store(model, out + DEPTH_CURVATURE * pitch, weight * amplitude * steepness)
        store(model, out + DEPTH_PULL * pitch, weight * slope)
