"""Where there is a surface at all, judged at the scale that its light supports."""

from typing import Any, NamedTuple

import numpy as np

from tofrecon._compute import Blank, Table, fused
from tofrecon.model._filters import box_sum, cell_sums, in_cells
from tofrecon.reconstruction.signal.analysis import Signal

# In standard deviations of a normal distribution: what one pixel, 3×3 pixels and a wide window must show.
_ALONE, _NEARBY, _WIDE = 3.7, 2.7, 3.0
# The same for one pixel in a void.
_LONE = 5.5
# Dark pixels that make a void, in 3×3 pixels; and that make wider windows worth trying, in the image.
_FEWEST_DARK, _FEWEST_LEFT = 3, 16
_MARGIN = 8
# A pixel without samples is bridged from this far away.
_BRIDGE = 2


class _Light(NamedTuple):
    """A part of a signal."""

    signal: Signal
    part: tuple[slice, slice]

    def whitened(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        signal, (down, across) = self
        at = (rows + down.start) * signal.shape[1] + columns + across.start
        channels = signal.filled_measurements.reshape(signal.channels, -1)
        return channels.take(at, axis=1) / np.sqrt(2 * signal.variance.take(at))

    def sums(self, pixels: np.ndarray, side: int) -> np.ndarray:
        """(C + 1, h, w): those of these pixels' whitened measurements over cells, and then their counts."""
        signal, part = self
        channels = signal.measurements.reshape(signal.channels, *signal.shape)
        return cell_sums(_whitened(pixels, channels[:, *part], signal.variance[part]), side)


@fused
def _whitened(pixels: np.ndarray, channels: np.ndarray, variance: np.ndarray) -> np.ndarray:
    counts = pixels.astype(np.float32)
    return np.concatenate([np.nan_to_num(channels) * (counts / np.sqrt(2 * variance)), counts[None]])


def find_voids(signal: Signal) -> np.ndarray | None:
    """(H, W): the pixels that hold only noise, like those around them; None if there is none.

    Every window that covers a faint pixel must show light, so light does not spread beyond its surface.
    """
    power, void = signal.power, None
    if not power.min() >= _rarely_exceeded(signal.channels, _ALONE):
        faint, dark = _dark(power, signal.channels, min(_FEWEST_DARK, power.size))
        if (rows := dark.any(axis=1)).any():
            # Only the part of the image around the dark pixels needs a closer look.
            part = _around(np.flatnonzero(rows)), _around(np.flatnonzero(dark.any(axis=0)))
            void = _without_light(_Light(signal, part), faint[part], dark[part])
    if void is not None and signal.known_amplitude is not None:
        # Noise and mixed pixels leave specks in what is stated to be lit. Only a wide void overrules that.
        wide = box_sum(~box_sum(~void, _BRIDGE), _MARGIN)
        void &= wide | ~signal.known_amplitude.any(axis=0)
    if not signal.is_whole:
        missing, void = np.isnan(power), np.zeros(power.shape, bool) if void is None else void
        void |= missing & ~box_sum(~(missing | void), _BRIDGE)
    return void


def _without_light(light: _Light, faint: np.ndarray, dark: np.ndarray) -> np.ndarray | None:
    """(H, W), from the light's part of those two."""
    left, signal = _incoherent(light, faint, dark), light.signal
    if not left.any():
        return None
    void = np.zeros(signal.shape, bool)
    void[light.part] = left & ~_cancels(light, faint, left)
    if np.count_nonzero(void) >= 8:
        # Among thousands of dark pixels, one passes for lit by chance.
        lone = box_sum((~void).view(np.uint8), 1) == 1
        void |= lone & (signal.power < _rarely_exceeded(signal.channels, _LONE))
    return void


def _around(indices: np.ndarray) -> slice:
    return slice(max(indices[0] - _MARGIN, 0), indices[-1] + _MARGIN)


def _rarely_exceeded(freedom: Any, sigmas: float) -> Any:
    """Wilson and Hilferty's quantile of χ² over its degrees of freedom."""
    spread = 2 / (9 * freedom)
    root = 1 - spread + sigmas * spread**0.5
    return root * root * root


@fused
def _dark(power: np.ndarray, channels: int, fewest: int) -> tuple[np.ndarray, np.ndarray]:
    """The faint pixels, and those with the power of noise in a 3×3 window. A lone one is bridged."""
    faint = power < _rarely_exceeded(channels, _ALONE)
    counts = box_sum(faint.astype(np.float32), 1)
    limit = counts * _rarely_exceeded(channels * np.maximum(counts, 1), _NEARBY)
    return faint, faint & box_sum((counts >= fewest) & (box_sum(np.fmax(power, 0) * faint, 1) < limit), 1)


def _incoherent(light: _Light, faint: np.ndarray, dark: np.ndarray) -> np.ndarray:
    """The dark pixels whose light does not add up in phase either, as it does far below a pixel's noise."""

    def unless_coherent(pixels: np.ndarray, sums: np.ndarray, side: int) -> np.ndarray:
        return _except(pixels, Table(_coherent(Blank(sums.shape, side**2), sums)), float(side))

    left = unless_coherent(dark, light.sums(faint, 2), 2)
    if np.count_nonzero(left) < _FEWEST_LEFT:
        return left
    # The wider windows leave out all that is plainly lit, which would spill over.
    sums = light.sums(dark, 4)
    left = unless_coherent(left, sums, 4)
    return unless_coherent(left, cell_sums(sums, 2), 8) if left.any() else left


@fused
def _except(pixels: np.ndarray, cells: Table, side: float) -> np.ndarray:
    return pixels & ~in_cells(pixels, cells, side)


def _cancels(light: _Light, faint: np.ndarray, void: np.ndarray) -> np.ndarray:
    """The void between lit pixels of opposite phase. Such a pixel is mixed, and their light cancels in it."""
    (rows, columns), between = (
        np.divmod(np.flatnonzero(void & box_sum(~faint, _BRIDGE)), void.shape[1]),
        np.zeros_like(faint),
    )
    # For each direction, the two pixels on either side.
    ways = np.array([(0, 1, 1, 1), (1, 0, 1, -1)])[..., None, None] * np.outer([-1, 1], [1, _BRIDGE])
    y, x = rows + ways[0, ..., None], columns + ways[1, ..., None]
    at = y.clip(0, faint.shape[0] - 1), x.clip(0, faint.shape[1] - 1)
    sides = (light.whitened(*at) * ((at[0] == y) & (at[1] == x) & ~faint[at])).sum(axis=3)
    between[rows, columns] = ((sides[:, :, 0] * sides[:, :, 1]).sum(axis=0) < 0).any(axis=0)
    return between


@fused
def _coherent(
    grid: Blank,
    sums: np.ndarray,
) -> np.ndarray:
    """The cells whose window of 3×3 cells shows light, as those around do."""
    totals, channels = box_sum(sums, 1), len(sums) - 1
    power, count = np.square(totals[:-1]).sum(axis=0), totals[-1]
    shows = power > count * (channels * _rarely_exceeded(channels, _WIDE))
    return shows & ~box_sum(~shows & (count > 0), 1)
