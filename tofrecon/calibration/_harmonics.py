"""The unknowns that describe a waveform, for sweeps and boards alike.

They are Re and Im of the harmonics 2, 3, ... of a Fourier series whose first harmonic is 1. The effect
`Harmonics` has only those that the phase steps alias onto the first, but known distances show the others too.
"""

from functools import lru_cache

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model import FourierSeries, Sensor
from tofrecon.model.effects import Harmonics, PhaseOffsets
from tofrecon.model.effects._harmonics import HARMONIC_DEVIATIONS, aliased_orders
from tofrecon.model.posterior import Evidence, Posterior

# The phases at which waveforms are tabulated: a power of two, and 1.5 mrad apart.
TABLE_PHASES = np.linspace(0, 2 * np.pi, 4096, endpoint=False)
# The tables give the highest harmonic 64 entries a period.
_MOST_HARMONICS = 64
# The standard error in radians that stands for a value which is held fixed.
_FIXED_RAD = 1e-6


def check_harmonic_count(most: int) -> None:
    if most not in range(1, _MOST_HARMONICS + 1):
        raise InputError(f"the number of harmonics must be from 1 to {_MOST_HARMONICS}, not {most}")


def orders_of(count: int) -> np.ndarray:
    """The order of each unknown of a series with `count` harmonics: 2, 2, 3, 3, ..."""
    return np.arange(2, count + 1).repeat(2)


def prior_deviations(count: int) -> np.ndarray:
    """Each unknown's standard deviation before any data: that of `Harmonics`, continued as 1 / n²."""
    orders = orders_of(count)
    return np.where(orders % 2, 9 * HARMONIC_DEVIATIONS[3], 4 * HARMONIC_DEVIATIONS[2]) / orders**2.0


def waveform_of(values: np.ndarray) -> FourierSeries:
    return FourierSeries((1, *(values[::2] + 1j * values[1::2])))


@lru_cache(maxsize=1)
def sample_derivatives(steps_rad: tuple[float, ...], count: int) -> np.ndarray:
    """(N, phase, unknown): the derivatives of the unit-amplitude samples at the `TABLE_PHASES`."""
    phases = np.add.outer(steps_rad, TABLE_PHASES)
    return np.exp(-1j * phases[..., None] * np.arange(2, count + 1)).view(float)


def posterior_of(sensor: Sensor, covariance: np.ndarray, counts: list[int]) -> Posterior:
    """A fit's covariance as evidence on the effects `PhaseOffsets` and `Harmonics`.

    Args:
        covariance: of each frequency's global offset and waveform's unknowns, one frequency after the other.
        counts: each frequency's number of harmonics. Higher ones are held at 0.
    """
    orders, size = aliased_orders(sensor), len(counts)
    starts = np.cumsum([0] + [2 * count - 1 for count in counts])
    picks = np.zeros((size, 2, len(orders), len(covariance)))
    for frequency, part, index in np.ndindex(picks.shape[:3]):
        if orders[index] <= counts[frequency]:
            picks[frequency, part, index, starts[frequency] + 2 * orders[index] - 3 + part] = 1
    picks = np.vstack([np.eye(len(covariance))[starts[:-1]], picks.reshape(-1, len(covariance))])
    curvature = np.linalg.inv(picks @ covariance @ picks.T + _FIXED_RAD**2 * np.eye(len(picks)))
    sizes = {PhaseOffsets().name: size, Harmonics().name: len(picks) - size}
    return Posterior(sizes, Evidence(curvature, np.zeros(len(picks))))
