"""Resampling a result onto the pixels of a pinhole without distortion."""

from dataclasses import replace
from typing import Any

import numpy as np

from tofrecon.model import Camera, Result

_ROWS = 64


class Rectification:
    """The resampling of one camera's frames. Size, focal lengths and centre stay, as in `cv2.undistort`.

    Each new pixel takes the values of the nearest old one. Its depth then follows the surface's slope over
    the remaining part of a pixel. That is done in 1 / Z, which is linear on a plane.

    Attributes:
        camera: the pinhole.
        cropped_share: the share of the old pixels that the pinhole does not see.
    """

    def __init__(self, camera: Camera, shape: tuple[int, ...]) -> None:
        (fx, skew, cx), (_, fy, cy), _ = camera.matrix
        self.camera = Camera.pinhole(fx, fy, cx, cy)
        self._changes_nothing = not skew and (camera.distortion is None or not camera.distortion.any())
        old_rays = camera.rays(shape)
        new_rays = old_rays if self._changes_nothing else self.camera.rays(shape)
        self._old_cosine, self._new_cosine = (
            rays[..., 2].astype(np.float32) for rays in (old_rays, new_rays)
        )
        self.cropped_share = 0.0
        if self._changes_nothing:
            return
        self.cropped_share = 1 - float(_is_inside(self.camera.pixels(old_rays), shape).mean())
        sources = camera.pixels(new_rays)
        is_seen = _is_inside(sources, shape)
        sources[~is_seen] = 0
        column, row = np.moveaxis(nearest := np.rint(sources), -1, 0).astype(np.intp)
        self._nearest, self._unseen = row * shape[-1] + column, np.flatnonzero(~is_seen)
        self._offsets = np.moveaxis(sources - nearest, -1, 0)[::-1].astype(np.float32, order="C")

    def __call__(self, frame: Result) -> Result:
        if self._changes_nothing:
            return replace(frame, camera=self.camera)
        unseen = {"amplitude": 0, "confidence": 0, "status": 0, "uncertainty_m": np.nan}
        images: dict[str, Any] = {
            name: self.nearest(getattr(frame, name), fill) for name, fill in unseen.items()
        }
        return replace(frame, camera=self.camera, depth=self.z(frame.depth) / self._new_cosine, **images)

    def nearest(self, image: np.ndarray, unseen: float) -> np.ndarray:
        """The image on the new pixels. A pixel that the old camera does not see gets the value `unseen`."""
        if self._changes_nothing:
            return image
        new = image.take(self._nearest)
        new.reshape(-1)[self._unseen] = unseen
        return new

    def z(self, distance: np.ndarray) -> np.ndarray:
        """Z on the new pixels, from the radial distance on the old ones."""
        if self._changes_nothing:
            return distance * self._old_cosine
        with np.errstate(divide="ignore", invalid="ignore"):
            old = 1 / (distance * self._old_cosine)
            new = self.nearest(old, np.nan)
            for offset, slopes in zip(self._offsets, _slopes(old), strict=True):
                new += offset * slopes.take(self._nearest)
            new[new <= 0] = np.nan
            return 1 / new


def _is_inside(pixels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    column, row = pixels[..., 0], pixels[..., 1]
    return (column > -0.5) & (column < shape[-1] - 0.5) & (row > -0.5) & (row < shape[-2] - 0.5)


def _slopes(image: np.ndarray) -> np.ndarray:
    """Along each axis, the gentlest of the four steps around each pixel, or 0 unless all go the same way.

    This is the minmod limiter. It takes no edge for a slope, and so makes no flying pixel. Beside holes, two
    steps are enough.
    """
    padded, slopes = np.pad(image, 2, constant_values=np.nan), np.empty((2, *image.shape), image.dtype)
    # A few rows at a time stay in the processor's cache.
    for start in range(0, len(image), _ROWS):
        block, rows = padded[start : start + _ROWS + 4], slice(start, start + _ROWS)
        slopes[0, rows], slopes[1, rows] = _minmod(block[:, 2:-2]), _minmod(block[2:-2].T).T
    return slopes


def _minmod(lines: np.ndarray) -> np.ndarray:
    """The limited slope along the first axis, which has two more lines at each end."""
    steps = lines[1:] - lines[:-1]

    def of_four(combine: np.ufunc, values: np.ndarray) -> np.ndarray:
        pairs = combine(values[1:], values[:-1])
        return combine(pairs[2:], pairs[:-2])

    slopes = np.fmax(of_four(np.fmin, steps), 0) + np.fmin(of_four(np.fmax, steps), 0)
    return slopes * (of_four(np.add, np.isfinite(steps).view(np.uint8)) > 1)
