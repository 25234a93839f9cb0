"""Small image filters in plain NumPy; importing SciPy's would take longer than running them."""

import numpy as np


def box_mean(image: np.ndarray, radius: int) -> np.ndarray:
    """The mean over a square window, on the last two axes, with the border repeated."""
    height, width = image.shape[-2:]
    padded = np.pad(image, [(0, 0)] * (image.ndim - 2) + [(radius, radius)] * 2, mode="edge")
    size = 2 * radius + 1
    rows = sum((padded[..., i : i + height, :] for i in range(1, size)), start=padded[..., :height, :])
    return sum((rows[..., i : i + width] for i in range(1, size)), start=rows[..., :width]) / size**2


def masked_mean(image: np.ndarray, radius: int) -> np.ndarray:
    """`box_mean` over the values that are not NaN; 0 where there are none."""
    missing = np.isnan(image)
    if not missing.any():
        return box_mean(image, radius)
    share = box_mean((~missing).astype(np.float32), radius)
    return box_mean(np.where(missing, 0, image), radius) / np.maximum(share, 1e-6)


def sample_median(image: np.ndarray, default: float = 0.0) -> float:
    """The median of about ten thousand of the values that are not NaN."""
    values = image[~np.isnan(image)]
    return float(np.median(values[:: values.size // 10_000 | 1])) if values.size else default


def extremes(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value in each 3×3 window."""
    padded = np.pad(image, 1, mode="edge")

    def sweep(pick: np.ufunc) -> np.ndarray:
        rows = pick(pick(padded[:-2], padded[1:-1]), padded[2:])
        return pick(pick(rows[:, :-2], rows[:, 1:-1]), rows[:, 2:])

    return sweep(np.minimum), sweep(np.maximum)


def wide_mean(image: np.ndarray) -> np.ndarray:
    """A mean over about a fifth of the image's longer side."""
    cell = max(1, max(image.shape) // 48)
    smooth = box_mean(box_mean(image[::cell, ::cell], 3), 3)
    return smooth.repeat(cell, axis=0).repeat(cell, axis=1)[: image.shape[0], : image.shape[1]]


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
