"""A scene as a few layers that each move as a whole, and which of them a pixel belongs to."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tofrecon._compute import fused
from tofrecon.model._filters import box_mean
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
        open_pixels = suspects(misfit, usable, freedom)
        if np.count_nonzero(open_pixels) < enough:
            break
        warps = movement(np.flatnonzero(open_pixels))
        if warps is None or any(np.abs(warps - known).max() < 0.5 for known in layers):
            break
        if not layers:
            enough = max(enough, int(_LEFT_OVER * np.count_nonzero(open_pixels)))
        layers.append(warps)
        box = _around(open_pixels)
        moved, moved_misfit = view(warps, box)
        gain = _gain(misfit[box], moved_misfit)
        least = -_LOYALTY if len(layers) == 1 and np.count_nonzero(gain > 0) > 0.6 * gain.size else _LOYALTY
        chosen = _chosen(gain, least, moved, moved_misfit, images[:, *box], misfit[box])
        if gain.shape == misfit.shape:
            images, misfit = chosen
        else:
            images, misfit = images.copy(), misfit.copy()
            images[:, *box], misfit[box] = chosen
    return Layered(images, misfit, layers)


@fused
def _gain(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    near = box_mean(np.log((1 + before) / (1 + after)), 1)
    return (near + box_mean(near, _CONTEXT_PX)) / 2


@fused
def _chosen(
    gain: np.ndarray,
    least: float,
    moved: np.ndarray,
    moved_misfit: np.ndarray,
    images: np.ndarray,
    misfit: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    return np.where(gain > least, moved, images), np.where(gain > least, moved_misfit, misfit)


def _around(pixels: np.ndarray) -> Box:
    """The box that holds all but a few strays, with a margin."""
    spans = []
    for counts in (pixels.view(np.uint8).sum(axis=axis, dtype=np.int32) for axis in (1, 0)):
        first, last = np.searchsorted(np.cumsum(counts), np.array([0.01, 0.99]) * counts.sum())
        margin = 4 * _CONTEXT_PX + (last - first) // 8
        spans.append(slice(max(first - margin, 0), min(last + 1 + margin, len(counts))))
    return spans[0], spans[1]
