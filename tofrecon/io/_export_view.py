"""The conversion of each frame for an export, whatever the format."""

import warnings
from dataclasses import replace

import numpy as np

from tofrecon.errors import DataWarning
from tofrecon.io._export_filter import PixelFilter
from tofrecon.io._export_source import required
from tofrecon.io._rectification import Rectification
from tofrecon.model import Camera, Result


class ExportView:
    """The conversion of stored frames to the exported lens, choice of pixels and kind of depth."""

    def __init__(
        self, first: Result, camera: Camera | None, kind: str | None, pixels: PixelFilter, rectify: bool
    ) -> None:
        shape, stored = first.depth.shape, "z" if first.depth_is_z else "radial"
        self.kind = kind or (stored if camera is None else "z")
        self.camera, self.cropped_share, self._pixels = camera, 0.0, pixels
        self.rays = _rays(required(camera), shape) if rectify or self.kind != stored else None
        # What turns the stored depth into a radial one. It is NaN where the lens has no ray.
        self._scale = None
        if self.rays is not None:
            cosine = self.rays[..., 2]
            self._scale = 1 / cosine if first.depth_is_z else 0 * cosine + 1
        self._rectification = Rectification(required(camera), shape) if rectify else None
        if self._rectification:
            self.camera, self.cropped_share = self._rectification.camera, self._rectification.cropped_share
            self.rays = _rays(self.camera, shape)

    def frame(self, stored: Result) -> Result:
        """The frame with only the pixels to keep. Wherever rays are needed, its depth is radial."""
        frame = stored
        if self._scale is not None:
            depth, uncertainty = self._scale * stored.depth, self._scale * stored.uncertainty_m
            frame = replace(stored, depth=depth, uncertainty_m=uncertainty, depth_is_z=False)
        frame = replace(frame, depth=np.where(self._pixels.kept(frame), frame.depth, np.nan))
        return self._rectification(frame) if self._rectification else frame

    def depth(self, frame: Result) -> np.ndarray:
        """The depth image to write, as Z or radial distance, from a frame that `frame` has made."""
        if self.rays is not None and self.kind == "z":
            return frame.depth * self.rays[..., 2]
        return frame.depth


def _rays(camera: Camera, shape: tuple[int, ...]) -> np.ndarray:
    # Each coordinate is an image of its own in memory, which makes the arithmetic of a frame faster.
    rays = np.moveaxis(np.moveaxis(camera.rays(shape), -1, 0).astype(np.float32, order="C"), 0, -1)
    if count := np.isnan(rays[..., 2]).sum():
        warnings.warn(
            f"the lens distortion folds back before {count:,} of the {rays[..., 2].size:,} pixels, which are "
            "exported as invalid; to keep them, calibrate the lens with views that reach the corners",
            DataWarning,
            stacklevel=4,
        )
    return rays
