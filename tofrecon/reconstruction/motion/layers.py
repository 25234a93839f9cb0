"""A scene as a few layers that each move as a whole, and which of them a pixel belongs to."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tofrecon._compute import Table, fused, places
from tofrecon.model._filters import box_mean
from tofrecon.reconstruction.motion.probes import rows_and_columns, some
from tofrecon.reconstruction.motion.resampling import Box
from tofrecon.reconstruction.motion.search import FEWEST_PIXELS

# A pixel stays with the layer that suits most unless another lowers its cost by this much.
_LOYALTY = 0.1
_CONTEXT_PX = 3
# A movement that leaves this share of the evidence against stillness unexplained is not the only one.
_LEFT_OVER = 0.03


@dataclass(frozen=True, eq=False)
class Layered:
    """Images (K, H, W) with each pixel from its own layer, their χ², and each moving layer's warps."""

    images: np.ndarray
    misfit: np.ndarray
    warps: list[np.ndarray]


@fused
def suspects(misfit: np.ndarray, usable: np.ndarray, freedom: int) -> np.ndarray:
    """Where 3×3 pixels together misfit by five standard deviations. One or two outliers never do."""
    limit = 1 + 5 * (2 / (9 * freedom)) ** 0.5
    return usable & (box_mean(np.minimum(misfit * usable, 2.5 * limit), 1) > limit)


def in_layers(
    images: np.ndarray,
    misfit: np.ndarray,
    freedom: int,
    usable: np.ndarray,
    movement: Callable[[np.ndarray], np.ndarray | None],
    view: Callable[[np.ndarray, Box], tuple[np.ndarray, np.ndarray]],
    most: int,
) -> Layered:
    """Start with all pixels at rest, and add layers for as long as they explain those that misfit.

    Args:
        misfit: χ² over its degrees of `freedom`.
        usable: the pixels whose misfit is evidence of a movement.
        movement: the warps that these pixels, as flat indices, agree on.
        view: the images and their misfit under these warps, within a box.
    """
    layers: list[np.ndarray] = []
    enough = FEWEST_PIXELS
    while len(layers) < most:
        open_pixels = np.flatnonzero(suspects(misfit, usable, freedom))
        if len(open_pixels) < enough:
            break
        warps = movement(open_pixels)
        if warps is None or any(np.abs(warps - known).max() < 0.5 for known in layers):
            break
        if not layers:
            enough = max(enough, int(_LEFT_OVER * len(open_pixels)))
        layers.append(warps)
        box = _around(open_pixels, misfit.shape)
        moved, moved_misfit = view(warps, box)
        gain, is_gain = _gain(misfit[box], moved_misfit)
        least = -_LOYALTY if len(layers) == 1 and np.count_nonzero(is_gain) > 0.6 * gain.size else _LOYALTY
        limits = np.array([(span.start, span.stop) for span in box], np.float32)
        images, misfit = _chosen(images, misfit, limits, least, *map(Table, (gain, moved, moved_misfit)))
    return Layered(images, misfit, layers)


@fused
def _gain(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    near = box_mean(np.log((1 + before) / (1 + after)), 1)
    gain = (near + box_mean(near, _CONTEXT_PX)) / 2
    return gain, gain > 0


@fused
def _chosen(
    images: np.ndarray, misfit: np.ndarray, box: np.ndarray, least: float, *in_box: Table
) -> tuple[np.ndarray, np.ndarray]:
    (y, x), ((top, bottom), (left, right)) = places(images), box
    gain, moved, moved_misfit = (table.at(y - top, x - left) for table in in_box)
    joins = (gain > least) & ((y >= top) & (y < bottom)) & ((x >= left) & (x < right))
    return np.where(joins, moved, images), np.where(joins, moved_misfit, misfit)


def _around(pixels: np.ndarray, shape: tuple[int, ...]) -> Box:
    """The box that holds all but a few strays of these flat indices, with a margin."""
    ordered, strays = np.sort(rows_and_columns(some(pixels, 1000), shape[1])), min(len(pixels), 1000) // 100
    spans = []
    for (first, last), size in zip(ordered[:, [strays, -1 - strays]].tolist(), shape, strict=True):
        margin = 4 * _CONTEXT_PX + (last - first) // 8
        spans.append(slice(max(first - margin, 0), min(last + 1 + margin, size)))
    return spans[0], spans[1]
