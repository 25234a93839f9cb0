"""Detecting voids: the pixels of a raw frame that see no surface, and so get no depth.

A bright pixel proves itself by its power. Fainter ones are tested in 3×3 pixels, and then by coherent sums
over ever larger cells, which find a surface far below one pixel's noise. Each is a χ² test against noise
alone. It reads only the signal, not the depth.
"""

from typing import Any, NamedTuple

import numpy as np

from tofrecon._compute import Blank, Table, fused
from tofrecon.model._filters import box_sum, cell_sums, in_cells
from tofrecon.reconstruction.signal.analysis import Signal

# Detection thresholds in standard deviations, for one pixel, for 3×3 pixels, and for a window of 3×3 cells.
_PIXEL_SIGMAS, _WINDOW_SIGMAS, _COHERENT_SIGMAS = 3.7, 2.7, 3.0
# That for an isolated pixel within a void, where thousands have the chance to pass.
_ISOLATED_SIGMAS = 5.5
# A void has at least so many dark pixels in 3×3, so that single dropouts are bridged.
_FEWEST_DARK = 3
# With fewer dark pixels left in the image, the larger cells are not worth their time.
_FEWEST_LEFT = 16
# In pixels: the context that the tests need around a dark pixel, and the widest gap that neighbours fill.
_MARGIN, _BRIDGE = 8, 2


class _Crop(NamedTuple):
    """A rectangular part of a signal."""

    signal: Signal
    part: tuple[slice, slice]

    def whitened(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Give the measurements (C, ...) of these pixels of the crop, over their noise."""
        signal, (down, across) = self
        at = (rows + down.start) * signal.shape[1] + columns + across.start
        channels = signal.filled_measurements.reshape(signal.channels, -1)
        return channels.take(at, axis=1) / np.sqrt(2 * signal.variance.take(at))

    def sums(self, pixels: np.ndarray, side: int) -> np.ndarray:
        """Sum the chosen pixels' whitened measurements over cells, (C + 1, h, w), with their count last."""
        signal, part = self
        channels = signal.measurements.reshape(signal.channels, *signal.shape)
        return cell_sums(_whitened(pixels, channels[:, *part], signal.variance[part]), side)


@fused
def _whitened(pixels: np.ndarray, channels: np.ndarray, variance: np.ndarray) -> np.ndarray:
    counts = pixels.astype(np.float32)
    return np.concatenate([np.nan_to_num(channels) * (counts / np.sqrt(2 * variance)), counts[None]])


def find_voids(signal: Signal) -> np.ndarray | None:
    """Find the pixels (H, W) that hold only noise, like those around them; None if there is none.

    Every window that covers a faint pixel must show light, so light does not spread beyond its surface.
    """
    power, void = signal.power, None
    if not power.min() >= _noise_quantile(signal.channels, _PIXEL_SIGMAS):
        faint, dark = _dark(power, signal.channels, min(_FEWEST_DARK, power.size))
        if (rows := dark.any(axis=1)).any():
            # Only the part of the image around the dark pixels needs a closer look.
            part = _around(np.flatnonzero(rows)), _around(np.flatnonzero(dark.any(axis=0)))
            void = _void_among(_Crop(signal, part), faint[part], dark[part])
    if void is not None and signal.known_amplitude is not None:
        # Noise and mixed pixels leave specks in what is stated to be lit. Only a wide void overrules that.
        wide = box_sum(~box_sum(~void, _BRIDGE), _MARGIN)
        void &= wide | ~signal.known_amplitude.any(axis=0)
    if not signal.is_whole:
        missing, void = np.isnan(power), np.zeros(power.shape, bool) if void is None else void
        void |= missing & ~box_sum(~(missing | void), _BRIDGE)
    return void


def _void_among(crop: _Crop, faint: np.ndarray, dark: np.ndarray) -> np.ndarray | None:
    """Mark in the whole image (H, W) those `dark` pixels of the crop in which no test finds light."""
    left, signal = _incoherent(crop, faint, dark), crop.signal
    if not left.any():
        return None
    void = np.zeros(signal.shape, bool)
    void[crop.part] = left & ~_cancels(crop, faint, left)
    if np.count_nonzero(void) >= 8:
        # Among thousands of dark pixels, one passes for lit by chance.
        isolated = box_sum((~void).view(np.uint8), 1) == 1
        void |= isolated & (signal.power < _noise_quantile(signal.channels, _ISOLATED_SIGMAS))
    return void


def _around(indices: np.ndarray) -> slice:
    return slice(max(indices[0] - _MARGIN, 0), indices[-1] + _MARGIN)


def _noise_quantile(freedom: Any, sigmas: float) -> Any:
    """Approximate the quantile of χ² over its degrees of freedom (Wilson and Hilferty, 1931)."""
    spread = 2 / (9 * freedom)
    root = 1 - spread + sigmas * spread**0.5
    return root * root * root


@fused
def _dark(power: np.ndarray, channels: int, fewest: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the faint pixels, and those of them in a 3×3 window that has no more power than noise."""
    faint = power < _noise_quantile(channels, _PIXEL_SIGMAS)
    counts = box_sum(faint.astype(np.float32), 1)
    limit = counts * _noise_quantile(channels * np.maximum(counts, 1), _WINDOW_SIGMAS)
    return faint, faint & box_sum((counts >= fewest) & (box_sum(np.fmax(power, 0) * faint, 1) < limit), 1)


def _incoherent(crop: _Crop, faint: np.ndarray, dark: np.ndarray) -> np.ndarray:
    """Keep the dark pixels whose phasors do not add up over cells of 2, 4 or 8 pixels a side either."""

    def unless_coherent(pixels: np.ndarray, sums: np.ndarray, side: int) -> np.ndarray:
        return _except(pixels, Table(_coherent(Blank(sums.shape, side**2), sums)), float(side))

    left = unless_coherent(dark, crop.sums(faint, 2), 2)
    if np.count_nonzero(left) < _FEWEST_LEFT:
        return left
    # The wider windows leave out all that is plainly lit, which would spill over.
    sums = crop.sums(dark, 4)
    left = unless_coherent(left, sums, 4)
    return unless_coherent(left, cell_sums(sums, 2), 8) if left.any() else left


@fused
def _except(pixels: np.ndarray, cells: Table, side: float) -> np.ndarray:
    return pixels & ~in_cells(pixels, cells, side)


def _cancels(crop: _Crop, faint: np.ndarray, void: np.ndarray) -> np.ndarray:
    """Find the void's pixels between lit ones of opposite phase: mixed pixels, whose two returns cancel."""
    (rows, columns), between = (
        np.divmod(np.flatnonzero(void & box_sum(~faint, _BRIDGE)), void.shape[1]),
        np.zeros_like(faint),
    )
    # For each direction, the two pixels on either side.
    ways = np.array([(0, 1, 1, 1), (1, 0, 1, -1)])[..., None, None] * np.outer([-1, 1], [1, _BRIDGE])
    y, x = rows + ways[0, ..., None], columns + ways[1, ..., None]
    at = y.clip(0, faint.shape[0] - 1), x.clip(0, faint.shape[1] - 1)
    sides = (crop.whitened(*at) * ((at[0] == y) & (at[1] == x) & ~faint[at])).sum(axis=3)
    between[rows, columns] = ((sides[:, :, 0] * sides[:, :, 1]).sum(axis=0) < 0).any(axis=0)
    return between


@fused
def _coherent(
    grid: Blank,
    sums: np.ndarray,
) -> np.ndarray:
    """Find the cells whose window of 3×3 cells shows light, as the windows of all its neighbours do."""
    totals, channels = box_sum(sums, 1), len(sums) - 1
    power, count = np.square(totals[:-1]).sum(axis=0), totals[-1]
    shows = power > count * (channels * _noise_quantile(channels, _COHERENT_SIGMAS))
    return shows & ~box_sum(~shows & (count > 0), 1)
