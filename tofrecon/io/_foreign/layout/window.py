"""The part of each stored image that is kept, and which way up."""

from dataclasses import dataclass

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign.settings.options import positions
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.model import Camera

# Of OpenCV's distortion coefficients, those that change their sign with x, and with y.
_ODD_IN_X, _ODD_IN_Y = (3, 8, 9, 13), (2, 10, 11, 12)


@dataclass(frozen=True)
class Window:
    stored_shape: tuple[int, ...]
    rows: range
    columns: range

    @classmethod
    def stated(cls, profile: SensorProfile, stored_shape: tuple[int, ...]) -> "Window":
        kept = []
        for name, size in zip(("rows", "columns"), stored_shape, strict=True):
            chosen = positions(getattr(profile, name), size)
            if not chosen:
                raise InputError(
                    f"--{name} {getattr(profile, name)} leaves none of the {size} {name}; correct it"
                )
            kept.append(chosen[::-1] if getattr(profile, f"flip_{name}") else chosen)
        return cls(stored_shape, *kept)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def is_whole(self) -> bool:
        return (self.rows, self.columns) == tuple(map(range, self.stored_shape))

    def cut(self, images: np.ndarray) -> np.ndarray:
        """The kept part of stored images. An array of any other shape is returned unchanged."""
        if images.shape[-2:] != self.stored_shape:
            return images
        rows, columns = (
            slice(kept.start, kept.stop if kept.stop >= 0 else None, kept.step)
            for kept in (self.rows, self.columns)
        )
        return images[..., rows, columns]

    def camera(self, stored: Camera) -> Camera:
        """The lens of the kept part, from the lens of the stored images. A flip also mirrors the rays."""
        if self.is_whole:
            return stored
        x, y = self.columns, self.rows
        to_kept = np.linalg.inv([[x.step, 0, x.start], [0, y.step, y.start], [0, 0, 1]])
        matrix = to_kept @ stored.matrix @ np.diag([np.sign(x.step), np.sign(y.step), 1]) + 0.0
        if stored.distortion is None:
            return Camera(matrix)
        signs = np.ones(14)
        signs[list(_ODD_IN_X)], signs[list(_ODD_IN_Y)] = np.sign(x.step), np.sign(y.step)
        return Camera(matrix, stored.distortion * signs[: len(stored.distortion)])
