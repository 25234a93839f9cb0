"""A recording as an animated GIF, written one frame at a time."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.ticker import MaxNLocator
from PIL import GifImagePlugin, Image, ImageColor, ImageDraw, ImageFont

from tofrecon.io._pictures import DEPTH_COLORS, INVALID_COLOR, colormap

# All frames share one palette: the depth colours, the invalid one, and greys from white to black for text.
_LEVELS, _INVALID, _WHITE, _GREYS = 239, 239, 240, 16
# A GIF counts in hundredths of a second, and browsers stretch a delay of one to ten.
_TICKS_PER_S, _LEAST_TICKS, _MOST_TICKS = 100, 2, 2**16 - 1
_LEAST_SIDE_PX, _MARGIN_PX, _LINE_PX, _BAR_PX = 320, 12, 18, 10


def write_gif(
    path: Path, depths_m: Iterable[np.ndarray], times_s: np.ndarray, label: str, limits: tuple[float, float]
) -> None:
    """Write an endless loop at the pace of `frame_times`. A frame that would last under 20 ms is left out."""
    delays, canvas = _delays(times_s), None
    with path.open("wb") as file:
        for index, depth in enumerate(depths_m):
            if canvas is None:
                canvas = _Canvas(depth.shape, label, limits)
                file.writelines(GifImagePlugin.getheader(canvas.image(depth, ""), info={"loop": 0})[0])
            if index in delays:
                # `Image.save` would hold all frames in memory.
                image = canvas.image(depth, f"frame {index}, {times_s[index]:.2f} s")
                blocks = GifImagePlugin.getdata(image, duration=delays[index] * 1000 // _TICKS_PER_S)
                file.writelines(blocks)
                # Pillow keeps this list on a class, which only the cycle collector frees.
                blocks.clear()
        file.write(b";")


def _delays(times_s: np.ndarray) -> dict[int, int]:
    """The ticks of each frame that is shown. Rounding the times, not the intervals, lets no error add up."""
    *starts, end = np.rint(_TICKS_PER_S * times_s).tolist()
    shown = {0: starts[0]}
    last = starts[0]
    for index, start in enumerate(starts):
        if start - last >= _LEAST_TICKS:
            shown[index] = last = start
    ticks = np.diff([*shown.values(), end]).clip(_LEAST_TICKS, _MOST_TICKS)
    return dict(zip(shown, map(int, ticks), strict=True))


class _Canvas:
    """A depth image over its scale and a caption."""

    def __init__(self, shape: tuple[int, ...], label: str, limits: tuple[float, float]) -> None:
        self._limits, self._zoom = limits, -(-_LEAST_SIDE_PX // max(shape))
        self._font = ImageFont.load_default(12)
        self._width = max(self._zoom * shape[1], _LEAST_SIDE_PX)
        self._bar = np.linspace(0, _LEVELS, self._width - 2 * _MARGIN_PX, endpoint=False).astype(np.uint8)
        self._legend = Image.new("L", (self._width, _MARGIN_PX // 2 + _BAR_PX + 2 * _LINE_PX + 4))
        draw, (near, far) = ImageDraw.Draw(self._legend), limits
        top = _MARGIN_PX // 2 + _BAR_PX
        for value in MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(near, far):
            if near <= value <= far:
                x = _MARGIN_PX + round((len(self._bar) - 1) * (value - near) / (far - near))
                draw.line([(x, top), (x, top + 2)], 255)
                draw.text((x, top + 3), f"{value:g}", 255, self._font, "ma")
        self._baseline = self._legend.height - 6
        draw.text((_MARGIN_PX, self._baseline), label, 255, self._font, "ls")
        colors = colormap(DEPTH_COLORS)((np.arange(_LEVELS) + 0.5) / _LEVELS, bytes=True)[:, :3]
        greys = np.linspace(255, 0, _GREYS).repeat(3).astype(np.uint8)
        self._palette = colors.tobytes() + bytes(ImageColor.getrgb(INVALID_COLOR)) + greys.tobytes()

    def image(self, depth_m: np.ndarray, caption: str) -> Image.Image:
        near, far = self._limits
        levels = (_LEVELS * (depth_m - near) / (far - near)).clip(0, _LEVELS - 1)
        codes = np.nan_to_num(levels, nan=_INVALID).astype(np.uint8)
        codes = codes.repeat(self._zoom, axis=0).repeat(self._zoom, axis=1)
        left, odd = divmod(self._width - codes.shape[1], 2)
        codes = np.pad(codes, [(0, 0), (left, left + odd)], constant_values=_WHITE)
        ink = self._legend.copy()
        ImageDraw.Draw(ink).text((self._width - _MARGIN_PX, self._baseline), caption, 255, self._font, "rs")
        legend = _WHITE + np.asarray(ink) // (256 // _GREYS)
        legend[_MARGIN_PX // 2 : _MARGIN_PX // 2 + _BAR_PX, _MARGIN_PX:-_MARGIN_PX] = self._bar
        image = Image.fromarray(np.vstack([codes, legend]))
        image.putpalette(self._palette)
        return image
