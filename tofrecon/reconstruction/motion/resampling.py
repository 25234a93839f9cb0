"""Moving images by fractions of a pixel.

A warp is a (2, 3) matrix. Its product with (1, x, y), in `centred` coordinates, is the shift (right, down).
"""

from functools import lru_cache
from itertools import pairwise
from operator import mul

import numpy as np

from tofrecon._compute import Blank, Table, fused, places

Box = tuple[slice, slice]

# Less than this many pixels is no shift.
_NEGLIGIBLE = 0.03
# With this much, a pixel that lies halfway between two flat sides is taken for a sharp step.
_STEEPENING = 1.5


def centred(columns: np.ndarray, rows: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """x and y, which run from −1 to 1 along an image's longer side."""
    return (2 * columns - shape[1]) / max(shape), (2 * rows - shape[0]) / max(shape)


def in_pixels(warps: np.ndarray, shape: tuple[int, ...], left: int = 0, top: int = 0) -> np.ndarray:
    """Rows (..., 3) of warps, as factors on (1, column, row), where these count from `left` and `top`."""
    return warps @ _to_pixels(shape, left, top)


@lru_cache(16)
def _to_pixels(shape: tuple[int, ...], left: int, top: int) -> np.ndarray:
    scale = 2 / max(shape)
    x, y = scale * (left - shape[1] / 2), scale * (top - shape[0] / 2)
    return np.array([[1, 0, 0], [x, scale, 0], [y, 0, scale]])


def warped(images: np.ndarray, warps: np.ndarray, box: Box, guides: int = 1) -> np.ndarray:
    """`images` (K, E, H, W) at x + the shift of each of E `warps`, within `box` and with the border repeated.

    A pixel holds the mean light over its area, so it hands a part of that to its neighbour. Inside the pixel
    the light is a parabola, steepened towards a step where both sides are flat, and never overshoots them.
    Plain interpolation would smear a bright object over the dark pixels beside it, and give them its depth.

    The first `guides` of the K images agree on one share of the neighbour, which all then take. So a pixel's
    samples stay a mix of two pixels' samples, and a texture's steps do not become steps in depth.
    """
    shape = images.shape[2:]
    rows, columns = (range(side)[part] for side, part in zip(shape, box, strict=True))
    if not warps[..., 1:].any():
        warps = np.where(np.abs(warps - np.rint(warps)) < _NEGLIGIBLE, np.rint(warps), warps)
    across, down = warps[:, 0], warps[:, 1]
    # The first pass moves the columns that the second will read from, which are not those it writes to.
    down = down - down[:, 1:2] * across * (2 / max(shape))
    for axis, warp, left in (0, down, 0), (1, across, columns.start):
        planes = in_pixels(warp, shape, left, rows.start)
        if axis or warp.any():
            grid, origin = (
                Blank((len(rows), len(columns) if axis else shape[1])),
                (left, rows.start * (1 - axis)),
            )
            images = _slid(grid, Table(images), planes, np.array(origin), axis, guides)
        else:
            images = images[:, :, box[0]]
    return images


def noise_gain(warps: np.ndarray) -> float:
    """About the mean factor by which warps (..., 2, 3) scale the variance of white noise."""
    gains = [
        1 - 1.4 * (1 / 6 if abs(by_x) + abs(by_y) > 0.3 else shift % 1 * (-shift % 1))
        for shift, by_x, by_y in warps.reshape(-1, 3).tolist()
    ]
    return sum(map(mul, gains[::2], gains[1::2])) * 2 / len(gains)


@fused
def _slid(
    grid: Blank, images: Table, planes: np.ndarray, origin: np.ndarray, axis: int, guides: int
) -> np.ndarray:
    """Along one axis. Image e moves by planes[e] · (1, column, row), for a grid that begins at `origin`."""
    rows, columns = places(grid)
    y, x, results = rows + origin[1], columns + origin[0], []
    for index, (constant, by_column, by_row) in enumerate(planes):
        shift = constant + by_column * columns + by_row * rows
        whole = np.floor(shift)
        f, spots = shift - whole, [whole + i for i in range(-2, 4)]
        taps = [images[:guides, index].at(*((y, x + s) if axis else (y + s, x))) for s in spots]
        steps = [after - before for before, after in pairwise(taps)]
        changes = f * steps[2] + _shortfall(steps[:4], f) - _shortfall(steps[1:], f)
        if len(images) == 1:
            results.append(taps[2] + changes)
            continue
        # The one share of the rises to the next pixel that is closest to the guides' own changes.
        share = (changes * steps[2]).sum(axis=0) / ((steps[2] ** 2).sum(axis=0) + 1e-20)
        nearest, following = (images[:, index].at(*((y, x + s) if axis else (y + s, x))) for s in spots[2:4])
        results.append(nearest + share * (following - nearest))
    return np.stack(results, axis=1)


def _shortfall(steps: list[np.ndarray], f: np.ndarray) -> np.ndarray:
    """How much less than an even share lies in a pixel's first part, of length f, by the steps nearby."""
    outer_left, left, right, outer_right = steps
    short = ((2 - f) / 3 + _STEEPENING) * left + ((1 + f) / 3 + _STEEPENING) * right
    short = (short - _STEEPENING * (outer_left + outer_right)) * (f * (1 - f) / 2)
    left, right = f * left, (1 - f) * right
    return np.fmax(np.fmin(short, np.fmax(np.fmin(left, right), 0)), np.fmin(np.fmax(left, right), 0))
