"""Moving images by fractions of a pixel.

A warp is a (2, 3) matrix. Its product with (1, x, y), in `centred` coordinates, is the shift (right, down).
"""

from itertools import pairwise

import numpy as np

Box = tuple[slice, slice]

# Less than this many pixels is no shift.
_NEGLIGIBLE = 0.03
# With this much, a pixel that lies halfway between two flat sides is taken for a sharp step.
_STEEPENING = 1.5


def centred(columns: np.ndarray, rows: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """x and y, which run from −1 to 1 along an image's longer side."""
    return (2 * columns - shape[1]) / max(shape), (2 * rows - shape[0]) / max(shape)


def warped(images: np.ndarray, warp: np.ndarray, box: Box, guides: int = 1) -> np.ndarray:
    """Each of `images` (K, H, W) at x + shift, within `box` and with the border repeated.

    A pixel holds the mean light over its area, so it hands a part of that to its neighbour. Inside the pixel
    the light is a parabola, steepened towards a step where both sides are flat, and never overshoots them.
    Plain interpolation would smear a bright object over the dark pixels beside it, and give them its depth.

    The first `guides` images agree on one share of the neighbour, which all images then take. So a pixel's
    samples stay a mix of two pixels' samples, and a texture's steps do not become steps in depth.
    """
    shape = images.shape[1:]
    rows, columns = (range(side)[part] for side, part in zip(shape, box, strict=True))
    (right, right_x, right_y), (down, down_x, down_y) = warp.tolist()
    if not warp[:, 1:].any():
        return _slid(_slid(images, 0, down, rows, guides), 1, right, columns, guides)
    x, y = centred(np.arange(shape[1], dtype=np.float32), np.array(rows, np.float32)[:, None], shape)
    across = right + right_x * x + right_y * y
    # The first pass moves the columns that the second will read from, which are not those it writes to.
    lowered = _bent(images, 0, down + down_x * (x - 2 * across / max(shape)) + down_y * y, rows, guides)
    return _bent(lowered, 1, across[:, box[1]], columns, guides)


def noise_gain(warps: np.ndarray) -> float:
    """About the mean factor by which warps (..., 2, 3) scale the variance of white noise."""
    fraction = warps[..., 0] % 1
    blur = np.where(np.abs(warps[..., 1:]).sum(axis=-1) > 0.3, 1 / 6, fraction * (1 - fraction))
    return float((1 - 1.4 * blur).prod(axis=-1).mean())


def spline_weights(fraction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cubic B-spline's weights on the pixels −1 to 2, along a new first axis, and their derivatives.

    It blurs all fractions alike, so that a comparison of images favours none.
    """
    f, g = fraction, 1 - fraction
    weights = [g * g * g, 4 - 3 * f * f * (1 + g), 4 - 3 * g * g * (1 + f), f * f * f]
    slopes = [-(g**2), 3 * f**2 - 4 * f, 4 * g - 3 * g**2, f**2]
    return np.stack(weights) / 6, np.stack(slopes) / 2


def _slid(images: np.ndarray, axis: int, amount: float, wanted: range, guides: int) -> np.ndarray:
    """Along one axis of each image, by the same amount everywhere."""
    if abs(amount - round(amount)) < _NEGLIGIBLE:
        return _span(images, axis, wanted.start + round(amount), wanted.stop + round(amount))
    whole, f = int(amount // 1), amount % 1
    sources = _span(images, axis, wanted.start + whole - 2, wanted.stop + whole + 3)
    # As one long line, with neighbours `gap` apart, the arithmetic runs without a break at each row.
    lines, gap = sources.reshape(len(images), -1), 1 if axis else sources.shape[2]
    steps = lines[:, gap:] - lines[:, :-gap]
    rises, changes = steps[:, 2 * gap : -2 * gap], []
    for line, rise in zip(steps[:guides], rises, strict=False):
        short = _shortfall([line[i * gap : len(line) - (3 - i) * gap] for i in range(4)], f)
        changes.append(f * rise + short[:-gap] - short[gap:])
    moved = np.empty_like(lines)
    np.add(lines[:, 2 * gap : -3 * gap], _agreed(changes, rises), out=moved[:, : -5 * gap])
    return _span(moved.reshape(sources.shape), axis, 0, len(wanted))


def _bent(images: np.ndarray, axis: int, amounts: np.ndarray, wanted: range, guides: int) -> np.ndarray:
    """Along one axis of each image, by each pixel's own amount."""
    (height, width), whole = images.shape[1:], np.floor(amounts)
    f, size, gap = amounts - whole, (height, width)[axis], (width, 1)[axis]
    own = np.array(wanted) if axis else np.array(wanted)[:, None]
    # Taps beyond the border all read its outermost pixel.
    first = (own + whole.astype(np.intp)).clip(-3, size + 1) + 3
    places = first + (width + 10) * np.arange(height)[:, None] if axis else gap * first + np.arange(width)
    lines = _span(images, axis, -5, size + 5).reshape(len(images), -1)
    nearest, following = (lines.take(places + i * gap, axis=1) for i in (2, 3))
    changes = []
    for line in lines[:guides]:
        steps = [after - before for before, after in pairwise(line[i * gap :].take(places) for i in range(6))]
        changes.append(f * steps[2] + _shortfall(steps[:4], f) - _shortfall(steps[1:], f))
    return nearest + _agreed(changes, following - nearest)


def _agreed(changes: list[np.ndarray], rises: np.ndarray) -> np.ndarray:
    """The one share of the `rises` to the next pixel that is closest to the first images' own changes."""
    if len(rises) == 1:
        return changes[0][None]
    guiding = rises[: len(changes)]
    overlap = sum(change * rise for change, rise in zip(changes, guiding, strict=True))
    return rises * (overlap / (np.einsum("k...,k...->...", guiding, guiding) + 1e-20))


def _shortfall(steps: list[np.ndarray], f: float | np.ndarray) -> np.ndarray:
    """How much less than an even share lies in a pixel's first part, of length f, by the steps nearby."""
    outer_left, left, right, outer_right = steps
    short = outer_left + outer_right
    short *= -_STEEPENING
    short += ((2 - f) / 3 + _STEEPENING) * left
    short += ((1 + f) / 3 + _STEEPENING) * right
    short *= f * (1 - f) / 2
    left, right, zero = f * left, (1 - f) * right, np.zeros_like(short)
    np.minimum(short, np.maximum(np.minimum(left, right), zero), out=short)
    return np.maximum(short, np.minimum(np.maximum(left, right), zero), out=short)


def _span(images: np.ndarray, axis: int, start: int, stop: int) -> np.ndarray:
    """These rows or columns of each image, with the outermost standing in for those beyond it."""
    size = images.shape[axis + 1]

    def part(start: int, stop: int) -> np.ndarray:
        return images[..., start:stop] if axis else images[:, start:stop]

    if start >= 0 and stop <= size:
        return part(start, stop)
    before, after = (min(max(count, 0), stop - start) for count in (-start, stop - size))
    first, last = part(0, 1).repeat(before, axis + 1), part(size - 1, size).repeat(after, axis + 1)
    return np.concatenate([first, part(max(start, 0), max(stop, 0)), last], axis + 1)
