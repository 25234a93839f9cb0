"""Resampling a result onto the pixels of a pinhole without distortion."""

from dataclasses import replace

import numpy as np

from tofrecon.model import Camera, Result
from tofrecon.model.result import IMAGE_TYPES


class Rectification:
    """For the frames of one camera. Size, focal lengths and principal point stay, as in `cv2.undistort`.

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
        old_rays, new_rays = camera.rays(shape), self.camera.rays(shape)
        self._old_cosine, self._new_cosine = old_rays[..., 2], new_rays[..., 2]
        self.cropped_share = 1 - float(_is_inside(self.camera.pixels(old_rays), shape).mean())
        sources = camera.pixels(new_rays)
        self._is_seen = _is_inside(sources, shape)
        sources[~self._is_seen] = 0
        nearest = np.rint(sources).astype(int)
        self._nearest = nearest[..., 1], nearest[..., 0]
        self._offsets = np.moveaxis(sources - nearest, -1, 0)[::-1]

    def __call__(self, frame: Result) -> Result:
        if self._changes_nothing:
            return replace(frame, camera=self.camera)
        images = {name: getattr(frame, name)[self._nearest] for name in IMAGE_TYPES}
        with np.errstate(divide="ignore", invalid="ignore"):
            old = 1 / (frame.depth * self._old_cosine)
            new = old[self._nearest]
            for axis, offset in enumerate(self._offsets):
                new += offset * _slopes(old, axis)[self._nearest]
            images["depth"] = np.where(new > 0, 1 / (new * self._new_cosine), np.nan)
        for name, unseen in ("depth", np.nan), ("uncertainty_m", np.nan), ("amplitude", 0), ("confidence", 0):
            images[name][~self._is_seen] = unseen
        return replace(frame, camera=self.camera, **images)


def _is_inside(pixels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return ((pixels > -0.5) & (pixels < np.array([shape[-1], shape[-2]]) - 0.5)).all(axis=-1)


def _slopes(image: np.ndarray, axis: int) -> np.ndarray:
    """The gentlest of the four steps around each pixel, or 0 unless they all go the same way.

    This is the minmod limiter. It takes no edge for a slope, and so makes no flying pixel. Beside holes, two
    steps are enough.
    """
    lines = np.pad(np.moveaxis(image, axis, 0), [(2, 2), (0, 0)], constant_values=np.nan)
    steps = np.diff(lines, axis=0)
    around = np.stack([steps[start : start + image.shape[axis]] for start in range(4)])
    slopes = np.maximum(np.fmin.reduce(around), 0) + np.minimum(np.fmax.reduce(around), 0)
    return np.moveaxis(np.where(np.isfinite(around).sum(axis=0) > 1, slopes, 0), 0, axis)
