"""The kernel of the block moves. See `moves.py`.

What depends on one pixel's choice alone is computed with a candidate in each lane. Then each pair of
candidates is tried with a pattern in each lane. Candidate 0 is the present state.
"""

import numpy as np

from tofrecon._compute.lanes import (
    Lanes,
    Pointer,
    any_lane,
    clip,
    exp,
    lane,
    lane_count,
    lane_numbers,
    lane_of,
    least,
    load,
    log,
    minimum,
    points,
    row_start,
    splat,
    sqrt,
    store,
    where,
    wide_kernel,
)
from tofrecon._compute.layout import pitch_of
from tofrecon.reconstruction.kernels._data import (
    best_amplitude,
    channel_at,
    lookup,
    observed_fields,
    robust,
)
from tofrecon.reconstruction.kernels._layout import (
    AMPLITUDE,
    BRIGHTNESS,
    FIT_MISFIT,
    FIT_MODELS,
    LIGHT_CURVATURE,
    LIGHT_PULLS,
    MAX_CANDIDATES,
    OFFSET,
    PRIOR_WEIGHT,
    ROBUST_SCALE,
    SLOPE_X,
    SLOPE_Y,
    SURFACE_FIELDS,
    VALUE,
    WEIGHT,
)
from tofrecon.reconstruction.kernels._prior import Point, edge_offset, edge_weight, load_point, roughness

# One sensor pixel's data: observed, table, channels, its index, the pitch.
Pixel = tuple[Pointer, Pointer, int, int, int]
# A block in the fine image: its top row, its left column, its side, the pitch.
Block = tuple[int, int, int, int]
# sharpness, strength, stiffness, shading
SurfacePrior = tuple[Pointer, float, float, float]
# Under a blurred K: `light_model`, and the shares of its curvature for a block's total and for each pixel.
Blur = tuple[Pointer, float, float]

# For each of a block's pixels, `options` holds these vectors over the candidates: the surface's fields,
# the energy of its edges out of the block, the least energy seen with that choice, and the model's channels.
OUTER_ENERGY, LEAST_ENERGY, MODELS = SURFACE_FIELDS, SURFACE_FIELDS + 1, SURFACE_FIELDS + 2
# This stands in for an infinite energy.
HUGE = 1e30


def _option(j: int, field: int, channels: int) -> int:
    return (j * (MODELS + channels) + field) * lane_count()


def _fine_at(block: Block, row: int, column: int, fields: int) -> int:
    top, left, _, pitch = block
    return row_start(top + row, fields, pitch) + left + column


def _unevenness(surface: Pointer, block: Block, height: int, width: int) -> float:
    """The range of depths in a block and the ring around it, after taking off the block's slope."""
    top, left, factor, pitch = block
    corner, column = _fine_at(block, 0, 0, SURFACE_FIELDS), lane_numbers() - 1
    slope_x, slope_y = surface[corner + SLOPE_X * pitch], surface[corner + SLOPE_Y * pitch]
    low, high = splat(HUGE), splat(HUGE)
    for row in range(max(-1, -top), min(factor + 1, height - top)):
        depth = (
            load(surface, _fine_at(block, row, -1, SURFACE_FIELDS)) - slope_x * column - slope_y * splat(row)
        )
        low, high = minimum(depth, low), minimum(-depth, high)
    inside = (column >= -left) & (column < min(factor + 1, width - left))
    return -least(where(inside, high, HUGE)) - least(where(inside, low, HUGE))


def _with_plane(planes: Point, count: int, new: Point, distinct: float) -> tuple[Point, int]:
    """Append a plane, given by its value at the block's centre, unless one at about that depth is there."""
    if count == MAX_CANDIDATES or any_lane(abs(planes[0] - new[0]) < distinct):
        return planes, count
    slot = lane_numbers() == count
    depth, slope_x = where(slot, new[0], planes[0]), where(slot, new[1], planes[1])
    return (depth, slope_x, where(slot, new[2], planes[2]), where(slot, new[3], planes[3])), count + 1


def _hidden_depth(
    data: Pixel, known: float, brightness: float, least_share: Lanes, near: float, far: float, steps: int
) -> float:
    """The depth that explains a sensor pixel best when mixed, in any share, with the depth `known`."""
    observed, table, channels, pixel, pitch = data
    prior, prior_weight = (
        splat(observed[pixel + AMPLITUDE * pitch]),
        splat(observed[pixel + PRIOR_WEIGHT * pitch]),
    )
    amplitude, lowest, best = exp(splat(brightness)), splat(HUGE), splat(near)
    for first in range(0, steps, lane_count()):
        depth = minimum(near + (far - near) / splat(steps - 1) * (lane_numbers() + first), far)
        # With m the known surface's model, d the other's minus m, and r the residual of m.
        rr, rm, rd, mm, md, dd = splat(0), splat(0), splat(0), splat(0), splat(0), splat(0)
        for channel in range(channels):
            offset = splat(observed[channel_at(pixel, channel, OFFSET, pitch)])
            weight = amplitude * observed[channel_at(pixel, channel, WEIGHT, pitch)]
            m = weight * lookup(table, channel, splat(known), offset)[0]
            d = weight * lookup(table, channel, depth, offset)[0] - m
            r = observed[channel_at(pixel, channel, VALUE, pitch)] - prior * m
            rr, rm, rd, mm, md, dd = rr + r * r, rm + r * m, rd + r * d, mm + m * m, md + m * d, dd + d * d
        share = clip(rd / (prior * dd + 1e-20), least_share, 1)
        squares = rr - prior * share * (2 * rd - prior * share * dd)
        overlap = rm + share * (rd - prior * (md + share * dd))
        misfit = best_amplitude(squares, overlap, mm + share * (2 * md + share * dd), prior, prior_weight)[1]
        best, lowest = where(misfit < lowest, depth, best), minimum(misfit, lowest)
    return lane(best, lane_of(lowest, least(lowest)))


def _splat_point(surface: Pointer, at: int, pitch: int) -> Point:
    return (
        splat(surface[at]),
        splat(surface[at + pitch]),
        splat(surface[at + 2 * pitch]),
        splat(surface[at + 3 * pitch]),
    )


def _edge_energy(
    prior: SurfacePrior, block: Block, row: int, column: int, edge: int, here: Point, there: Point
) -> Lanes:
    """The prior's energy on one edge that the block's pixel (row, column) owns."""
    sharpness, strength, stiffness, shading = prior
    dy, dx = edge_offset(edge)
    sharp, other = (
        sharpness[_fine_at(block, row, column, 1)],
        sharpness[_fine_at(block, row + dy, column + dx, 1)],
    )
    rough, contrast = roughness(here, there, dy, dx, stiffness, shading)
    return edge_weight(splat(sharp), splat(other), edge, strength) * log(1 + sharp * rough + contrast)


def _prepare_changes(options: Pointer, data: Pixel, blur: Blur, block: Block, row: int, column: int) -> None:
    """Under a blurred K: add what a pixel's change of light costs alone, and keep it as the model."""
    table, channels, (light_model, joint, alone) = data[1], data[2], blur
    j, at = row * block[2] + column, _fine_at(block, row, column, LIGHT_PULLS + channels)
    own, curvature = (
        load_point(options, _option(j, 0, channels), lane_count()),
        light_model[at + LIGHT_CURVATURE * block[3]],
    )
    amplitude, energy = exp(own[BRIGHTNESS]), load(options, _option(j, OUTER_ENERGY, channels))
    for channel in range(channels):
        light = amplitude * lookup(table, channel, own[0], splat(0))[0]
        change = light - lane(light, 0)
        energy += change * (change * alone * curvature - light_model[at + (LIGHT_PULLS + channel) * block[3]])
        store(options, _option(j, MODELS + channel, channels), change * sqrt(splat(joint * curvature)))
    store(options, _option(j, OUTER_ENERGY, channels), energy)


def _prepare_options(
    options: Pointer, data: Pixel, prior: SurfacePrior, block: Block, blur: Blur, surface: Pointer
) -> None:
    """From the candidates' fields, fill in the other vectors."""
    observed, table, channels, pixel, pitch = data
    factor, fine_pitch = block[2], block[3]
    for row in range(factor):
        for column in range(factor):
            j = row * factor + column
            own, outer = load_point(options, _option(j, 0, channels), lane_count()), splat(0)
            for edge in range(4):
                dy, dx = edge_offset(edge)
                if not (row + dy < factor and 0 <= column + dx < factor):
                    there = _splat_point(
                        surface, _fine_at(block, row + dy, column + dx, SURFACE_FIELDS), fine_pitch
                    )
                    outer += _edge_energy(prior, block, row, column, edge, own, there)
                if not (row - dy >= 0 and 0 <= column - dx < factor):
                    there = _splat_point(
                        surface, _fine_at(block, row - dy, column - dx, SURFACE_FIELDS), fine_pitch
                    )
                    outer += _edge_energy(prior, block, row - dy, column - dx, edge, there, own)
            store(options, _option(j, OUTER_ENERGY, channels), outer)
            store(options, _option(j, LEAST_ENERGY, channels), HUGE)
            if blur[1] > np.float32(0):
                _prepare_changes(options, data, blur, block, row, column)
                continue
            amplitude = exp(own[BRIGHTNESS]) / (factor * factor)
            for channel in range(channels):
                model = lookup(
                    table, channel, own[0], splat(observed[channel_at(pixel, channel, OFFSET, pitch)])
                )[0]
                weight = observed[channel_at(pixel, channel, WEIGHT, pitch)]
                store(options, _option(j, MODELS + channel, channels), amplitude * weight * model)


def _try_patterns(
    options: Pointer,
    data: Pixel,
    prior: SurfacePrior,
    block: Block,
    blurred: bool,
    a: int,
    b: int,
    chosen: Pointer,
    patterns: int,
    first: int,
    trial: Pointer,
) -> Lanes:
    """The block's energy for a lane's worth of ways to share its pixels between the candidates a and b."""
    observed, _, channels, pixel, pitch = data
    factor, size = block[2], block[2] * block[2]
    energy = splat(0)
    for j in range(size):
        takes_b, at = load(chosen, first + j * patterns) > 0, _option(j, 0, channels)
        for field in range(SURFACE_FIELDS):
            value = where(
                takes_b, options[at + field * lane_count() + b], options[at + field * lane_count() + a]
            )
            store(trial, (j * SURFACE_FIELDS + field) * lane_count(), value)
        energy += where(
            takes_b,
            options[at + OUTER_ENERGY * lane_count() + b],
            options[at + OUTER_ENERGY * lane_count() + a],
        )
    for edge in range(4):
        dy, dx = edge_offset(edge)
        for row in range(factor - dy):
            for column in range(max(0, -dx), factor - max(0, dx)):
                here = load_point(
                    trial, (row * factor + column) * SURFACE_FIELDS * lane_count(), lane_count()
                )
                there = load_point(
                    trial, ((row + dy) * factor + column + dx) * SURFACE_FIELDS * lane_count(), lane_count()
                )
                energy += _edge_energy(prior, block, row, column, edge, here, there)

    gain, squares, overlap, norm = splat(observed[pixel + AMPLITUDE * pitch]), splat(0), splat(0), splat(0)
    for channel in range(channels):
        model = splat(0)
        for j in range(size):
            at = _option(j, MODELS + channel, channels)
            model += where(load(chosen, first + j * patterns) > 0, options[at + b], options[at + a])
        residual = observed[channel_at(pixel, channel, VALUE, pitch)] - gain * model
        squares, overlap, norm = (
            squares + residual * residual,
            overlap + residual * model,
            norm + model * model,
        )
    if blurred:
        energy += norm
    else:
        prior_weight = splat(observed[pixel + PRIOR_WEIGHT * pitch])
        misfit = best_amplitude(squares, overlap, norm, gain, prior_weight)[1]
        energy += robust(misfit, splat(observed[pixel + ROBUST_SCALE * pitch]))

    for j in range(size):
        takes_b, at = load(chosen, first + j * patterns) > 0, _option(j, LEAST_ENERGY, channels)
        options[at + a] = min(options[at + a], least(where(takes_b, HUGE, energy)))
        options[at + b] = min(options[at + b], least(where(takes_b, energy, HUGE)))
    return energy


@wide_kernel(lanes_on_gpu=MAX_CANDIDATES + 1)
def move_blocks(
    y: int,
    height: int,
    width: int,
    first_row: int,
    first_column: int,
    shift: int,
    rows: int,
    columns: int,
    factor: int,
    observed: Pointer,
    table: Pointer,
    channels: int,
    sharpness: Pointer,
    strength: float,
    stiffness: float,
    shading: float,
    near: float,
    far: float,
    distinctness: float,
    poor_share: float,
    search_steps: int,
    sources: Pointer,
    source_count: int,
    chosen: Pointer,
    patterns: int,
    joint: float,
    alone: float,
    fit: Pointer,
    before: Pointer,
    surface: Pointer,
    margin: Pointer,
    options: Pointer,
    trial: Pointer,
) -> None:
    """Give every second block of every second row its best assignment.

    Under a blurred K, `joint` is positive and `fit` holds the planes `light_model`.
    """
    block_row, size, middle = first_row + 2 * y, factor * factor, np.float32(0.5) * np.float32(factor - 1)
    pitch, fine_pitch = pitch_of(columns), pitch_of(factor * columns)
    prior, blurred = (sharpness, strength, stiffness, shading), bool(joint > np.float32(0))
    for point_index in points(width):
        block_column = first_column + 2 * point_index
        top, left = factor * block_row + shift, factor * block_column + shift
        block = top, left, factor, fine_pitch
        pixel = row_start(block_row, observed_fields(channels), pitch) + block_column
        misfit_at = row_start(block_row, FIT_MODELS + channels, pitch) + FIT_MISFIT * pitch + block_column
        poor = not blurred and fit[misfit_at] > poor_share * observed[pixel + ROBUST_SCALE * pitch]
        distinct = distinctness / sharpness[_fine_at(block, 0, 0, 1)]
        if not poor and _unevenness(surface, block, factor * rows, factor * columns) < distinct:
            continue

        data = observed, table, channels, pixel, pitch
        planes, count = (splat(HUGE), splat(0), splat(0), splat(0)), 1
        for source in range(source_count):
            dy, dx = sources[2 * source], sources[2 * source + 1]
            if 0 <= top + dy < factor * rows and 0 <= left + dx < factor * columns:
                # Beyond the ring lie blocks that move at the same time, so those are read as they were.
                image = surface if min(dy, dx) >= -1 and max(dy, dx) <= factor else before
                at = _fine_at(block, dy, dx, SURFACE_FIELDS)
                slope_x, slope_y = image[at + SLOPE_X * fine_pitch], image[at + SLOPE_Y * fine_pitch]
                centre = image[at] + slope_x * (middle - np.float32(dx)) + slope_y * (middle - np.float32(dy))
                plane = centre, slope_x, slope_y, image[at + BRIGHTNESS * fine_pitch]
                planes, count = _with_plane(planes, count, plane, distinct)
        if poor:
            corner = _fine_at(block, 0, 0, SURFACE_FIELDS)
            known, brightness = (
                lane(planes[0], 1) if count > 1 else surface[corner],
                surface[corner + BRIGHTNESS * fine_pitch],
            )
            hidden = _hidden_depth(data, known, brightness, 1 / splat(size), near, far, search_steps)
            planes, count = _with_plane(
                planes, count, (hidden, np.float32(0), np.float32(0), brightness), distinct
            )

        differs, present = False, lane_numbers() == 0
        for row in range(factor):
            for column in range(factor):
                now = _splat_point(surface, _fine_at(block, row, column, SURFACE_FIELDS), fine_pitch)
                depth = clip(
                    planes[0] + planes[1] * (splat(column) - middle) + planes[2] * (splat(row) - middle),
                    near,
                    far,
                )
                point = depth, planes[1], planes[2], planes[3]
                for field in range(SURFACE_FIELDS):
                    store(
                        options,
                        _option(row * factor + column, field, channels),
                        where(present, now[field], point[field]),
                    )
                differs |= any_lane((planes[0] < HUGE) & (abs(depth - now[0]) > distinct))
        if not differs:
            continue

        _prepare_options(options, data, prior, block, (fit, joint, alone), surface)
        lowest, best_a, best_b, best_pattern = np.float32(HUGE), 0, 0, 0
        for b in range(1, count):
            for a in range(b if factor > 1 else 1):
                for first in range(0, patterns, lane_count()):
                    energy = _try_patterns(
                        options, data, prior, block, blurred, a, b, chosen, patterns, first, trial
                    )
                    if least(energy) < lowest:
                        lowest, best_a, best_b = least(energy), a, b
                        best_pattern = first + lane_of(energy, lowest)

        for row in range(factor):
            for column in range(factor):
                j = row * factor + column
                at, winner = (
                    _option(j, 0, channels),
                    best_b if chosen[best_pattern + j * patterns] > np.float32(0) else best_a,
                )
                for field in range(SURFACE_FIELDS):
                    surface[_fine_at(block, row, column, SURFACE_FIELDS) + field * fine_pitch] = options[
                        at + field * lane_count() + winner
                    ]
                apart = abs(load(options, at) - options[at + winner]) > distinct
                rival = least(where(apart, load(options, at + LEAST_ENERGY * lane_count()), HUGE))
                margin[_fine_at(block, row, column, 1)] = rival - lowest
