"""The CPU kernel of the block moves, with one assignment of a block's pixels in each lane. See `_moves.py`."""

import numpy as np

from tofrecon._compute.lanes import (
    Lanes,
    Pointer,
    clip,
    kernel,
    lane,
    lane_numbers,
    lane_of,
    least,
    load,
    minimum,
    pitch_of,
    row_start,
    scratch,
    splat,
    store,
    where,
)
from tofrecon._compute.planes import LANES
from tofrecon.reconstruction._data_cpu import best_amplitude, channel_at, lookup, observed_fields, robust
from tofrecon.reconstruction._layout import (
    AMPLITUDE,
    BRIGHTNESS,
    DEPTH,
    EDGES,
    FIT_MISFIT,
    FIT_RESIDUALS,
    OFFSET,
    PRIOR_WEIGHT,
    ROBUST_SCALE,
    SLOPE_X,
    SLOPE_Y,
    SURFACE_FIELDS,
    VALUE,
    WEIGHT,
)
from tofrecon.reconstruction._prior_cpu import edge_strength, load_facet, penalty, roughness

# A candidate holds the surface's fields for each of a block's pixels, which fit one vector.
CANDIDATE = SURFACE_FIELDS * LANES
MAX_CANDIDATES = 7
CANDIDATES_SIZE = MAX_CANDIDATES * CANDIDATE
# A trial holds, for a block and the ring around it, each pixel's fields under 16 assignments.
TRIAL_SIZE = 36 * CANDIDATE
HUGE = 1e30


@kernel
def _depth_spread(surface: Pointer, fine: tuple[int, int, int], top: int, left: int, factor: int) -> float:
    """The range of depths in a block and the ring around it."""
    height, width, pitch = fine
    column = lane_numbers() + max(left - 1, 0)
    low, high = splat(HUGE), splat(HUGE)
    for row in range(max(top - 1, 0), min(top + factor + 1, height)):
        depth = load(surface, row_start(row, SURFACE_FIELDS, pitch) + max(left - 1, 0))
        low, high = minimum(depth, low), minimum(-depth, high)
    inside = column < min(left + factor + 1, width)
    return -least(where(inside, high, HUGE)) - least(where(inside, low, HUGE))


@kernel
def _add_plane(
    candidates: Pointer, count: int, factor: int, centre: float, slope_x: float, slope_y: float, brightness: float,
    limits: tuple[float, float, float],
) -> int:
    """Append a plane, unless one at about its depth is there already. Returns the new count."""
    near, far, distinct = limits
    if count == MAX_CANDIDATES:
        return count
    for other in range(1, count):
        first = other * CANDIDATE + DEPTH * LANES
        if abs(0.5 * (candidates[first] + candidates[first + factor * factor - 1]) - centre) < distinct:
            return count
    at, middle = count * CANDIDATE, 0.5 * (factor - 1)
    store(candidates, at + DEPTH * LANES, centre)
    for row in range(factor):
        for column in range(factor):
            depth = centre + slope_x * (column - middle) + slope_y * (row - middle)
            candidates[at + DEPTH * LANES + row * factor + column] = min(max(depth, near), far)
    store(candidates, at + SLOPE_X * LANES, slope_x)
    store(candidates, at + SLOPE_Y * LANES, slope_y)
    store(candidates, at + BRIGHTNESS * LANES, brightness)
    return count + 1


@kernel
def _hidden_depth(
    data: tuple[Pointer, Pointer, int, int, int], known: float, least_share: float, near: float, far: float, steps: int
) -> float:
    """The depth that explains a sensor pixel best when mixed, in any share, with the depth `known`."""
    observed, table, channels, pixel, pitch = data
    prior = observed[pixel + AMPLITUDE * pitch]
    lowest, best = splat(HUGE), splat(near)
    for first in range(0, steps, LANES):
        depth = minimum(near + (far - near) / (steps - 1) * (lane_numbers() + first), far)
        # With m the known surface's model, d the other's minus m, and r the residual of m.
        rr, rm, rd, mm, md, dd = splat(0), splat(0), splat(0), splat(0), splat(0), splat(0)
        for channel in range(channels):
            offset = splat(observed[channel_at(pixel, channel, OFFSET, pitch)])
            weight = observed[channel_at(pixel, channel, WEIGHT, pitch)]
            m = weight * lookup(table, channel, splat(known), offset)[0]
            d = weight * lookup(table, channel, depth, offset)[0] - m
            r = observed[channel_at(pixel, channel, VALUE, pitch)] - prior * m
            rr, rm, rd, mm, md, dd = rr + r * r, rm + r * m, rd + r * d, mm + m * m, md + m * d, dd + d * d
        share = clip(rd / (prior * dd + 1e-20), least_share, 1)
        squares = rr - prior * share * (2 * rd - prior * share * dd)
        overlap = rm + share * (rd - prior * (md + share * dd))
        norm = mm + share * (2 * md + share * dd)
        misfit = best_amplitude(squares, overlap, norm, splat(prior), splat(observed[pixel + PRIOR_WEIGHT * pitch]))[1]
        best, lowest = where(misfit < lowest, depth, best), minimum(misfit, lowest)
    return lane(best, lane_of(lowest, least(lowest)))


@kernel
def _trial_at(row: int, column: int, factor: int) -> int:
    return ((row + 1) * (factor + 2) + column + 1) * CANDIDATE


@kernel
def _data_energy(
    data: tuple[Pointer, Pointer, int, int, int], candidates: Pointer, a: int, b: int, factor: int, trial: Pointer,
    chosen: Pointer, first: int, patterns: int,
) -> Lanes:
    observed, table, channels, pixel, pitch = data
    prior, light = splat(observed[pixel + AMPLITUDE * pitch]), splat(1e-20)
    for row in range(factor):
        for column in range(factor):
            light += load(trial, _trial_at(row, column, factor) + BRIGHTNESS * LANES)
    squares, overlap, norm = splat(0), splat(0), splat(0)
    for channel in range(channels):
        offset, total = splat(observed[channel_at(pixel, channel, OFFSET, pitch)]), splat(0)
        for j in range(factor * factor):
            at_a, at_b = a * CANDIDATE + j, b * CANDIDATE + j
            from_a = candidates[at_a + BRIGHTNESS * LANES] * lookup(table, channel, splat(candidates[at_a]), offset)[0]
            from_b = candidates[at_b + BRIGHTNESS * LANES] * lookup(table, channel, splat(candidates[at_b]), offset)[0]
            total += where(load(chosen, j * patterns + first) > 0, from_b, from_a)
        model = total / light * observed[channel_at(pixel, channel, WEIGHT, pitch)]
        residual = observed[channel_at(pixel, channel, VALUE, pitch)] - prior * model
        squares, overlap, norm = squares + residual * residual, overlap + residual * model, norm + model * model
    misfit = best_amplitude(squares, overlap, norm, prior, splat(observed[pixel + PRIOR_WEIGHT * pitch]))[1]
    return robust(misfit, splat(observed[pixel + ROBUST_SCALE * pitch]))


@kernel
def _prior_energy(
    prior: tuple[Pointer, float, float, float], pitch: int, top: int, left: int, factor: int, trial: Pointer
) -> Lanes:
    """Of the edges that touch the block."""
    softness, strength, diagonal, stiffness = prior
    total = splat(0)
    for edge in range(4):
        dy, dx = EDGES[edge]
        terms = splat(0)
        for row in range(-dy, factor):
            for column in range(min(0, -dx), factor + max(0, -dx)):
                starts = row >= 0 and 0 <= column < factor
                if starts or (row + dy < factor and 0 <= column + dx < factor):
                    here = load_facet(trial, _trial_at(row, column, factor), LANES)
                    there = load_facet(trial, _trial_at(row + dy, column + dx, factor), LANES)
                    soft = softness[row_start(top + row, 4, pitch) + edge * pitch + left + column]
                    terms += penalty(roughness(here, there, dy, dx, stiffness), splat(soft))
        total += edge_strength(edge, strength, diagonal) * terms
    return total


@kernel
def move_blocks(
    y: int,
    height: int,
    width: int,
    first_row: int,
    first_column: int,
    rows: int,
    columns: int,
    factor: int,
    observed: Pointer,
    table: Pointer,
    channels: int,
    softness: Pointer,
    strength: float,
    diagonal: float,
    stiffness: float,
    near: float,
    far: float,
    distinct: float,
    poor_misfit: float,
    search_steps: int,
    sources: Pointer,
    source_count: int,
    chosen: Pointer,
    patterns: int,
    fit: Pointer,
    before: Pointer,
    surface: Pointer,
    margin: Pointer,
) -> None:
    """Give every second block of every second row its best assignment."""
    block_row = first_row + 2 * y
    pitch, fine_pitch = pitch_of(columns), pitch_of(factor * columns)
    fine, limits = (factor * rows, factor * columns, fine_pitch), (near, far, distinct)
    top, middle, size = factor * block_row, 0.5 * (factor - 1), factor * factor
    candidates, trial, extremes = scratch(CANDIDATES_SIZE), scratch(TRIAL_SIZE), scratch(CANDIDATES_SIZE)
    for block_column in range(first_column, columns, 2):
        left = factor * block_column
        poor = fit[row_start(block_row, FIT_RESIDUALS + channels, pitch) + FIT_MISFIT * pitch + block_column] > poor_misfit
        if not poor and _depth_spread(surface, fine, top, left, factor) < distinct:
            continue
        data = observed, table, channels, row_start(block_row, observed_fields(channels), pitch) + block_column, pitch

        count = 1
        for source in range(source_count):
            dy, dx = sources[2 * source], sources[2 * source + 1]
            if 0 <= top + dy < fine[0] and 0 <= left + dx < fine[1]:
                # Beyond the ring lie blocks that move at the same time, so those are read as they were.
                planes = surface if -1 <= min(dy, dx) and max(dy, dx) <= factor else before
                at = row_start(top + dy, SURFACE_FIELDS, fine_pitch) + left + dx
                slope_x, slope_y = planes[at + SLOPE_X * fine_pitch], planes[at + SLOPE_Y * fine_pitch]
                centre = planes[at] + slope_x * (middle - dx) + slope_y * (middle - dy)
                count = _add_plane(candidates, count, factor, centre, slope_x, slope_y, planes[at + BRIGHTNESS * fine_pitch], limits)
        corner = row_start(top, SURFACE_FIELDS, fine_pitch) + left
        if poor:
            known = candidates[CANDIDATE] if count > 1 else surface[corner]
            hidden = _hidden_depth(data, known, 1 / size, near, far, search_steps)
            count = _add_plane(candidates, count, factor, hidden, 0.0, 0.0, surface[corner + BRIGHTNESS * fine_pitch], limits)

        differs = count > 2
        for row in range(factor):
            for column in range(factor):
                j = row * factor + column
                for field in range(SURFACE_FIELDS):
                    candidates[field * LANES + j] = surface[corner + (row * SURFACE_FIELDS + field) * fine_pitch + column]
                differs |= count > 1 and abs(candidates[j] - candidates[CANDIDATE + j]) > distinct
        if not differs:
            continue
        for row in range(-1, factor + 1):
            for column in range(-1, factor + 1):
                for field in range(BRIGHTNESS):
                    value = surface[corner + (row * SURFACE_FIELDS + field) * fine_pitch + column]
                    store(trial, _trial_at(row, column, factor) + field * LANES, value)

        # `extremes` keeps, per candidate and pixel, the least energy of an assignment that pairs the two.
        for index in range(count):
            store(extremes, index * LANES, HUGE)
        lowest, best_a, best_b, best_pattern = np.float32(HUGE), 0, 0, 0
        for b in range(1, count):
            for a in range(b if factor > 1 else 1):
                for first in range(0, patterns, LANES):
                    for row in range(factor):
                        for column in range(factor):
                            j = row * factor + column
                            takes_b = load(chosen, j * patterns + first) > 0
                            for field in range(SURFACE_FIELDS):
                                at = field * LANES + j
                                value = where(takes_b, candidates[b * CANDIDATE + at], candidates[a * CANDIDATE + at])
                                store(trial, _trial_at(row, column, factor) + field * LANES, value)
                    energy = _data_energy(data, candidates, a, b, factor, trial, chosen, first, patterns)
                    energy += _prior_energy((softness, strength, diagonal, stiffness), fine_pitch, top, left, factor, trial)
                    smallest = least(energy)
                    if smallest < lowest:
                        lowest, best_a, best_b, best_pattern = smallest, a, b, first + lane_of(energy, smallest)
                    for j in range(size):
                        takes_b = load(chosen, j * patterns + first) > 0
                        extremes[a * LANES + j] = min(extremes[a * LANES + j], least(where(takes_b, HUGE, energy)))
                        extremes[b * LANES + j] = min(extremes[b * LANES + j], least(where(takes_b, energy, HUGE)))

        for row in range(factor):
            for column in range(factor):
                j = row * factor + column
                winner = (best_b if chosen[j * patterns + best_pattern] > 0 else best_a) * CANDIDATE + j
                for field in range(SURFACE_FIELDS):
                    surface[corner + (row * SURFACE_FIELDS + field) * fine_pitch + column] = candidates[winner + field * LANES]
                rival = np.float32(HUGE)
                for index in range(count):
                    if abs(candidates[index * CANDIDATE + j] - candidates[winner]) > distinct:
                        rival = min(rival, extremes[index * LANES + j])
                margin[row_start(top + row, 1, fine_pitch) + left + column] = rival - lowest
