"""The noise of a raw sample."""

from dataclasses import dataclass

import numpy as np

from tofrecon.errors import InputError


@dataclass(frozen=True)
class NoiseModel:
    """variance = floor + gain × level, in the samples' unit: read noise plus shot noise.

    The level is a pixel's mean over its phase steps. It includes the black level, so `floor` may be negative.
    """

    floor: float
    gain: float = 0.0

    def __post_init__(self) -> None:
        if not (np.isfinite(self.floor) and 0 <= self.gain < np.inf and (self.floor > 0 or self.gain > 0)):
            raise InputError(
                f"a noise floor of {self.floor} and gain of {self.gain} give no positive variance"
            )

    def variance(self, level: np.ndarray) -> np.ndarray:
        """The variance of one sample of a pixel at this level; never negative."""
        return np.maximum(self.floor + self.gain * level, 0)


def chi_squared_median(freedom: int) -> float:
    """Wilson and Hilferty's median of χ², over its degrees of freedom."""
    return (1 - 2 / (9 * freedom)) ** 3
