"""Kernels of the data term. `data_term.py` describes the arrays."""

from tofrecon._compute.lanes import (
    Lanes,
    Pointer,
    clip,
    columns,
    exp,
    gather,
    gather_pair,
    kernel,
    lane_numbers,
    load,
    log,
    maximum,
    minimum,
    row_start,
    splat,
    store,
    truncate,
    where,
)
from tofrecon._compute.layout import pitch_of
from tofrecon.reconstruction.kernels._layout import (
    AMPLITUDE,
    BRIGHTNESS,
    BRIGHTNESS_CURVATURE,
    BRIGHTNESS_PULL,
    CHANNEL_FIELDS,
    CHANNELS,
    DEPTH,
    DEPTH_CURVATURE,
    DEPTH_PULL,
    FIT_AMPLITUDE,
    FIT_ENERGY,
    FIT_MISFIT,
    FIT_MODELS,
    FIT_STIFFNESS,
    FIT_WEIGHT,
    MODEL_FIELDS,
    OFFSET,
    PRIOR_WEIGHT,
    ROBUST_SCALE,
    SURFACE_FIELDS,
    TABLE_SIZE,
    TABLE_STRIDE,
    VALUE,
    WEIGHT,
)

# This keeps divisors above 0.
TINY = 1e-20


def observed_fields(channels: int) -> int:
    return CHANNELS + CHANNEL_FIELDS * channels


def channel_at(pixel: int, channel: int, field: int, pitch: int) -> int:
    return pixel + (CHANNELS + CHANNEL_FIELDS * channel + field) * pitch


def lookup(table: Pointer, channel: int, depth: Lanes, offset: Lanes) -> tuple[Lanes, Lanes]:
    """One channel of ρ(depth), and of ρ′."""
    start = channel * TABLE_STRIDE
    rate = table[start]
    turns = maximum(rate * depth + offset, 0)
    position = clip((turns - truncate(turns)) * TABLE_SIZE, 0, TABLE_SIZE)
    left, right = gather_pair(table, start + 1, position)
    rise = right - left
    return left + (position - truncate(position)) * rise, rise * rate * TABLE_SIZE


def best_amplitude(
    squares: Lanes, overlap: Lanes, norm: Lanes, prior: Lanes, prior_weight: Lanes
) -> tuple[Lanes, Lanes]:
    """The change δ ≥ −prior that minimizes ‖r − δ m‖² + prior_weight δ², and that minimum.

    The arguments are ‖r‖², ⟨r, m⟩ and ‖m‖², for the model m and its residual r at the prior amplitude.
    """
    stiffness = norm + prior_weight + TINY
    change = maximum(overlap / stiffness, -prior)
    return change, maximum(squares - change * (2 * overlap - change * stiffness), 0)


def robust(misfit: Lanes, scale: Lanes) -> Lanes:
    return scale * log(1 + misfit / scale)


def _misfit_at(
    observed: Pointer, pixel: int, pitch: int, table: Pointer, channels: int, uniform: int, depth: Lanes
) -> Lanes:
    """The misfit of sensor pixels that each see one surface at `depth`."""
    prior = load(observed, pixel + AMPLITUDE * pitch)
    squares, overlap, norm = splat(0), splat(0), splat(0)
    for channel in range(channels):
        offset = channel_at(pixel, channel, OFFSET, pitch)
        # With one offset for all lanes, the compiler reduces the gather to a single load.
        if uniform:
            model = lookup(table, channel, depth, splat(observed[offset]))[0]
        else:
            model = lookup(table, channel, depth, load(observed, offset))[0]
        model *= load(observed, channel_at(pixel, channel, WEIGHT, pitch))
        residual = load(observed, channel_at(pixel, channel, VALUE, pitch)) - prior * model
        squares, overlap, norm = (
            squares + residual * residual,
            overlap + residual * model,
            norm + model * model,
        )
    return best_amplitude(squares, overlap, norm, prior, load(observed, pixel + PRIOR_WEIGHT * pitch))[1]


@kernel
def fit_cost(
    y: int,
    height: int,
    width: int,
    observed: Pointer,
    table: Pointer,
    channels: int,
    uniform: int,
    near: float,
    spacing: float,
    count: int,
    cost: Pointer,
) -> None:
    """The convexified parabola through each pixel's misfit at the ends and the middle of each interval."""
    pitch = pitch_of(width)
    for x in columns(width):
        pixel = row_start(y, observed_fields(channels), pitch) + x
        left = _misfit_at(observed, pixel, pitch, table, channels, uniform, splat(near))
        for i in range(count):
            middle = _misfit_at(
                observed, pixel, pitch, table, channels, uniform, near + (splat(i) + 0.5) * spacing
            )
            right = _misfit_at(
                observed, pixel, pitch, table, channels, uniform, near + splat(i + 1) * spacing
            )
            curvature = maximum(2 * (left + right) - 4 * middle, 0)
            at = row_start(y, 3 * count, pitch) + 3 * i * pitch + x
            store(cost, at, curvature)
            store(cost, at + pitch, right - left)
            store(cost, at + 2 * pitch, 0.5 * (left + right) - 0.25 * curvature)
            left = right


@kernel
def decode(
    y: int,
    height: int,
    width: int,
    observed: Pointer,
    table: Pointer,
    channels: int,
    uniform: int,
    near: float,
    spacing: float,
    count: int,
    depth: Pointer,
) -> None:
    """Each pixel's depth of least misfit: the lowest vertex of the parabolas through a grid."""
    pitch = pitch_of(width)
    for x in columns(width):
        pixel = row_start(y, observed_fields(channels), pitch) + x
        left = _misfit_at(observed, pixel, pitch, table, channels, uniform, splat(near))
        middle = _misfit_at(observed, pixel, pitch, table, channels, uniform, splat(near + spacing))
        least, position = left, splat(0)
        for i in range(1, count):
            right = _misfit_at(
                observed, pixel, pitch, table, channels, uniform, near + splat(i + 1) * spacing
            )
            bend, slope = left + right - 2 * middle, 0.5 * (right - left)
            shift = clip(-slope / maximum(bend, TINY), -1, 1)
            value = middle + shift * (slope + 0.5 * bend * shift)
            # A farther wrap must win by more than the parabola's own error.
            better = value + where(position < i - 2, 0.01 * abs(bend), 0) < least
            least, position = where(better, value, least), where(better, i + shift, position)
            left, middle = middle, right
        store(depth, row_start(y, 1, pitch) + x, near + spacing * position)


@kernel
def measure(
    y: int,
    height: int,
    width: int,
    observed: Pointer,
    table: Pointer,
    channels: int,
    depth: Pointer,
    out: Pointer,
) -> None:
    """The weighted ρ(depth), with `observed` at the depth's resolution."""
    pitch = pitch_of(width)
    for channel in range(channels):
        for x in columns(width):
            pixel = row_start(y, observed_fields(channels), pitch) + x
            offset = load(observed, channel_at(pixel, channel, OFFSET, pitch))
            model = lookup(table, channel, load(depth, row_start(y, 1, pitch) + x), offset)[0]
            weight = load(observed, channel_at(pixel, channel, WEIGHT, pitch))
            store(out, row_start(y, channels, pitch) + channel * pitch + x, weight * model)


def _resampled(planes: Pointer, start: int, block: tuple[int, int, Lanes]) -> Lanes:
    """Values at the other resolution for the pixels from column x, given x, the factor and their columns."""
    x, factor, places = block
    return load(planes, start + x) if factor == 1 else gather(planes, start, places)


@kernel
def fit_blocks(
    y: int,
    height: int,
    width: int,
    factor: int,
    observed: Pointer,
    table: Pointer,
    channels: int,
    surface: Pointer,
    fit: Pointer,
) -> None:
    """Per sensor pixel: the best amplitude for a fine surface, the data energy, and what linearizes it."""
    pitch, fine_pitch = pitch_of(width), pitch_of(factor * width)
    share = 1 / splat(factor * factor)
    for x in columns(width):
        pixel = row_start(y, observed_fields(channels), pitch) + x
        out = row_start(y, FIT_MODELS + channels, pitch) + x
        block = x, factor, minimum(lane_numbers() + x, width - 1) * factor
        for channel in range(channels):
            store(fit, out + (FIT_MODELS + channel) * pitch, 0)
        for row in range(factor * y, factor * (y + 1)):
            for column in range(factor):
                at = row_start(row, SURFACE_FIELDS, fine_pitch) + column
                depth = _resampled(surface, at + DEPTH * fine_pitch, block)
                brightness = exp(_resampled(surface, at + BRIGHTNESS * fine_pitch, block)) * share
                for channel in range(channels):
                    offset = load(observed, channel_at(pixel, channel, OFFSET, pitch))
                    total = out + (FIT_MODELS + channel) * pitch
                    store(
                        fit, total, load(fit, total) + brightness * lookup(table, channel, depth, offset)[0]
                    )

        prior = load(observed, pixel + AMPLITUDE * pitch)
        squares, overlap, norm = splat(0), splat(0), splat(0)
        for channel in range(channels):
            total = out + (FIT_MODELS + channel) * pitch
            model = load(fit, total) * load(observed, channel_at(pixel, channel, WEIGHT, pitch))
            residual = load(observed, channel_at(pixel, channel, VALUE, pitch)) - prior * model
            squares, overlap, norm = (
                squares + residual * residual,
                overlap + residual * model,
                norm + model * model,
            )
            store(fit, total, model)
        prior_weight = load(observed, pixel + PRIOR_WEIGHT * pitch)
        change, misfit = best_amplitude(squares, overlap, norm, prior, prior_weight)
        amplitude, scale = prior + change, load(observed, pixel + ROBUST_SCALE * pitch)
        store(fit, out + FIT_ENERGY * pitch, robust(misfit, scale))
        store(fit, out + FIT_MISFIT * pitch, misfit)
        store(fit, out + FIT_AMPLITUDE * pitch, amplitude)
        store(fit, out + FIT_WEIGHT * pitch, 2 * share / (1 + misfit / scale))
        store(fit, out + FIT_STIFFNESS * pitch, norm + prior_weight + TINY)


@kernel
def fit_pixels(
    y: int,
    height: int,
    width: int,
    observed: Pointer,
    table: Pointer,
    channels: int,
    surface: Pointer,
    fit: Pointer,
    model: Pointer,
) -> None:
    """`fit_blocks` and `linearize` without upsampling, which then share their lookups."""
    pitch = pitch_of(width)
    for x in columns(width):
        pixel = row_start(y, observed_fields(channels), pitch) + x
        at, out = row_start(y, SURFACE_FIELDS, pitch) + x, row_start(y, FIT_MODELS + channels, pitch) + x
        depth, brightness = load(surface, at + DEPTH * pitch), exp(load(surface, at + BRIGHTNESS * pitch))
        prior = load(observed, pixel + AMPLITUDE * pitch)
        squares, overlap, norm = splat(0), splat(0), splat(0)
        pull, lean, steepness = splat(0), splat(0), splat(0)
        for channel in range(channels):
            value, slope = lookup(
                table, channel, depth, load(observed, channel_at(pixel, channel, OFFSET, pitch))
            )
            weight = brightness * load(observed, channel_at(pixel, channel, WEIGHT, pitch))
            value, slope = weight * value, weight * slope
            residual = load(observed, channel_at(pixel, channel, VALUE, pitch)) - prior * value
            squares, overlap = squares + residual * residual, overlap + residual * value
            norm, steepness = norm + value * value, steepness + slope * slope
            pull, lean = pull + slope * residual, lean + slope * value
            store(fit, out + (FIT_MODELS + channel) * pitch, value)
        prior_weight = load(observed, pixel + PRIOR_WEIGHT * pitch)
        change, misfit = best_amplitude(squares, overlap, norm, prior, prior_weight)
        gain, scale = prior + change, load(observed, pixel + ROBUST_SCALE * pitch)
        weight, stiffness = 2 / (1 + misfit / scale), norm + prior_weight + TINY
        store(fit, out + FIT_ENERGY * pitch, robust(misfit, scale))
        store(fit, out + FIT_MISFIT * pitch, misfit)
        store(fit, out + FIT_AMPLITUDE * pitch, gain)
        store(fit, out + FIT_WEIGHT * pitch, weight)
        store(fit, out + FIT_STIFFNESS * pitch, stiffness)
        share, out = gain * weight, row_start(y, MODEL_FIELDS, pitch) + x
        store(model, out + DEPTH_CURVATURE * pitch, share * gain * steepness)
        store(model, out + DEPTH_PULL * pitch, share * (pull - change * lean))
        store(model, out + BRIGHTNESS_CURVATURE * pitch, share * gain * norm * (prior_weight / stiffness))
        store(model, out + BRIGHTNESS_PULL * pitch, share * (overlap - change * norm))


@kernel
def linearize(
    y: int,
    height: int,
    width: int,
    factor: int,
    observed: Pointer,
    table: Pointer,
    channels: int,
    surface: Pointer,
    fit: Pointer,
    model: Pointer,
) -> None:
    """Per fine pixel: the separable majorizer of the data term, with ρ linearized."""
    pitch, sensor_pitch = pitch_of(width), pitch_of(width // factor)
    pixels = row_start(y // factor, observed_fields(channels), sensor_pitch)
    fits = row_start(y // factor, FIT_MODELS + channels, sensor_pitch)
    for x in columns(width):
        block = x, factor, (minimum(lane_numbers() + x, width - 1) + 0.5) / factor
        at = row_start(y, SURFACE_FIELDS, pitch) + x
        depth, gain = (
            load(surface, at + DEPTH * pitch),
            _resampled(fit, fits + FIT_AMPLITUDE * sensor_pitch, block),
        )
        depth_pull, steepness, pull, norm, overlap = splat(0), splat(0), splat(0), splat(0), splat(0)
        for channel in range(channels):
            offset = _resampled(observed, channel_at(pixels, channel, OFFSET, sensor_pitch), block)
            weight = _resampled(observed, channel_at(pixels, channel, WEIGHT, sensor_pitch), block)
            mean = _resampled(fit, fits + (FIT_MODELS + channel) * sensor_pitch, block)
            residual = (
                _resampled(observed, channel_at(pixels, channel, VALUE, sensor_pitch), block) - gain * mean
            )
            value, slope = lookup(table, channel, depth, offset)
            value, slope = weight * value, weight * slope
            depth_pull, steepness = depth_pull + slope * residual, steepness + slope * slope
            pull, norm, overlap = pull + value * residual, norm + value * value, overlap + value * mean
        amplitude = gain * exp(load(surface, at + BRIGHTNESS * pitch))
        share = amplitude * _resampled(fit, fits + FIT_WEIGHT * sensor_pitch, block)
        # The block's gain absorbs part of any change of brightness.
        unabsorbed = maximum(
            norm - overlap * overlap / _resampled(fit, fits + FIT_STIFFNESS * sensor_pitch, block), 0
        )
        out = row_start(y, MODEL_FIELDS, pitch) + x
        store(model, out + DEPTH_CURVATURE * pitch, share * amplitude * steepness)
        store(model, out + DEPTH_PULL * pitch, share * depth_pull)
        store(model, out + BRIGHTNESS_CURVATURE * pitch, share * amplitude * unabsorbed)
        store(model, out + BRIGHTNESS_PULL * pitch, share * pull)
