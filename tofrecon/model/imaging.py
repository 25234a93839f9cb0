"""The imaging operator K of Geiping and Moeller (2018), from a fine image to the sensor's pixels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model._checks import gpu_of


@dataclass(frozen=True)
class Downsampling:
    """K on the last two axes: an optional Gaussian blur, then the mean of each factor × factor block.

    `blur_px` is the blur's standard deviation in fine pixels. K takes CuPy arrays too.
    """

    factor: int = 1
    blur_px: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.factor, int | np.integer) or self.factor < 1:
            raise InputError(f"the upsampling factor must be a whole number of at least 1, not {self.factor}")
        if not 0 <= self.blur_px < np.inf:
            raise InputError(f"the blur must be 0 or a positive number of pixels, not {self.blur_px}")

    def __call__(self, fine: np.ndarray) -> np.ndarray:
        """K: from (..., sH, sW) to (..., H, W)."""
        s = self.factor
        if fine.shape[-2] % s or fine.shape[-1] % s:
            raise InputError(f"an image of {fine.shape[-2:]} has no whole number of {s}×{s} blocks; crop it")
        blurred = self._blur(fine)
        # Adding strided views is several times faster than a mean over two short axes.
        rows = sum((blurred[..., i::s, :] for i in range(1, s)), start=blurred[..., ::s, :] / 1.0)
        return sum((rows[..., j::s] for j in range(1, s)), start=rows[..., ::s]) / s**2

    def adjoint(self, coarse: np.ndarray) -> np.ndarray:
        """Kᵀ: from (..., H, W) to (..., sH, sW)."""
        return self._blur(self.enlarge(coarse / self.factor**2))

    def enlarge(self, coarse: np.ndarray) -> np.ndarray:
        """Repeat each pixel over its block."""
        return coarse.repeat(self.factor, axis=-1).repeat(self.factor, axis=-2)

    @property
    def squared_norm(self) -> float:
        """‖K‖², attained by a constant image."""
        return 1 / self.factor**2

    def band(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """K along an axis of `size` sensor pixels: the fine pixels that each one sees, and their weights.

        Both are (size, taps). At the border, reflection makes a fine pixel appear more than once.
        """
        s = self.factor
        taps = np.convolve(_gaussian(self.blur_px), np.full(s, 1 / s))
        seen = s * np.arange(size)[:, None] + np.arange(len(taps)) - (len(taps) - s) // 2
        seen %= 2 * s * size
        return np.minimum(seen, 2 * s * size - 1 - seen), np.tile(taps, (size, 1))

    def with_true_width(self) -> "Downsampling":
        """The K whose weights have the variance `blur_px`². A narrow Gaussian loses some when sampled."""
        if not 0 < self.blur_px < 1:
            return self
        widths = np.linspace(0.125, 1, 36)
        variances = [w @ (np.arange(len(w)) - len(w) // 2) ** 2 for w in map(_gaussian, widths)]
        return Downsampling(self.factor, float(np.interp(self.blur_px**2, variances, widths)))

    def _blur(self, image: np.ndarray) -> np.ndarray:
        if not self.blur_px:
            return image
        if gpu_of(image) is not None:
            return _blur_on_gpu(_blur_on_gpu(image, self.blur_px, -2), self.blur_px, -1)
        from scipy.ndimage import gaussian_filter

        # Reflection about the pixel edge makes the blur its own adjoint.
        return gaussian_filter(image / 1.0, self.blur_px, mode="reflect", axes=(-2, -1))


def _gaussian(blur_px: float) -> np.ndarray:
    """The weights of SciPy's Gaussian filter."""
    radius = int(4 * blur_px + 0.5)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (blur_px or 1)) ** 2)
    return weights / weights.sum()


def _blur_on_gpu(image: Any, blur_px: float, axis: int) -> Any:
    """SciPy's Gaussian filter along a negative axis. CuPy's own would upload its weights at every call."""
    import cupy

    weights, size = _gaussian(blur_px), image.shape[axis]
    radius = len(weights) // 2
    cycle = (cupy.arange(size + 2 * radius) - radius) % (2 * size)
    padded = image.take(cupy.minimum(cycle, 2 * size - 1 - cycle), axis)
    later_axes = (slice(None),) * (-1 - axis)
    return sum(
        weight * padded[..., start : start + size, *later_axes]
        for start, weight in enumerate(weights.tolist())
    )
