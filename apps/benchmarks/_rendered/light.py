"""The light that reaches the benchmark's lens, and how it changes when something moves."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

LIGHT_SPEED = 299_792_458.0
# Rays along each side of a sensor pixel.
RAYS = 2


def wavenumber(mhz: float) -> float:
    """Radians of phase for a metre of depth."""
    return 4e6 * np.pi * mhz / LIGHT_SPEED


def in_pixels(image: np.ndarray) -> np.ndarray:
    """The mean over each sensor pixel's rays."""
    return np.mean([image[row::RAYS, column::RAYS] for row, column in np.ndindex(RAYS, RAYS)], axis=0)


@dataclass(frozen=True)
class Light:
    """Images with one value for each ray.

    Attributes:
        depth: radial metres; NaN where a ray meets nothing.
        direct: the light that has bounced once.
        phasors: by frequency in MHz, the sum of light × exp(i × phase) over all paths. At 0, the total.
        focal_px: in sensor pixels. The principal point is the image's centre.
    """

    depth: np.ndarray
    direct: np.ndarray
    phasors: dict[int, np.ndarray]
    focal_px: float

    def at(self, frequencies_mhz: list[int]) -> "Light":
        return replace(self, phasors={mhz: self.phasors[mhz] for mhz in frequencies_mhz})

    def _from_centre(self) -> tuple[np.ndarray, np.ndarray]:
        """Each ray's row and column, in sensor pixels from the image's centre."""
        rows, columns = ((np.arange(side) - (side - 1) / 2) / RAYS for side in self.depth.shape)
        return rows[:, None], columns[None]

    def panned(self, pixels: float) -> "Light":
        """After the camera has turned to the right by `pixels`. The place stays lit as it was."""
        if not pixels:
            return self
        y, x = self._from_centre()
        before = np.arctan(x / self.focal_px)
        after = before + pixels / self.focal_px
        source = np.broadcast_arrays(y * np.cos(before) / np.cos(after), self.focal_px * np.tan(after))
        where = [RAYS * part + (side - 1) / 2 for part, side in zip(source, self.depth.shape, strict=True)]

        def seen(image: np.ndarray, order: int) -> np.ndarray:
            return ndimage.map_coordinates(image, where, order=order, mode="nearest")

        phasors = {mhz: seen(image, 1) for mhz, image in self.phasors.items()}
        return Light(seen(self.depth, 0), seen(self.direct, 0), phasors, self.focal_px)

    def with_plate(self, pixels: float) -> "Light":
        """Behind a bright, three-lobed plate, `pixels` to the right of the centre.

        It stands at 0.6 of the distance of the nearest tenth of the place, and exchanges no light with it.
        """
        y, x = self._from_centre()
        height, x = self.depth.shape[0] / RAYS, x - pixels
        cover = np.clip(
            0.5 + RAYS * (height * (0.16 + 0.05 * np.sin(3 * np.arctan2(y, x))) - np.hypot(x, y)), 0, 1
        )
        plane_m = 0.6 * np.nanquantile(self.depth, 0.1)
        depth = plane_m * np.sqrt(1 + ((x + pixels) ** 2 + y**2) / self.focal_px**2)
        direct = np.nanquantile(self.direct * self.depth**2, 0.9) * plane_m / depth**3
        phasors = {
            mhz: image + cover * (direct * np.exp(1j * wavenumber(mhz) * depth) - image)
            for mhz, image in self.phasors.items()
        }
        inside = cover > 0.5
        return Light(
            np.where(inside, depth, self.depth), np.where(inside, direct, self.direct), phasors, self.focal_px
        )
