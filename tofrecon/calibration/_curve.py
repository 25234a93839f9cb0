"""The samples that a waveform predicts, and how observations depart from them.

Every pixel of every frame has its own amplitude and background. Both are projected out here, so all fits
see only the direction of the N samples (variable projection).
"""

from dataclasses import dataclass, fields

import numpy as np

from tofrecon.calibration._harmonics import TABLE_PHASES, sample_derivatives
from tofrecon.calibration._sweep import Observations
from tofrecon.calibration._weights import trust
from tofrecon.model import Sensor, Waveform

_NODES = len(TABLE_PHASES)


@dataclass(frozen=True, eq=False)
class Misfit:
    """Observations against a curve. Arrays end in the axes (T, P).

    Attributes:
        node: the nearest entry of the curve's tables.
        energy: the squared length of the predicted samples at unit amplitude.
        residual: (N, T, P), what amplitude and background cannot explain.
        tangent: (N, T, P), how that part of the prediction grows with the phase.
    """

    node: np.ndarray
    amplitude: np.ndarray
    energy: np.ndarray
    residual: np.ndarray
    tangent: np.ndarray

    @property
    def pull(self) -> np.ndarray:
        """The phase error times `stiffness`."""
        return dot(self.residual, self.tangent)

    @property
    def stiffness(self) -> np.ndarray:
        """The inverse variance of the phase, for samples of unit variance."""
        return dot(self.tangent, self.tangent)

    @property
    def variance(self) -> np.ndarray:
        """The squared residual per degree of freedom."""
        return dot(self.residual, self.residual) / (len(self.residual) - 2)

    def frames(self, chosen: np.ndarray) -> "Misfit":
        return Misfit(*(getattr(self, field.name)[..., chosen, :] for field in fields(self)))

    def trust(self, variance: np.ndarray) -> np.ndarray:
        """From 1 for a residual that this noise explains, down to 0 for an outlier."""
        return trust(self.variance / variance)


class Curve:
    """The zero-mean samples g(φ + θ_j) as a function of φ, tabulated."""

    def __init__(self, waveform: Waveform, steps_rad: np.ndarray) -> None:
        self._steps, phases = tuple(steps_rad), TABLE_PHASES + steps_rad[:, None]
        self._values = _centred(waveform(phases))
        self._slopes = _centred(waveform.derivative(phases))
        self._energy = np.maximum(dot(self._values, self._values), 1e-12)
        self._tangents = self._slopes - self._values * dot(self._values, self._slopes) / self._energy

    def compare(self, observed: Observations, offset_rad: np.ndarray) -> Misfit:
        position = (observed.phase + offset_rad) * (_NODES / (2 * np.pi))
        nearest = np.rint(position)
        node = nearest.astype(np.int64) % _NODES
        predicted = self._slopes.take(node, axis=1) * ((position - nearest) * (2 * np.pi / _NODES))
        predicted += self._values.take(node, axis=1)
        energy = np.maximum(dot(predicted, predicted), 1e-12)
        amplitude = dot(observed.samples, predicted) / energy
        residual = observed.samples - amplitude * predicted
        return Misfit(node, amplitude, energy, residual, amplitude * self._tangents.take(node, axis=1))

    def sensitivities(self, harmonic_count: int) -> tuple[np.ndarray, np.ndarray]:
        """How Re and Im of harmonics 2, 3, ... turn the samples, (N, node, M), and scale them, (node, M)."""
        basis = _centred(sample_derivatives(self._steps, harmonic_count))
        scaling = np.einsum("nk,nkm->km", self._values / self._energy, basis)
        return basis - self._values[..., None] * scaling, scaling


def phase_errors(observed: Observations, sensor: Sensor) -> np.ndarray:
    """(T, P) complex: the amplitude, at the angle by which the arctangent formula misses the known phase."""
    return sensor.phasors(observed.samples[None])[0] * np.exp(-1j * observed.phase)


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The inner product over the first axis."""
    return np.einsum("n...,n...->...", first, second)


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=0)
