"""An effect of one's own, for docs/tutorials/research.md. Nothing in tofrecon knows of it."""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon.model.effects import Effect, Grid, Prior


@dataclass(frozen=True, eq=False)
class PhaseWalk(Effect):
    """Its one value is the phase's change, in radians, for ten times the amplitude."""

    reference: float = 500.0  # the amplitude at which the phase is right

    def priors(self, grid: Grid) -> list[Prior]:
        absent = Prior(chance=0.5, mean=[0.0])
        return [absent, Prior(chance=0.5, mean=[0.0], deviation=0.2)]

    def apply(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        return light * np.exp(1j * values[0] * self.decades(light))

    def by_values(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        return np.array([1j * self.decades(light) * self.apply(values, light, grid)])

    def rescaled(self, factor: float) -> "PhaseWalk":
        return replace(self, reference=self.reference * factor)

    def decades(self, light: np.ndarray) -> np.ndarray:
        return np.log10(np.abs(light) / self.reference + 1e-6)
