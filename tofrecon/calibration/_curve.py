"""The samples that a waveform predicts, and the residuals of a sweep against them.

Every pixel of every frame has its own amplitude and background. Both enter linearly and are eliminated here
by variable projection (Golub and Pereyra, 1973), so the fits see only the direction of the N samples.
"""

from dataclasses import dataclass, fields

import numpy as np

from tofrecon.calibration._harmonics import TABLE_PHASES, sample_derivatives
from tofrecon.calibration._sweep import Observations
from tofrecon.calibration._weights import robust_weight
from tofrecon.model import Sensor, Waveform

_NODES = len(TABLE_PHASES)


@dataclass(frozen=True, eq=False)
class Misfit:
    """The residuals of observations against a `WaveformTable`. Arrays end in the axes (T, P).

    Attributes:
        node: the index of the nearest tabulated phase.
        energy: the squared length of the predicted samples at unit amplitude.
        residual: (N, T, P), what amplitude and background cannot explain.
        tangent: (N, T, P), the prediction's derivative by the phase, less what the amplitude can absorb.
    """

    node: np.ndarray
    amplitude: np.ndarray
    energy: np.ndarray
    residual: np.ndarray
    tangent: np.ndarray

    @property
    def pull(self) -> np.ndarray:
        """The negative gradient of half the squared residual by the phase: the phase error × `curvature`."""
        return dot(self.residual, self.tangent)

    @property
    def curvature(self) -> np.ndarray:
        """The inverse variance of the phase, for samples of unit variance."""
        return dot(self.tangent, self.tangent)

    @property
    def variance(self) -> np.ndarray:
        """The squared residual per degree of freedom."""
        return dot(self.residual, self.residual) / (len(self.residual) - 2)

    def frames(self, chosen: np.ndarray) -> "Misfit":
        return Misfit(*(getattr(self, field.name)[..., chosen, :] for field in fields(self)))

    def robust_weight(self, variance: np.ndarray) -> np.ndarray:
        """Each observation's weight: 1 if noise of this variance explains its residual, 0 for an outlier."""
        return robust_weight(self.variance / variance)


class WaveformTable:
    """The zero-mean samples g(φ + θ_j) as a function of φ, tabulated."""

    def __init__(self, waveform: Waveform, steps_rad: np.ndarray) -> None:
        self._steps, phases = tuple(steps_rad), TABLE_PHASES + steps_rad[:, None]
        self._values = _centred(waveform(phases))
        self._slopes = _centred(waveform.derivative(phases))
        self._energy = np.maximum(dot(self._values, self._values), 1e-12)
        self._tangents = self._slopes - self._values * dot(self._values, self._slopes) / self._energy

    def compare(self, observed: Observations, offset_rad: np.ndarray) -> Misfit:
        """Fit each observation's amplitude at its known phase plus this offset, and give the residuals."""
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
        """The derivatives by Re and Im of harmonics 2, 3, ..., split in two tables.

        The first, (N, node, M), is the change in the samples' direction. The second, (node, M), is the
        relative change in their length.
        """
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
