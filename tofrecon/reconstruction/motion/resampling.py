"""Moving images by fractions of a pixel, without smearing their edges. The images' meaning plays no part.

A warp is a (2, 3) matrix. Its product with (1, x, y), in `centred` coordinates, is the shift (right, down).
"""

import math
from functools import lru_cache
from itertools import pairwise
from operator import mul

import numpy as np

from tofrecon._compute import Blank, Table, fused, moved, places

Box = tuple[slice, slice]

# The weight of the third difference at which a pixel halfway between two flat sides becomes a sharp step.
_STEEPENING = 1.5
# The pixels that a value between pixels 0 and 1 draws on.
_TAPS = range(-2, 4)


def centred(columns: np.ndarray, rows: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Give x and y, which run from −1 to 1 along an image's longer side."""
    return (2 * columns - shape[1]) / max(shape), (2 * rows - shape[0]) / max(shape)


def in_pixels(warps: np.ndarray, shape: tuple[int, ...], left: int = 0, top: int = 0) -> np.ndarray:
    """Convert rows (..., 3) of warps to factors on (1, column, row), which count from `left` and `top`."""
    return warps @ _to_pixels(shape, left, top)


@lru_cache(16)
def _to_pixels(shape: tuple[int, ...], left: int, top: int) -> np.ndarray:
    scale = 2 / max(shape)
    x, y = scale * (left - shape[1] / 2), scale * (top - shape[0] / 2)
    return np.array([[1, 0, 0], [x, scale, 0], [y, 0, scale]])


def warped(images: np.ndarray, warps: np.ndarray, box: Box, guides: int = 1) -> np.ndarray:
    """Read `images` (K, E, H, W) at x + the shift of each of E `warps`, within `box`. The border repeats.

    A pixel holds the mean light over its area, so it hands a part of that to its neighbour. Inside the pixel
    the light is a parabola, steepened towards a step where both sides are flat, and never overshoots them,
    as in the piecewise parabolic method of Colella and Woodward (1984).
    Plain interpolation would smear a bright object over the dark pixels beside it, and give them its depth.

    The first `guides` of the K images agree on one share of the neighbour, which all then take. So a pixel's
    samples stay a mix of two pixels' samples, and a texture's steps do not become steps in depth.
    """
    rows, columns = (range(side)[part] for side, part in zip(images.shape[2:], box, strict=True))
    if warps[..., 1:].any():
        return _under_affine_warps(images, warps, rows, columns, guides)
    return _under_shifts(images, warps[:, ::-1, 0], rows, columns, guides)


def _under_shifts(
    images: np.ndarray, shifts: np.ndarray, rows: range, columns: range, guides: int
) -> np.ndarray:
    """Shift by whole pixels (down, right) first. The taps are then plain neighbours, which is much faster."""
    whole = np.floor(shifts)
    axes = np.flatnonzero((shifts > whole).any(axis=0)).tolist()
    top, left = (_TAPS[-1] * (axis in axes) for axis in range(2))
    shape = len(rows) + 2 * top, len(columns) + 2 * left
    # Even a small box of a large image runs as kernels.
    grid = Blank(shape, max(math.prod(images.shape[2:]) // (len(rows) * len(columns)), 1))
    images = _shifted(grid, Table(images), whole + np.array([rows.start - top, columns.start - left]))
    for axis in axes:
        images = _shifted_by_fractions(grid, images, (shifts - whole)[:, axis], axis, guides)
    return images[..., top : top + len(rows), left : left + len(columns)]


def _under_affine_warps(
    images: np.ndarray, warps: np.ndarray, rows: range, columns: range, guides: int
) -> np.ndarray:
    """Warp along the columns and then along the rows (Catmull and Smith, 1980)."""
    shape, across, down = images.shape[2:], warps[:, 0], warps[:, 1]
    # The first pass moves the columns that the second will read from, which are not those it writes to.
    down = down - down[:, 1:2] * across * (2 / max(shape))
    passes = (down, shape[1], (rows.start, 0)), (across, len(columns), (0, columns.start))
    for axis, (warp, width, origin) in enumerate(passes):
        planes = in_pixels(warp, shape, origin[1], rows.start)
        images = _warped_along(
            Blank((len(rows), width)), Table(images), planes, np.array(origin), axis, guides
        )
    return images


def noise_gain(warps: np.ndarray) -> float:
    """Estimate the mean factor by which warps (..., 2, 3) scale the variance of white noise."""
    # Linear interpolation at the fraction f gives 1 − 2 f (1 − f), and the parabolas smooth less. Under a
    # turn or a zoom all fractions occur, and f (1 − f) averages 1/6.
    gains = [
        1 - 1.4 * (1 / 6 if abs(by_x) + abs(by_y) > 0.3 else shift % 1 * (-shift % 1))
        for shift, by_x, by_y in warps.reshape(-1, 3).tolist()
    ]
    return sum(map(mul, gains[::2], gains[1::2])) * 2 / len(gains)


@fused
def _shifted(grid: Blank, images: Table, shifts: np.ndarray) -> np.ndarray:
    """Read each of the E images so many whole pixels down and to the right."""
    rows, columns = places(grid)
    return np.stack([images[:, e].at(rows + y, columns + x) for e, (y, x) in enumerate(shifts)], axis=1)


@fused
def _shifted_by_fractions(
    grid: Blank, images: np.ndarray, fractions: np.ndarray, axis: int, guides: int
) -> np.ndarray:
    """Read each of the E images a fraction of a pixel further along one axis."""
    taps = [moved(images, *((0, tap) if axis else (tap, 0))) for tap in _TAPS]
    return _interpolated(taps, fractions[:, None, None], guides)


@fused
def _warped_along(
    grid: Blank, images: Table, planes: np.ndarray, origin: np.ndarray, axis: int, guides: int
) -> np.ndarray:
    """Move image e along one axis by planes[e] · (1, column, row), for a grid that begins at `origin`."""
    rows, columns = places(grid)
    y, x, results = rows + origin[0], columns + origin[1], []
    for index, (constant, by_column, by_row) in enumerate(planes):
        shift = constant + by_column * columns + by_row * rows
        whole = np.floor(shift)
        taps = [images[:, index].at(*((y, x + whole + i) if axis else (y + whole + i, x))) for i in _TAPS]
        results.append(_interpolated(taps, shift - whole, guides))
    return np.stack(results, axis=1)


def _interpolated(taps: list[np.ndarray], f: np.ndarray, guides: int) -> np.ndarray:
    """Give the K images at the fraction `f` of the way from pixel 0 to pixel 1 of their `_TAPS`."""
    steps = [after[:guides] - before[:guides] for before, after in pairwise(taps)]
    changes = f * steps[2] + _shortfall(steps[:4], f) - _shortfall(steps[1:], f)
    if len(taps[2]) == 1:
        return taps[2] + changes
    # The one share of the rises to the next pixel that is closest to the guides' own changes.
    share = (changes * steps[2]).sum(axis=0) / ((steps[2] ** 2).sum(axis=0) + 1e-20)
    return taps[2] + share * (taps[3] - taps[2])


def _shortfall(steps: list[np.ndarray], f: np.ndarray) -> np.ndarray:
    """Give how much less than an even share lies in a pixel's first part, of length f."""
    outer_left, left, right, outer_right = steps
    short = ((2 - f) / 3 + _STEEPENING) * left + ((1 + f) / 3 + _STEEPENING) * right
    short = (short - _STEEPENING * (outer_left + outer_right)) * (f * (1 - f) / 2)
    left, right = f * left, (1 - f) * right
    return _greater(_less(short, _greater(_less(left, right), 0)), _less(_greater(left, right), 0))


def _less(first: np.ndarray, second: np.ndarray | float) -> np.ndarray:
    """Give the minimum of finite values. That takes one instruction, and NumPy's care for NaN takes four."""
    return np.where(first < second, first, second)


def _greater(first: np.ndarray, second: np.ndarray | float) -> np.ndarray:
    return np.where(first > second, first, second)
