"""Kernels of the data term under a blurred K. `blurred_term.py` describes the arrays."""

from tofrecon._compute.lanes import (
    Pointer,
    columns,
    exp,
    gather_pair,
    kernel,
    load,
    row_start,
    splat,
    store,
)
from tofrecon._compute.layout import pitch_of
from tofrecon.reconstruction.kernels._data import (
    TINY,
    best_amplitude,
    channel_at,
    lookup,
    observed_fields,
    robust,
)
from tofrecon.reconstruction.kernels._layout import (
    AMPLITUDE,
    BRIGHTNESS,
    BRIGHTNESS_CURVATURE,
    BRIGHTNESS_PULL,
    DEPTH,
    DEPTH_CURVATURE,
    DEPTH_PULL,
    FIT_AMPLITUDE,
    FIT_ENERGY,
    FIT_MISFIT,
    FIT_WEIGHT,
    LIGHT_CURVATURE,
    LIGHT_PULLS,
    MODEL_FIELDS,
    PRIOR_WEIGHT,
    ROBUST_SCALE,
    SURFACE_FIELDS,
    VALUE,
    WEIGHT,
)


@kernel
def emit(
    y: int, height: int, width: int, table: Pointer, channels: int, surface: Pointer, light: Pointer
) -> None:
    """Per fine pixel: e^b ρ(u)."""
    pitch = pitch_of(width)
    for x in columns(width):
        at = row_start(y, SURFACE_FIELDS, pitch) + x
        depth, amplitude = load(surface, at + DEPTH * pitch), exp(load(surface, at + BRIGHTNESS * pitch))
        for channel in range(channels):
            value = lookup(table, channel, depth, splat(0))[0]
            store(light, row_start(y, channels, pitch) + channel * pitch + x, amplitude * value)


@kernel
def filter_down(
    y: int, height: int, width: int, count: int, band: Pointer, taps: int, source: Pointer, out: Pointer
) -> None:
    """A banded matrix times each of `count` images. `band` holds each row's first index, then its taps."""
    pitch, band_pitch = pitch_of(width), pitch_of(height)
    first, row = row_start(int(band[y]), count, pitch), count * pitch
    for plane in range(count):
        for x in columns(width):
            total, at = splat(0), plane * pitch + x
            for tap in range(taps):
                total += band[(1 + tap) * band_pitch + y] * load(source, first + tap * row + at)
            store(out, row_start(y, count, pitch) + at, total)


@kernel
def filter_across(
    y: int,
    height: int,
    width: int,
    count: int,
    band: Pointer,
    taps: int,
    source_width: int,
    source: Pointer,
    out: Pointer,
) -> None:
    """Multiply each row of `count` images by a banded matrix with an even number of taps."""
    pitch, source_pitch = pitch_of(width), pitch_of(source_width)
    for plane in range(count):
        start = row_start(y, count, source_pitch) + plane * source_pitch
        for x in columns(width):
            first, total = load(band, x), splat(0)
            for tap in range(0, taps, 2):
                left, right = gather_pair(source, start + tap, first)
                total += left * load(band, (1 + tap) * pitch + x) + right * load(band, (2 + tap) * pitch + x)
            store(out, row_start(y, count, pitch) + plane * pitch + x, total)


@kernel
def fit_light(
    y: int,
    height: int,
    width: int,
    observed: Pointer,
    channels: int,
    light: Pointer,
    fit: Pointer,
    light_model: Pointer,
) -> None:
    """Per sensor pixel: the best gain for the light that reaches it, the data energy, and its tangent."""
    pitch = pitch_of(width)
    for x in columns(width):
        pixel = row_start(y, observed_fields(channels), pitch) + x
        arriving = row_start(y, channels, pitch) + x
        prior = load(observed, pixel + AMPLITUDE * pitch)
        squares, overlap, norm = splat(0), splat(0), splat(0)
        for channel in range(channels):
            weight = load(observed, channel_at(pixel, channel, WEIGHT, pitch))
            model = weight * load(light, arriving + channel * pitch)
            residual = load(observed, channel_at(pixel, channel, VALUE, pitch)) - prior * model
            squares, overlap, norm = (
                squares + residual * residual,
                overlap + residual * model,
                norm + model * model,
            )
        prior_weight = load(observed, pixel + PRIOR_WEIGHT * pitch)
        change, misfit = best_amplitude(squares, overlap, norm, prior, prior_weight)
        gain, scale = prior + change, load(observed, pixel + ROBUST_SCALE * pitch)
        out = row_start(y, FIT_WEIGHT, pitch) + x
        store(fit, out + FIT_ENERGY * pitch, robust(misfit, scale))
        store(fit, out + FIT_MISFIT * pitch, misfit)
        store(fit, out + FIT_AMPLITUDE * pitch, gain)

        # The padding has no scale, and must stay finite for `filter_across`.
        trust, stiffness = 2 * scale / (scale + misfit + TINY), splat(0)
        out = row_start(y, LIGHT_PULLS + channels, pitch) + x
        for channel in range(channels):
            weight = gain * load(observed, channel_at(pixel, channel, WEIGHT, pitch))
            value = load(observed, channel_at(pixel, channel, VALUE, pitch))
            residual = value - weight * load(light, arriving + channel * pitch)
            store(light_model, out + (LIGHT_PULLS + channel) * pitch, trust * weight * residual)
            stiffness += weight * weight
        store(light_model, out + LIGHT_CURVATURE * pitch, trust * stiffness / channels)


@kernel
def linearize_light(
    y: int,
    height: int,
    width: int,
    table: Pointer,
    channels: int,
    surface: Pointer,
    light_model: Pointer,
    model: Pointer,
) -> None:
    """Per fine pixel: the separable majorizer of the data term, with ρ linearized."""
    pitch = pitch_of(width)
    for x in columns(width):
        at, own = row_start(y, SURFACE_FIELDS, pitch) + x, row_start(y, LIGHT_PULLS + channels, pitch) + x
        depth, amplitude = load(surface, at + DEPTH * pitch), exp(load(surface, at + BRIGHTNESS * pitch))
        depth_pull, steepness, pull, norm = splat(0), splat(0), splat(0), splat(0)
        for channel in range(channels):
            value, slope = lookup(table, channel, depth, splat(0))
            wanted = load(light_model, own + (LIGHT_PULLS + channel) * pitch)
            depth_pull, steepness = depth_pull + slope * wanted, steepness + slope * slope
            pull, norm = pull + value * wanted, norm + value * value
        curvature = amplitude * amplitude * load(light_model, own + LIGHT_CURVATURE * pitch)
        out = row_start(y, MODEL_FIELDS, pitch) + x
        store(model, out + DEPTH_CURVATURE * pitch, curvature * steepness)
        store(model, out + DEPTH_PULL * pitch, amplitude * depth_pull)
        store(model, out + BRIGHTNESS_CURVATURE * pitch, curvature * norm)
        store(model, out + BRIGHTNESS_PULL * pitch, amplitude * pull)
