"""Small image filters in NumPy; importing SciPy's would take longer than running them."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from tofrecon._compute import (
    Blank,
    Table,
    frozen,
    fused,
    is_large,
    moved,
    on_host_together,
    places,
    resident,
    sides,
)


def box_mean(image: np.ndarray, radius: int) -> np.ndarray:
    """The mean over a square window, on the last two axes, with the border repeated."""
    return _windows(np.add, image, radius, True) / (2 * radius + 1) ** 2


def box_sum(image: np.ndarray, radius: int) -> np.ndarray:
    """The sum over the part of a square window that is in the image. For a mask, whether it has any pixel."""
    return _windows(np.add, image, radius, False)


def cell_sums(image: np.ndarray, side: int | tuple[int, int]) -> np.ndarray:
    """The sums over cells, on the last two axes. The last row and column of cells may be smaller."""
    height, width = (side, side) if isinstance(side, int) else side
    if height == width == 1:
        return image
    *stack, tall, wide = image.shape
    counts = -(-tall // height), -(-wide // width)
    if is_large(image) and image.dtype.char in "fFH":
        lines, sums = math.prod(stack) * counts[0], image.reshape(-1, wide)
        if height > 1:
            sums = _row_sums(Blank((lines, wide)), Table(sums), float(tall), float(counts[0]), height)
        if width > 1:
            sums = _column_sums(Blank((lines, counts[1]), height * width), Table(sums), float(wide), width)
        return sums.reshape(*stack, *counts)
    rows = image[..., ::height, :].astype(np.float32 if image.dtype == np.uint16 else image.dtype)
    for i in range(1, height):
        rows[..., : len(range(i, tall, height)), :] += image[..., i::height, :]
    cells = rows[..., ::width].copy()
    for i in range(1, width):
        cells[..., : len(range(i, wide, width))] += rows[..., i::width]
    return resident(cells)


@fused
def _row_sums(grid: Blank, images: Table, height: float, bands: float, side: int) -> np.ndarray:
    """Sum over the rows of cells, for images that are stacked one below the other."""
    line, columns = places(grid)
    index = np.floor((line + 0.5) / bands)
    rows = [side * (line - index * bands) + i for i in range(side)]
    return sum(np.where(y < height, images.at(index * height + y, columns), 0) for y in rows)  # type: ignore[return-value]


@fused
def _column_sums(grid: Blank, image: Table, width: float, side: int) -> np.ndarray:
    rows, cells = places(grid)
    return sum(np.where(x < width, image.at(rows, x), 0) for x in (side * cells + i for i in range(side)))  # type: ignore[return-value]


def cell_means(image: np.ndarray, side: int) -> np.ndarray:
    """The means over cells, on the last two axes."""
    return cell_sums(image, side) * (1 / cell_areas(image.shape[-2:], (side, side)))


@lru_cache(16)
def cell_areas(shape: tuple[int, ...], cell: tuple[int, int]) -> np.ndarray:
    """How many pixels each cell has."""
    lengths = (np.minimum(np.arange(size, 0, -side), side) for size, side in zip(shape, cell, strict=True))
    return frozen(np.outer(*lengths).astype(float))


def region_mean(image: np.ndarray, cell: tuple[int, int], radius: int) -> np.ndarray:
    """For each cell, the mean over the image's pixels in a square window of cells."""
    sums, areas = cell_sums(image, cell), cell_areas(image.shape[-2:], cell)
    if sums.dtype != np.float32:
        return box_sum(sums, radius) / box_sum(areas, radius)
    return _window_mean(Blank(areas.shape, math.prod(cell)), sums, areas, radius)


@fused
def _window_mean(grid: Blank, sums: np.ndarray, areas: np.ndarray, radius: int) -> np.ndarray:
    return box_sum(sums, radius) / box_sum(areas, radius)


def bumps(image: np.ndarray) -> np.ndarray:
    """Each value less the mean of its four neighbours; 0 on a plane, at the border too."""
    down, across = (
        np.where((place > 0) & (place < side - 1), 2 * image - moved(image, y, x) - moved(image, -y, -x), 0)
        for place, side, (y, x) in zip(places(image), sides(image), ((1, 0), (0, 1)), strict=True)
    )
    return (down + across) / 4


def from_cells(cells: np.ndarray, side: int, shape: tuple[int, ...]) -> np.ndarray:
    """Each cell's value in all its pixels. Cells of one pixel are not copied."""
    if side == 1:
        return cells[..., : shape[-2], : shape[-1]]
    if is_large(grid := Blank(shape)) and cells.dtype.char in "fF?B":
        return _enlarged(grid, Table(cells), float(side), cells.dtype.char == "B")
    return resident(cells.repeat(side, axis=-1)[..., : shape[-1]].repeat(side, axis=-2)[..., : shape[-2], :])


@fused
def _enlarged(grid: Blank, cells: Table, side: float, as_bytes: bool) -> np.ndarray:
    return in_cells(grid, cells, side).astype(np.uint8) if as_bytes else in_cells(grid, cells, side)


def in_cells(image: Any, cells: Table, side: float) -> np.ndarray:
    """`from_cells` within a fused function, at the size of its `image`."""
    return cells.at(*(np.floor((place + 0.5) / side) for place in places(image)))


def between_cells(image: Any, cells: Table, side: float) -> np.ndarray:
    """Interpolate linearly between the cells' middles, within a fused function, at the size of `image`."""
    rows, columns = ((place + 0.5) / side - 0.5 for place in places(image))
    top, left = np.floor(rows), np.floor(columns)
    upper, lower = (
        cells.at(row, left) + (columns - left) * (cells.at(row, left + 1) - cells.at(row, left))
        for row in (top, top + 1)
    )
    return upper + (rows - top) * (lower - upper)


def interpolated(cells: np.ndarray, side: int, shape: tuple[int, ...]) -> np.ndarray:
    """The cells' values in all pixels, linear between their middles."""
    return _interpolated(Blank(shape), Table(cells), float(side))


@fused
def _interpolated(grid: Blank, cells: Table, side: float) -> np.ndarray:
    return between_cells(grid, cells, side)


@fused
def steady_slopes(image: np.ndarray, reach: int) -> np.ndarray:
    """(2, H, W), to the right and downwards: the minmod of `reach` differences on either side of a pixel.

    No jump or noise fakes it. Differences beyond the border do not count.
    """
    slopes = []
    for place, side, (y, x) in zip(places(image)[::-1], sides(image)[::-1], ((0, 1), (1, 0)), strict=True):
        least = most = np.nan + 0 * image
        for i in range(-reach, reach):
            step = moved(image, (i + 1) * y, (i + 1) * x) - moved(image, i * y, i * x)
            step = np.where((place + i >= 0) & (place + i < side - 1), step, np.nan)
            least, most = np.fmin(least, step), np.fmax(most, step)
        slopes.append(np.fmax(least, 0) + np.fmin(most, 0))
    return np.stack(slopes)


def median_of_nine(image: np.ndarray) -> np.ndarray:
    """The median in each 3×3 window, with the border repeated."""
    padded, (height, width) = _padded(image, 1, True), image.shape
    return np.sort(np.stack([padded[y : y + height, x : x + width] for y, x in np.ndindex(3, 3)], -1))[..., 4]


def masked_mean(image: np.ndarray, radius: int) -> np.ndarray:
    """`box_mean` over the values that are not NaN; 0 where there are none."""
    missing = np.isnan(image)
    if not missing.any():
        return box_mean(image, radius)
    share = box_mean((~missing).astype(np.float32), radius)
    return box_mean(np.where(missing, 0, image), radius) / np.maximum(share, 1e-6)


def sample_median(image: np.ndarray, default: float = 0.0, count: int = 10_000) -> float:
    """The median of about `count` of the values that are not NaN."""
    values = image[~np.isnan(image)] if not image.size or math.isnan(image.min()) else image.reshape(-1)
    # NumPy sorts faster than it selects.
    values = np.sort(values[:: values.size // count | 1])
    return (
        float(values[(values.size - 1) // 2] / 2 + values[values.size // 2] / 2) if values.size else default
    )


def sampled_pixels(images: np.ndarray, count: int) -> np.ndarray:
    """Sample about `count` pixels from all over the images, as (..., count) on the host."""
    return sampled_together(count, images)[0]


def sampled_together(count: int, *stacks: np.ndarray) -> list[np.ndarray]:
    """Take `sampled_pixels` of several images or stacks, in one transfer from a GPU."""
    pixels = (each.reshape(*each.shape[:-2], -1) for each in stacks)
    picked = on_host_together(*(each[..., :: each.shape[-1] // count | 1] for each in pixels))
    return [np.ascontiguousarray(each) for each in picked]


def extremes(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value in each 3×3 window."""
    return _windows(np.minimum, image, 1, True), _windows(np.maximum, image, 1, True)


def wide_mean(image: np.ndarray) -> tuple[Table, float]:
    """A mean over about a fifth of the image's longer side, as cells and their side for `in_cells`."""
    side = max(1, max(image.shape) // 48)
    cells = np.ascontiguousarray(image[::side, ::side], np.float32)
    return Table(_wide_window(cells.shape[0]) @ cells @ _wide_window(cells.shape[1]).T), float(side)


@lru_cache(8)
def _wide_window(size: int) -> np.ndarray:
    """The matrix of two box means in a row."""
    once = box_mean(np.eye(size)[:, None], 3)[:, 0].T
    return (once @ once).astype(np.float32)


def mean_of_present(stack: np.ndarray) -> np.ndarray:
    """The mean along the first axis of the values that are not NaN; NaN where there are none."""
    mean = stack.mean(axis=0)
    if (partial := np.isnan(mean)).any():
        values = stack[:, partial]
        count = (~np.isnan(values)).sum(axis=0)
        mean[partial] = np.where(count > 0, np.nansum(values, axis=0) / np.maximum(count, 1), np.nan)
    return mean


def wide_median(images: np.ndarray) -> np.ndarray:
    """A smooth median over about 10×10 pixels, on the last two axes."""
    height, width = images.shape[-2:]
    padded = np.pad(images[..., ::2, ::2].astype(np.float32), [(0, 0), (2, 2), (2, 2)], mode="edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (5, 5), axis=(-2, -1))
    median = np.sort(windows.reshape(*windows.shape[:-2], 25))[..., 12]
    return box_mean(median.repeat(2, axis=-2).repeat(2, axis=-1)[..., :height, :width], 1)


def _windows(combine: np.ufunc, image: np.ndarray, radius: int, repeat: bool) -> np.ndarray:
    """Combine each square window of an image, whether that is an array or traced by a fused function."""
    if hasattr(image, "window"):
        return image.window(combine, radius, repeat)
    return _sweep(combine, _padded(image, radius, repeat), radius)


def _padded(image: np.ndarray, radius: int, repeat: bool) -> np.ndarray:
    """Pad with zeros or with the outermost values. `np.pad` takes longer than the filters."""
    height, width = image.shape[-2:]
    padded = np.empty((*image.shape[:-2], height + 2 * radius, width + 2 * radius), image.dtype)
    rows = padded[..., radius : radius + height, :]
    rows[..., radius : radius + width] = image
    rows[..., :radius], rows[..., radius + width :] = (image[..., :1], image[..., -1:]) if repeat else (0, 0)
    padded[..., :radius, :] = rows[..., :1, :] if repeat else 0
    padded[..., radius + height :, :] = rows[..., -1:, :] if repeat else 0
    return padded


def _sweep(combine: np.ufunc, padded: np.ndarray, radius: int) -> np.ndarray:
    """Combine each window of a padded image. As one long row, it takes a few contiguous operations."""
    height, width = (side - 2 * radius for side in padded.shape[-2:])
    values = padded.reshape(-1)
    count = values.size
    for stride in (padded.shape[-1], 1) if radius else ():
        count -= 2 * radius * stride
        out = np.empty(padded.size, padded.dtype)
        combine(values[:count], values[stride : stride + count], out=out[:count])
        for i in range(2, 2 * radius + 1):
            combine(out[:count], values[i * stride : i * stride + count], out=out[:count])
        values = out
    return values.reshape(padded.shape)[..., :height, :width]


def filled_from_neighbours(phasors: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Phasors (F, H, W) with their neighbours' mean where `missing`, and where most neighbours are there."""
    present = box_mean((~missing).astype(np.float32), 1)
    around = np.array([box_mean(z.real, 1) + 1j * box_mean(z.imag, 1) for z in np.where(missing, 0, phasors)])
    return np.where(missing, around / np.maximum(present, 0.1), phasors), present > 0.7
