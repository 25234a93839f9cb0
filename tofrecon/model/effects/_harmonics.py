"""The correlation waveform, which turns light into samples.

Harmonics that the phase steps alias onto the first cause the wiggling error (Lindner et al., 2010).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from tofrecon.model._phasors import scaled_by_angle
from tofrecon.model.effects._effect import Effect, Grid, Prior, each_frequency
from tofrecon.model.sensor import Sensor, fundamentals, without_wiggling
from tofrecon.model.waveform import Cosine, FourierSeries, Sampled, Waveform, first_harmonics

# The prior's standard deviation of each harmonic, over the first. A square wave that is on for half of the
# period gives hardly any even harmonics, and its odd ones fall as 1 / n².
HARMONIC_DEVIATIONS = {n: (0.7 if n % 2 else 0.15) / n**2 for n in (2, 3, 4, 5, 7, 9, 11, 13)}
# The frequencies share one symmetric waveform. Near the source's bandwidth, the lowest few harmonics of each
# depart from it by this share of their deviation; far below the bandwidth, by a tenth of that.
_OWN_SHARE, _OWN_ORDERS = 0.25, 3
# The prior probability of harmonics beyond a cosine, which may be a mere default, and a measured waveform.
_CHANCE, _CHANCE_IF_MEASURED = 0.4, 1e-6
# A stated waveform is a cosine if its harmonics are under this share of the first.
_COSINE_WITHIN = 1e-3
# The phases at which the wiggling error is tabulated.
_PHASES = np.linspace(-np.pi, np.pi, 4097)


@dataclass(frozen=True, eq=False)
class Harmonics(Effect):
    """The sensor's waveforms, plus harmonics relative to their first. On phasors, it gives the measured ones.

    The values are (F, 2, orders): the real and imaginary parts at the `aliased_orders`.

    Attributes:
        coherence: the share of diffuse light whose delays are so alike that it keeps its harmonics.
    """

    coherence: float = 0.0

    def priors(self, grid: Grid) -> list[Prior]:
        count, spread = (
            len(grid.sensor.frequencies_hz),
            [HARMONIC_DEVIATIONS[n] for n in aliased_orders(grid.sensor)],
        )
        shared = np.tile(np.eye(2 * len(spread))[:, : len(spread)] * spread, (count, 1))
        own = np.diag(
            np.tile(_OWN_SHARE * np.multiply(spread, np.arange(len(spread)) < _OWN_ORDERS), 2 * count)
        )
        series = np.abs([first_harmonics(g) for g in grid.sensor.waveforms])
        chance = _CHANCE if (series[:, 1:] < _COSINE_WITHIN * series[:, :1]).all() else _CHANCE_IF_MEASURED
        return [
            Prior(1 - chance, np.zeros(len(own))),
            Prior(chance / 2, np.zeros(len(own)), np.hstack([shared, own / 10])),
            Prior(chance / 2, np.zeros(len(own)), np.hstack([shared, own])),
        ]

    def sensor(self, stated: Sensor) -> Sensor:
        """Add these harmonics to the stated sensor's waveforms."""
        return stated if self.values is None else _with_harmonics(stated, self.values)

    def samples(self, light: np.ndarray, direct: np.ndarray, grid: Grid) -> np.ndarray:
        """Compute the samples (F, N, h, w) from all `light` and its `direct` part."""
        sensor, coherent = self.sensor(grid.sensor), self.coherent(light, direct)
        steps = sensor.phase_steps_rad[:, None, None]
        return correlated(np, beyond_cosines(sensor), steps, first_harmonic(sensor), light, coherent)

    def samples_vjp(
        self, light: np.ndarray, direct: np.ndarray, weights: np.ndarray, grid: Grid
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of Σ weights · samples by the light and by its direct part."""
        sensor, coherent = self.sensor(grid.sensor), self.coherent(light, direct)
        phases = np.angle(coherent)[:, None] + sensor.phase_steps_rad[:, None, None]
        turned = [
            g(phase) + 1j * g.derivative(phase) for g, phase in zip(sensor.waveforms, phases, strict=True)
        ]
        linear = (weights * first_harmonic(sensor).conj()).sum(axis=1)
        beyond = (weights * turned).sum(axis=1) * np.exp(1j * np.angle(coherent)) - linear
        return linear + self.coherence * beyond, (1 - self.coherence) * beyond

    def coherent(self, light: Any, direct: Any) -> Any:
        """The light whose phase the harmonics follow."""
        return direct + self.coherence * (light - direct) if self.coherence else direct

    def apply(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        if not beyond_cosines(grid.sensor):
            stated = light
        elif light.dtype == np.complex64:
            stated = scaled_by_angle(light, _distortion(grid.sensor))
        else:
            tables = zip(np.angle(light), _distortion(grid.sensor), strict=True)
            stated = light * np.array([np.interp(phase, _PHASES, table) for phase, table in tables])
        if not values.any():
            return stated
        parts, (ahead, behind) = values.reshape(len(light), 2, -1), _aliased_waves(light, grid.sensor)
        series = (parts[:, 0] + 1j * parts[:, 1]).astype(light.dtype)[..., None, None]
        return stated + (series * ahead + series.conj() * behind).sum(axis=1)

    def by_values(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        ahead, behind = _aliased_waves(light, grid.sensor)
        return each_frequency(np.concatenate([ahead + behind, 1j * (ahead - behind)], axis=1))

    def undo(self, light: np.ndarray, grid: Grid) -> np.ndarray:
        return without_wiggling(self.sensor(grid.sensor), light)


def correlated(
    xp: Any, waveforms: Sequence[Callable[[Any], Any]], steps: Any, first: Any, light: Any, coherent: Any
) -> Any:
    """The samples (..., F, N, h, w) of light (..., F, h, w), in arrays of the library `xp`.

    Its `coherent` part follows the `waveforms`, and the rest their `first_harmonic`. Without any, all does.
    """
    if not waveforms:
        return (light[..., None, :, :] * first).real
    phasors = (coherent[..., index, None, :, :] for index in range(len(waveforms)))
    waves = xp.stack([abs(z) * g(xp.angle(z) + steps) for g, z in zip(waveforms, phasors, strict=True)], -4)
    return waves if light is coherent else waves + ((light - coherent)[..., None, :, :] * first).real


def beyond_cosines(sensor: Sensor) -> tuple[Waveform, ...]:
    """Give the sensor's waveforms, or none if all are plain cosines."""
    return () if all(type(g) is Cosine for g in sensor.waveforms) else sensor.waveforms


@lru_cache(maxsize=8)
def aliased_orders(sensor: Sensor) -> np.ndarray:
    """The harmonics that the phase steps fold onto the first."""
    orders = np.array(list(HARMONIC_DEVIATIONS))
    return orders[np.abs(_aliasing(sensor, orders)).sum(axis=0) > 0.05]


@lru_cache(maxsize=4)
def _distortion(sensor: Sensor) -> np.ndarray:
    """Tabulate the measured phasor over the light's, (F, phases)."""
    samples = np.array([g(_PHASES + sensor.phase_steps_rad[:, None]) for g in sensor.waveforms])
    return sensor.phasors(samples) * np.exp(-1j * _PHASES)


def _aliased_waves(light: np.ndarray, sensor: Sensor) -> tuple[np.ndarray, np.ndarray]:
    """Give the phasors' derivatives (F, orders, h, w) by each harmonic's coefficient and its conjugate."""
    orders, length = aliased_orders(sensor), np.abs(light)
    phases = orders.astype(length.dtype)[:, None, None] * np.angle(light)[:, None]
    length *= np.abs(fundamentals(sensor)).astype(length.dtype)[:, None, None]
    waves = np.empty(phases.shape, light.dtype)
    waves.real, waves.imag = length[:, None] * np.cos(phases), length[:, None] * np.sin(phases)
    forwards, backwards = _aliasing(sensor, orders).astype(light.dtype)[..., None, None]
    return forwards * waves, backwards * waves.conj()


def _aliasing(sensor: Sensor, orders: np.ndarray) -> np.ndarray:
    """Re(h exp(in(φ + θ))) gives the phasor a h exp(inφ) + b × its conjugate. Returns a and b, (2, n)."""
    waves = np.exp(1j * orders * sensor.phase_steps_rad[:, None])[None]
    real, imaginary = sensor.phasors(waves.real)[0], sensor.phasors(waves.imag)[0]
    return np.array([real + 1j * imaginary, real - 1j * imaginary]) / 2


def first_harmonic(sensor: Sensor) -> np.ndarray:
    """Give factors (F, N, 1, 1) such that Re(light × factors) are the first harmonic's samples."""
    return np.multiply.outer(fundamentals(sensor), np.exp(1j * sensor.phase_steps_rad))[..., None, None]


def _with_harmonics(sensor: Sensor, values: np.ndarray) -> Sensor:
    if not values.any():
        return sensor
    parts, waveforms = values.reshape(len(sensor.waveforms), 2, -1), []
    for g, (real, imaginary) in zip(sensor.waveforms, parts, strict=True):
        series = np.zeros(max(HARMONIC_DEVIATIONS), complex)
        series[aliased_orders(sensor) - 1] = abs(g.fundamental) * (real + 1j * imaginary)
        series[0] = 1
        added = FourierSeries(tuple(series))
        waveforms.append(
            added if isinstance(g, Cosine) else Sampled(g.table() + added.table() - Cosine().table())
        )
    return replace(sensor, waveforms=tuple(waveforms))
