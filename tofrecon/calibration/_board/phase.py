"""A rough model of the arctangent's phase, which serves until the waveform is fitted."""

from dataclasses import dataclass

import numpy as np

from tofrecon.calibration._curve import GRID
from tofrecon.model import Sensor

_WIGGLES = 3
_USUAL_WIGGLE_RAD, _USUAL_DRIFT_RAD_PER_C = 0.1, 0.1
_FLATTEST = 0.2


@dataclass(frozen=True, eq=False)
class PhaseModel:
    """measured = ψ + a Fourier series in ψ, where ψ = 4π f d / c + offset + drift × `warmth` (V,).

    A frequency's terms are the drift, then the series' cosines and sines.
    """

    sensor: Sensor
    warmth: np.ndarray

    @property
    def orders(self) -> np.ndarray:
        """With N even steps, the error repeats N times a period."""
        steps = self.sensor.phase_steps_rad
        if np.allclose(np.exp(1j * len(steps) * (steps - steps[0])), 1, atol=0.05):
            return len(steps) * np.arange(1, _WIGGLES + 1)
        return np.arange(1, 2 * len(steps) + 1)

    @property
    def usual_sizes(self) -> np.ndarray:
        """Of one frequency's terms."""
        repeats = np.maximum(self.orders / len(self.sensor.phase_steps_rad), 1)
        return np.append(_USUAL_DRIFT_RAD_PER_C, np.tile(_USUAL_WIGGLE_RAD / repeats**2, 2))

    def basis(self, phase: np.ndarray) -> np.ndarray:
        return self._basis()[_nodes(phase)]

    def wiggle(self, terms: np.ndarray, phase: np.ndarray) -> np.ndarray:
        return (self._basis() @ terms[1:])[_nodes(phase)]

    def slope(self, terms: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """Of the measured phase by ψ."""
        return np.maximum(1 + np.gradient(self._basis() @ terms[1:], GRID), _FLATTEST)[_nodes(phase)]

    def straightened(self, terms: np.ndarray, phasors: np.ndarray) -> np.ndarray:
        """The phasors, turned to the phase ψ."""
        wiggle = self._basis() @ terms[1:]
        turns = np.exp(-1j * np.interp(GRID, GRID + wiggle, wiggle, period=2 * np.pi)).astype(np.complex64)
        return phasors * turns[_nodes(np.angle(phasors))]

    def _basis(self) -> np.ndarray:
        angles = GRID[:, None] * self.orders
        return np.hstack([np.cos(angles), np.sin(angles)])


def wrapped(angle: np.ndarray) -> np.ndarray:
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


def _nodes(phase: np.ndarray) -> np.ndarray:
    return np.rint(phase / GRID[1]).astype(np.int64) % len(GRID)
