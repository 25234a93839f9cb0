"""Splitting a scene into a few layers that each move as a whole, as Wang and Adelson (1994) do.

The caller supplies the search and the warping, so that exposures and the running mean share this file.
It only decides which layer each pixel takes its values from.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tofrecon._compute import Table, fused, places
from tofrecon.model._filters import box_mean
from tofrecon.reconstruction.motion.probes import rows_and_columns, some
from tofrecon.reconstruction.motion.resampling import Box
from tofrecon.reconstruction.motion.search import FEWEST_PIXELS

# The camera and three things that move on their own. Each layer costs a search and a warp.
_MOST_LAYERS = 4
# Warps that differ by less are one layer, since interpolation cannot tell them apart.
_SAME_LAYER_PX = 0.5
# A pixel leaves the main layer only if that lowers its log χ² by this much, so that noise does not split it.
_SWITCH_PENALTY = 0.1
# The first movement is the main layer if it improves this share of its box, as a pan does.
_MAIN_SHARE = 0.6
# The radius of the window whose gain counts beside a pixel's own. A plain surface shows no movement itself.
_CONTEXT_PX = 3
# Edges leave a few misfits under any movement. Below this share of the first count, no search is worth it.
_LEFT_OVER = 0.03


@dataclass(frozen=True, eq=False)
class Layered:
    """Images (K, H, W) with each pixel from its own layer, their χ², and each moving layer's warps."""

    images: np.ndarray
    misfit: np.ndarray
    warps: list[np.ndarray]


@fused
def motion_mask(misfit: np.ndarray, usable: np.ndarray, freedom: int) -> np.ndarray:
    """Mark where 3×3 pixels together misfit by five standard deviations. One or two outliers never do."""
    limit = 1 + 5 * (2 / (9 * freedom)) ** 0.5
    return usable & (box_mean(np.minimum(misfit * usable, 2.5 * limit), 1) > limit)


def in_layers(
    images: np.ndarray,
    misfit: np.ndarray,
    freedom: int,
    usable: np.ndarray,
    movement: Callable[[np.ndarray], np.ndarray | None],
    moved: Callable[[np.ndarray, Box], tuple[np.ndarray, np.ndarray]],
    has_motion: np.ndarray,
) -> Layered:
    """Start with all pixels at rest, and add layers for as long as they explain those that misfit.

    Args:
        misfit: χ² over its degrees of `freedom`.
        usable: the pixels whose misfit is evidence of a movement.
        movement: gives the warps that these pixels, as flat indices, agree on.
        moved: gives the images and their misfit under these warps, within a box.
        has_motion: the `motion_mask` of `misfit`.
    """
    layers: list[np.ndarray] = []
    enough = FEWEST_PIXELS
    while len(layers) < _MOST_LAYERS and np.count_nonzero(has_motion) >= enough:
        pixels = np.flatnonzero(has_motion)
        warps = movement(pixels)
        if warps is None or any(np.abs(warps - known).max() < _SAME_LAYER_PX for known in layers):
            break
        if not layers:
            enough = max(enough, int(_LEFT_OVER * len(pixels)))
        layers.append(warps)
        box = _around(pixels, misfit.shape)
        layer, layer_misfit = moved(warps, box)
        gain, is_gain = _gain(misfit[box], layer_misfit)
        is_main = len(layers) == 1 and np.count_nonzero(is_gain) > _MAIN_SHARE * gain.size
        least = -_SWITCH_PENALTY if is_main else _SWITCH_PENALTY
        limits = np.array([(span.start, span.stop) for span in box], np.float32)
        images, misfit = _chosen(images, misfit, limits, least, *map(Table, (gain, layer, layer_misfit)))
        has_motion = motion_mask(misfit, usable, freedom)
    return Layered(images, misfit, layers)


@fused
def _gain(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give by how much a layer lowers the log χ² around each pixel, and where it does at all."""
    near = box_mean(np.log((1 + before) / (1 + after)), 1)
    gain = (near + box_mean(near, _CONTEXT_PX)) / 2
    return gain, gain > 0


@fused
def _chosen(
    images: np.ndarray, misfit: np.ndarray, box: np.ndarray, least: float, *in_box: Table
) -> tuple[np.ndarray, np.ndarray]:
    """Give the images and the misfit, with a layer's values wherever its gain exceeds `least`."""
    (y, x), ((top, bottom), (left, right)) = places(images), box
    gain, moved, moved_misfit = (table.at(y - top, x - left) for table in in_box)
    joins = (gain > least) & ((y >= top) & (y < bottom)) & ((x >= left) & (x < right))
    return np.where(joins, moved, images), np.where(joins, moved_misfit, misfit)


def _around(pixels: np.ndarray, shape: tuple[int, ...]) -> Box:
    """Give the box that holds all but a few strays of these flat indices, with a margin."""
    ordered, strays = np.sort(rows_and_columns(some(pixels, 1000), shape[1])), min(len(pixels), 1000) // 100
    spans = []
    for (first, last), size in zip(ordered[:, [strays, -1 - strays]].tolist(), shape, strict=True):
        margin = 4 * _CONTEXT_PX + (last - first) // 8
        spans.append(slice(max(first - margin, 0), min(last + 1 + margin, size)))
    return spans[0], spans[1]
