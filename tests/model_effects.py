"""One of each effect, for the tests of the forward model."""

from dataclasses import dataclass

import numpy as np

from tofrecon import ForwardModel, Sensor
from tofrecon.model import effects
from tofrecon.model.effects import Effect, Grid, Prior

RNG = np.random.default_rng
SHAPE = 12, 16
SENSOR = Sensor([40e6, 70e6])


@dataclass(frozen=True, eq=False)
class Compression(Effect):
    """A user's effect, which leaves its derivatives to the base class."""

    def priors(self, grid):
        return [Prior(0.5, [0.0]), Prior(0.5, [0.0], 0.01)]

    def apply(self, values, light, grid):
        return light * (1 - values[0] * np.abs(light))


ON_LIGHT = [
    effects.Gains(),
    effects.Multipath(components=0.05 * RNG(0).normal(size=(7, 2, *SHAPE, 2)) @ [1, 1j]),
    effects.OffsetPolynomial(),
    effects.PhaseOffsets(stated=RNG(1).normal(size=(2, *SHAPE))),
    effects.StrayLight.of_cover_glass(1.0),
    effects.StrayLight.of_halo(RNG(2).random(SHAPE) < 0.1, 2.0),
    Compression(),
]
UNDONE = [*ON_LIGHT, effects.Harmonics(), effects.Scattering(widths_px=(1.0, 3.0))]
ALL = [*UNDONE, effects.Blur(np.array([0.6]))]


def name(effect):
    return type(effect).__name__


def drawn(effect, grid, rng):
    prior = effect.priors(grid)[-1]
    deviation = np.asarray(prior.deviation)
    if deviation.ndim == 2:
        return effect.with_values(prior.mean + deviation @ rng.normal(size=deviation.shape[1]))
    return effect.with_values(prior.mean + deviation * rng.normal(size=np.shape(prior.mean)))


def flawed_model(rng, waveform):
    sensor = Sensor([40e6, 70e6], 4, waveform)
    grid = Grid(sensor, SHAPE)
    return ForwardModel(
        sensor,
        SHAPE,
        tuple(drawn(each, grid, rng) for each in ON_LIGHT[1:]),
        drawn(effects.Harmonics(coherence=0.3), grid, rng),
        (effects.Blur(np.array([0.5])), drawn(UNDONE[-1], grid, rng)),
    )
