"""The forward model on cells, each with the depth and the amplitude that suit it best."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tofrecon.model._filters import box_mean
from tofrecon.model._phasors import logarithm, squared, turns
from tofrecon.model.effects import Effect, Gains, Grid, Harmonics, Multipath, Scattering
from tofrecon.model.forward import propagated
from tofrecon.model.sensor import fundamentals
from tofrecon.reconstruction.effects.cells import Cells
from tofrecon.reconstruction.effects.unknowns import Unknowns

# Places in the chain.
GAINS, MULTIPATH, REMAINDER, OFFSETS, WAVEFORM, SCATTERING = 0, 1, 2, -3, -2, -1

# No phasor follows the model more closely than this.
_MODEL_ERROR = 1e-3
# Indirect light may cancel the direct. Dividing by less than this share of it would only amplify errors.
LEAST_LIGHT = 0.3


@dataclass(frozen=True, eq=False)
class CellModel:
    """Images are (h, w) or (F, h, w).

    Attributes:
        effects: those on the light, in order.
    """

    cells: Cells
    grid: Grid
    effects: tuple[Effect, ...]
    waveform: Harmonics
    scattering: Scattering
    depth: np.ndarray
    amplitude: np.ndarray

    @classmethod
    def of(cls, cells: Cells, unknowns: Unknowns, gains: np.ndarray) -> "CellModel":
        """Without any of the unknown effects, and without depths yet."""
        grid = Grid(unknowns.sensor, cells.shape, cells.size)
        *light, waveform, scattering = (
            each
            if each.values is not None
            else each.with_values(np.zeros(np.size(each.priors(grid)[0].mean)))
            for each in unknowns.chain
        )
        assert isinstance(waveform, Harmonics)
        assert isinstance(scattering, Scattering)
        nothing = Multipath(np.zeros(1), components=np.zeros((1, *cells.phasors.shape), np.complex64))
        effects, amplitude = (
            (Gains(np.log(gains)), nothing, nothing, *light),
            np.sqrt(squared(cells.phasors).mean(axis=0) + 1e-12),
        )
        return cls(
            cells,
            grid,
            effects,
            replace(waveform, coherence=0.5),
            scattering,
            np.zeros_like(amplitude),
            amplitude,
        )

    @property
    def chain(self) -> tuple[Effect, ...]:
        return *self.effects, self.waveform, self.scattering

    def values(self, index: int) -> np.ndarray:
        return np.asarray(self.chain[index].values)

    def replaced(self, index: int, effect: Effect) -> "CellModel":
        chain: list[Any] = list(self.chain)
        chain[index] = effect
        return replace(
            self, effects=tuple(chain[:WAVEFORM]), waveform=chain[WAVEFORM], scattering=chain[SCATTERING]
        )

    def refined(self) -> "CellModel":
        """After a Gauss-Newton step on each cell's depth and amplitude."""
        lengths = self._weights * np.abs(self._ratio)
        amplitude = self.amplitude * lengths.sum(axis=0) / self._weights.sum(axis=0)
        depth = self.depth + (self.depth_weights * np.angle(self._ratio)).sum(axis=0)
        return self.at(depth, np.maximum(amplitude, 0.1 * np.sqrt(np.minimum(self.cells.noise, 1))))

    def at(self, depth: np.ndarray, amplitude: np.ndarray) -> "CellModel":
        moved = replace(self, depth=depth, amplitude=amplitude)
        vars(moved)["_clear"] = self._clear
        return moved

    @cached_property
    def direct(self) -> np.ndarray:
        """The measured phasors with all effects taken out: amplitude × exp(i k depth), if the model holds."""
        return self._ratio * self._lights[0]

    @cached_property
    def logs(self) -> np.ndarray:
        """The logarithm of the measured phasors over the model's. Depths that vary in a cell shorten them."""
        return logarithm(self._ratio) + 0.5 * np.minimum(self.cells.phase_variance, 0.5)

    @cached_property
    def variance(self) -> np.ndarray:
        """That of the two parts of `logs`, from noise."""
        return self.cells.noise / self._weights + _MODEL_ERROR**2

    @cached_property
    def distortion(self) -> np.ndarray:
        """The same, from the errors that neighbours share."""
        return self.cells.distortion / self._weights

    @cached_property
    def depth_weights(self) -> np.ndarray:
        """What turns changes of the phases into one of the depth."""
        k = self.cells.wavenumbers
        return k * self._weights / (k**2 * self._weights).sum(axis=0)

    @property
    def depth_variance(self) -> np.ndarray:
        return (self.depth_weights**2 * self.variance).sum(axis=0)

    @cached_property
    def excess(self) -> np.ndarray:
        """All light from the scene over the direct light."""
        return self.effects[REMAINDER](
            self.effects[MULTIPATH](np.ones_like(self.cells.phasors), self.grid), self.grid
        )

    @cached_property
    def inverse_multipath(self) -> np.ndarray:
        """The direct light over that with the predicted multipath, to which the remainder is relative."""
        excess = self.effects[MULTIPATH](np.ones_like(self.cells.phasors), self.grid)
        return excess.conj() / np.maximum(squared(excess), LEAST_LIGHT**2)

    @property
    def returned(self) -> np.ndarray:
        """The measured light as the scene returned it, with the camera's effects and the gains taken out."""
        light = self._lights[REMAINDER + 1] + (self._ratio - 1) * self._carriers[REMAINDER + 1]
        return self.effects[GAINS].undo(light, self.grid)

    def columns(self, index: int) -> np.ndarray:
        """(values, F, h, w): how the logarithms of the model's phasors follow one of the effects' values."""
        if index == WAVEFORM:
            return self._relative(self.waveform, self._coherent, self._carrier)
        if index == SCATTERING:
            # The measured light would bring a cell's own noise into its derivative, and bias the fit.
            return self._relative(self.scattering, self._predicted, self._carrier)
        index %= len(self.chain)
        return self._relative(self.effects[index], self._lights[index], self._carriers[index + 1])

    def nuisance_columns(self) -> np.ndarray:
        """The same for the waveform's coherence, and for the neighbours' share of a cell's light."""
        wiggle = self._wiggle(self._lights[-1]) - self._wiggle(self._directs[-1])
        leak = box_mean(self._predicted, 1) - self._predicted
        return np.array([wiggle, leak]) * (self._carrier.conj() / self._weights)

    def _relative(self, effect: Effect, light: np.ndarray, carrier: np.ndarray) -> np.ndarray:
        assert effect.values is not None
        return effect.by_values(effect.values, light, self.grid).astype(light.dtype, copy=False) * (
            carrier.conj() / (squared(carrier) + self._least)
        )

    @cached_property
    def _chains(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return propagated(
            self.effects, self.amplitude * turns(self.cells.wavenumbers * self.depth), self.grid
        )

    @property
    def _lights(self) -> list[np.ndarray]:
        return self._chains[0]

    @property
    def _directs(self) -> list[np.ndarray]:
        return self._chains[1]

    @cached_property
    def _carriers(self) -> list[np.ndarray]:
        """Of each of the `_lights`, the part that grows with the cell's amplitude."""
        dimmer = propagated(self.effects, np.float32(0.9) * self._lights[0], self.grid)[0]
        return [10 * (light - dim) for light, dim in zip(self._lights, dimmer, strict=True)]

    @cached_property
    def _first(self) -> np.ndarray:
        return fundamentals(self.grid.sensor).astype(np.complex64)[:, None, None]

    @cached_property
    def _carrier(self) -> np.ndarray:
        return self._first * self._carriers[-1]

    @cached_property
    def _least(self) -> np.ndarray:
        return (0.1 * LEAST_LIGHT * self.amplitude) ** 2

    @cached_property
    def _weights(self) -> np.ndarray:
        return squared(self._carrier) + self._least

    @cached_property
    def _coherent(self) -> np.ndarray:
        return self.waveform.coherent(self._lights[-1], self._directs[-1])

    def _wiggle(self, light: np.ndarray) -> np.ndarray:
        return self.waveform(light, self.grid) - self._first * light

    @cached_property
    def _predicted(self) -> np.ndarray:
        return self._first * self._lights[-1] + self._wiggle(self._coherent)

    @cached_property
    def _clear(self) -> np.ndarray:
        return self.scattering.undo(self.cells.phasors, self.grid)

    @cached_property
    def _ratio(self) -> np.ndarray:
        """The measured phasors over the model's, without the light that is added to both."""
        return 1 + (self._clear - self._predicted) * (self._carrier.conj() / self._weights)
