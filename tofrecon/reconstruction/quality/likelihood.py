"""The Gaussian likelihood of a depth for single pixels or pooled cells, without any prior on the surface.

`outside.py` uses it to compare depths that the method was not allowed to try.
"""

from dataclasses import dataclass

import numpy as np

from tofrecon.model._phasors import squared
from tofrecon.reconstruction.signal.analysis import Signal
from tofrecon.reconstruction.signal.frequencies import best_depth, overlap


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Phasors (F, count) modelled as amplitude · gain · exp(i k depth), with this variance in each part."""

    signal: Signal
    phasors: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, signal: Signal, pixels: np.ndarray) -> "Likelihood":
        """Take the pixels with these flat indices. Stray light counts as noise, and a missing phasor as 0."""
        phasors = signal.ideal_phasors.reshape(len(signal.phasors), -1).take(pixels, axis=1)
        variance = signal.variance.take(pixels) * signal.stray_factor.take(pixels)
        return cls(signal, phasors, variance * signal.ideal_spread)

    def best(self, bounds: tuple[float, float]) -> np.ndarray:
        """Find the maximum-likelihood depths within `bounds`."""
        return best_depth(self.signal.sensor.wavenumbers, self._gains * self.phasors, bounds).clip(*bounds)

    def amplitude(self, depth: np.ndarray) -> np.ndarray:
        """Fit the amplitudes at these depths, by non-negative least squares."""
        total = overlap(self.signal.sensor.wavenumbers, self._gains * self.phasors, depth)
        return np.maximum(total, 0) / (self._gains**2).sum()

    def misfit(self, depth: np.ndarray) -> np.ndarray:
        """χ² under these depths, with the amplitude that suits them."""
        explained = self.amplitude(depth) ** 2 * (self._gains**2).sum()
        return (squared(self.phasors).sum(axis=0) - explained) / self.variance

    def least_misfit(self) -> np.ndarray:
        """The part of χ² that lies in the phasors' lengths, which no depth lowers."""
        explained = (self._gains * np.abs(self.phasors)).sum(axis=0) ** 2 / (self._gains**2).sum()
        return (squared(self.phasors).sum(axis=0) - explained) / self.variance

    @property
    def usual_misfit(self) -> float:
        """The χ² that the right depth rarely exceeds."""
        return 3.0 * len(self.phasors) + 3

    @property
    def _gains(self) -> np.ndarray:
        return self.signal.gains.astype(np.float32)[:, None]
