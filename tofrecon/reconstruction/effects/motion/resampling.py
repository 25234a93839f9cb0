"""Moving images by fractions of a pixel."""

import numpy as np

Box = tuple[slice, slice]

# Less than this many pixels is no shift.
_NEGLIGIBLE = 0.03
# With this much, a pixel that lies halfway between two flat sides is taken for a sharp step.
_STEEPENING = 1.5


def shifted(image: np.ndarray, shift: np.ndarray, box: Box = np.s_[:, :]) -> np.ndarray:
    """image(x + shift) within `box`, with the border repeated. The shift is (right, down).

    A pixel holds the mean light over its area, so it hands a part of that to its neighbour. Inside the pixel
    the light is a parabola, steepened towards a step where both sides are flat, and never overshoots them.
    Plain interpolation would smear a bright object over the dark pixels beside it, and give them its depth.
    """
    for axis in 0, 1:
        image = _shifted_along(image, axis, float(shift[1 - axis]), range(image.shape[axis])[box[axis]])
    return image


def noise_gain(shifts: np.ndarray) -> float:
    """About the mean factor by which `shifted` scales the variance of white noise, for shifts (..., 2)."""
    fraction = shifts % 1
    return float((1 - 1.4 * fraction * (1 - fraction)).prod(axis=-1).mean())


def spline_weights(fraction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cubic B-spline's weights on the pixels −1 to 2, along a new last axis, and their derivatives.

    It blurs all fractions alike, so that a comparison of images favours none.
    """
    f, g = fraction, 1 - fraction
    weights = [g**3, 3 * f**3 - 6 * f**2 + 4, 3 * g**3 - 6 * g**2 + 4, f**3]
    slopes = [-(g**2), 3 * f**2 - 4 * f, 4 * g - 3 * g**2, f**2]
    return np.stack(weights, axis=-1) / 6, np.stack(slopes, axis=-1) / 2


def _shifted_along(image: np.ndarray, axis: int, amount: float, wanted: range) -> np.ndarray:
    if abs(amount - round(amount)) < _NEGLIGIBLE:
        return _span(image, axis, wanted.start + round(amount), wanted.stop + round(amount))
    whole, f = int(amount // 1), amount % 1
    source = _span(image, axis, wanted.start + whole - 2, wanted.stop + whole + 3)
    # As one long line, with neighbours `gap` apart, the arithmetic runs without a break at each row.
    line, gap = source.ravel(), 1 if axis else source.shape[1]
    steps = line[gap:] - line[:-gap]
    outer_left, left, right, outer_right = (steps[i * gap : len(steps) - (3 - i) * gap] for i in range(4))
    # By how much the light in a pixel's first part, of length f, falls short of an even share.
    bend = f * (1 - f) / 2
    short = (outer_left + outer_right) * (-bend * _STEEPENING)
    short += bend * ((2 - f) / 3 + _STEEPENING) * left
    short += bend * ((1 + f) / 3 + _STEEPENING) * right
    left, across = f * left, (1 - f) * right
    zero = np.zeros_like(short)
    np.minimum(short, np.maximum(np.minimum(left, across), zero), out=short)
    np.maximum(short, np.minimum(np.maximum(left, across), zero), out=short)
    moved = np.empty_like(source)
    inner = np.subtract(short[:-gap], short[gap:], out=moved.ravel()[: -5 * gap])
    inner += line[2 * gap : -3 * gap]
    inner += f * right[:-gap]
    return _span(moved, axis, 0, len(wanted))


def _span(image: np.ndarray, axis: int, start: int, stop: int) -> np.ndarray:
    """These rows or columns, with the outermost standing in for those beyond it."""
    size = image.shape[axis]

    def part(start: int, stop: int) -> np.ndarray:
        return image[:, start:stop] if axis else image[start:stop]

    if start >= 0 and stop <= size:
        return part(start, stop)
    before, after = (min(max(count, 0), stop - start) for count in (-start, stop - size))
    first, last = part(0, 1).repeat(before, axis), part(size - 1, size).repeat(after, axis)
    return np.concatenate([first, part(max(start, 0), max(stop, 0)), last], axis)
