"""The lens's blur and the pixels' area, as the imaging operator K of Geiping and Moeller (2018)."""

from dataclasses import dataclass

import numpy as np

from tofrecon.model.effects._effect import Effect, Grid, Prior
from tofrecon.model.imaging import Downsampling


@dataclass(frozen=True, eq=False)
class Blur(Effect):
    """A Gaussian blur, followed by the mean of a grid's points over each sensor pixel.

    The value is the Gaussian's standard deviation in sensor pixels. It is linear, and so acts on samples as
    on phasors. The fit's cells are too coarse to show it, so it is estimated from a frame's edges.
    """

    def priors(self, grid: Grid) -> list[Prior]:
        return [Prior(0.4, [0.0]), Prior(0.6, [0.5], 0.2)]

    @property
    def width_px(self) -> float:
        return abs(float(self.known_values.sum()))

    def imaging(self, grid: Grid) -> Downsampling:
        return _imaging(self.known_values, grid)

    def apply(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        return _imaging(values, grid)(light)

    def __call__(self, light: np.ndarray, grid: Grid) -> np.ndarray:
        return self.imaging(grid)(light)

    def vjp(self, light: np.ndarray, weights: np.ndarray, grid: Grid) -> np.ndarray:
        return self.imaging(grid).adjoint(weights)


def _imaging(values: np.ndarray, grid: Grid) -> Downsampling:
    factor = round(1 / grid.spacing)
    return Downsampling(factor, abs(float(values.sum())) * factor)
