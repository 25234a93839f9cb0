"""A depth image as small oriented patches."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

# Steeper than this, a patch is as likely a jump in depth as a surface.
_LEAST_COSINE = 0.17
# A slope counts half if its tangent changes by this much from one patch to the next.
_ROUGH = 0.8
# A plane is continued beyond the view only to these multiples of its distance at the border.
_CONTINUED = 0.3, 1.5


@dataclass(frozen=True, eq=False)
class Patches:
    """What each pixel of a grid sees. All fields are float32 and end in the grid's shape.

    Attributes:
        rays, normals: (3, ...) unit vectors; a normal faces the camera.
        distance_m: along the ray.
        solid_angle: of the pixel.
        place: (2, ...), its row and column in the grid.
        soundness: from 0, where the patch is too thin or too rough to show its normal, to 1, the default.
    """

    rays: np.ndarray
    normals: np.ndarray
    distance_m: np.ndarray
    solid_angle: np.ndarray
    place: np.ndarray
    soundness: np.ndarray = field(default_factory=lambda: np.ones((), np.float32))

    def __post_init__(self) -> None:
        if self.soundness.shape != self.distance_m.shape:
            object.__setattr__(self, "soundness", np.broadcast_to(self.soundness, self.distance_m.shape))

    @classmethod
    def of(cls, distance_m: np.ndarray, rays: np.ndarray) -> "Patches":
        """Build the patches from positive radial distances (H, W), at least 2×2, and their `Camera.rays`."""
        rays, distance_m = np.moveaxis(rays, -1, 0).astype(np.float32), distance_m.astype(np.float32)
        x, y = rays[:2] / rays[2]
        (x_down, x_right), (y_down, y_right) = np.gradient(x), np.gradient(y)
        stretch = x_right * y_down - x_down * y_right
        stretch = np.where(np.abs(stretch) > 1e-12, stretch, np.float32(1e-12))
        # On a plane, 1 / Z is linear in x and y, and its coefficients are the normal.
        nearness = 1 / (distance_m * rays[2])
        (down, bend_down), (right, bend_right) = (
            one_sided_slope(nearness),
            (each.T for each in one_sided_slope(nearness.T)),
        )
        # On average, the visible side of a thin thing faces the camera.
        sound_down, sound_right = (
            1 / (1 + (bend / (_ROUGH**2 * np.abs(stretch))) ** 2) for bend in (bend_down, bend_right)
        )
        down, right = down * sound_down, right * sound_right
        along_x, along_y = (
            (right * y_down - down * y_right) / stretch,
            (down * x_right - right * x_down) / stretch,
        )
        normals = -np.stack([along_x, along_y, nearness - along_x * x - along_y * y])
        normals /= np.sqrt((normals**2).sum(axis=0))
        return cls(
            rays,
            normals,
            distance_m,
            np.abs(stretch) * rays[2] ** 3,
            np.indices(x.shape, np.float32),
            sound_down * sound_right,
        )

    def __getitem__(self, index: tuple[Any, ...]) -> "Patches":
        return Patches(*(getattr(self, each.name)[..., *index] for each in fields(self)))

    @property
    def points(self) -> np.ndarray:
        return self.rays * self.distance_m

    @property
    def cosine(self) -> np.ndarray:
        """The cosine of the angle of incidence."""
        return np.maximum(-(self.normals * self.rays).sum(axis=0), _LEAST_COSINE)

    @property
    def shading(self) -> np.ndarray:
        """The direct light that a white patch returns from a source of strength 1."""
        return self.cosine / self.distance_m**2

    @property
    def area(self) -> np.ndarray:
        return self.solid_angle / self.shading

    def continued(self, rows: np.ndarray, columns: np.ndarray) -> tuple["Patches", tuple[np.ndarray, ...]]:
        """The patches at places outside the grid, on the planes of its border; and their border pixels."""
        height, width = self.distance_m.shape
        inset_y, inset_x = int(height > 4), int(width > 4)
        border = rows.clip(inset_y, height - 1 - inset_y), columns.clip(inset_x, width - 1 - inset_x)
        edge, pinhole = self[border], self.rays / self.rays[2]
        per_row = (pinhole[:, -1] - pinhole[:, 0]).mean(axis=1, keepdims=True) / (height - 1)
        per_column = (pinhole[..., -1] - pinhole[..., 0]).mean(axis=1, keepdims=True) / (width - 1)
        rays = pinhole[:, *border] + per_row * (rows - border[0]) + per_column * (columns - border[1])
        rays = (rays / np.sqrt((rays**2).sum(axis=0))).astype(np.float32)
        cosine = np.maximum(-(edge.normals * rays).sum(axis=0), _LEAST_COSINE)
        distance = edge.distance_m * np.clip(edge.cosine / cosine, *_CONTINUED)
        solid_angle = edge.solid_angle * (rays[2] / edge.rays[2]) ** 3
        return Patches(
            rays, edge.normals, distance, solid_angle, np.array([rows, columns], np.float32), edge.soundness
        ), border


def one_sided_slope(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the slope along the first axis, from the straighter side, and so never across a jump.

    Also the square of that side's bend, over the image's own value.
    """
    steps = np.diff(image, axis=0)
    steps = steps[np.clip(np.r_[1, 0, : len(steps), len(steps) - 1, len(steps) - 2], 0, len(steps) - 1)]
    before, after = steps[1:-2] / image, steps[2:-1] / image
    bends = (before - steps[:-3] / image) ** 2, (after - steps[3:] / image) ** 2
    bend_before, bend_after = bends[0] + 0.02 * before**2 + 1e-6, bends[1] + 0.02 * after**2 + 1e-6
    return image * (before + (after - before) / (1 + (bend_after / bend_before) ** 2)), np.minimum(*bends)
