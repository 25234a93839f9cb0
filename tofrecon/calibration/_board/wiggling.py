"""The wiggling error: what a waveform's harmonics do to the phasor, and to the samples' null space."""

from functools import lru_cache

import numpy as np
from scipy.linalg import null_space

from tofrecon.calibration._harmonics import TABLE_PHASES, sample_derivatives
from tofrecon.model import Sensor
from tofrecon.model.sensor import cosine_design

# A floor on the measured phase's slope. Residuals are divided by it, and trial harmonics may flatten it.
_FLATTEST = 0.2


class WigglingTable:
    """Tables over the true phase ψ, for Re and Im of the `harmonics` 2, 3, ... with a first one of 1.

    Attributes:
        gain, wiggle: the phasor is the amplitude × gain × exp(i (ψ + wiggle)).
        slope: the derivative of that measured phase by ψ.
        log_slopes: (node, M), the derivatives of log gain + i wiggle by the harmonics.
        null_samples: (N − 3, node, M), each harmonic's part in the samples along the `null_space_axes`.
    """

    def __init__(self, steps_rad: np.ndarray, harmonics: np.ndarray) -> None:
        by_harmonic, self.null_samples = _tables(tuple(steps_rad), len(harmonics) // 2 + 1)
        factor = 1 + by_harmonic @ harmonics
        self.gain, self.wiggle = np.abs(factor).astype(np.float32), np.angle(factor)
        self.slope = np.maximum(1 + np.gradient(self.wiggle, TABLE_PHASES[1]), _FLATTEST)
        self.log_slopes = by_harmonic / factor[:, None]


def null_space_axes(steps_rad: np.ndarray) -> np.ndarray:
    """(N − 3, N): the combinations of the samples that neither a cosine nor the background reaches."""
    return null_space(cosine_design(steps_rad).T).T


def nodes(phase: np.ndarray) -> np.ndarray:
    """The indices of the nearest tabulated phases. The tables' length is a power of two."""
    return np.rint(phase / float(TABLE_PHASES[1])).astype(np.int32) & (len(TABLE_PHASES) - 1)


@lru_cache(maxsize=1)
def _tables(steps_rad: tuple[float, ...], count: int) -> tuple[np.ndarray, np.ndarray]:
    steps, samples = np.array(steps_rad), sample_derivatives(steps_rad, count)
    phasors = Sensor([1e6], steps).phasors(samples[None])[0]
    return phasors * np.exp(-1j * TABLE_PHASES)[:, None], np.tensordot(null_space_axes(steps), samples, 1)
