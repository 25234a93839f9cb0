"""The demodulation contrast of each frequency, which falls as the frequency rises."""

from dataclasses import dataclass

import numpy as np

from tofrecon.model.effects._effect import Factor, Grid, Prior, each_frequency


@dataclass(frozen=True, eq=False)
class Gains(Factor):
    """Each frequency's gain. The values are the logarithms of its amplitude over the common one."""

    def priors(self, grid: Grid) -> list[Prior]:
        return [Prior(1.0, np.zeros(len(grid.sensor.frequencies_hz)), 1.0)]

    def factor(self, values: np.ndarray, like: np.ndarray, grid: Grid) -> np.ndarray:
        return np.exp(values)[:, None, None]

    def by_values(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        return each_frequency(self.apply(values, light, grid)[:, None])
