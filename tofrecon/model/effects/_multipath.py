"""Multipath interference: light that reaches a pixel's surface by way of other surfaces.

Its phasors add to the direct one (Dorrington et al., 2011). `model/multipath/` predicts them by radiosity.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from tofrecon.model.effects._effect import Factor, Grid, Prior


@dataclass(frozen=True, eq=False)
class Multipath(Factor):
    """Indirect light: seen = direct × (1 + Σ values × components).

    The components are computed once, for one scene: they do not follow a change of the depth.

    Attributes:
        components: (P, F, H, W), each kind of indirect light over the direct light.
        chance: the prior probability that there is any. A simulator may have left it out.
    """

    components: np.ndarray = field(kw_only=True)
    chance: float = 0.8
    diffuse: ClassVar[bool] = True

    @classmethod
    def of_change(cls, change: np.ndarray) -> "Multipath":
        """Build the effect from `change` (F, H, W), which is the direct light over all light, less 1."""
        return cls(np.ones(1), components=(-change / (1 + change + 1e-12))[None])

    def priors(self, grid: Grid) -> list[Prior]:
        """Either there is none, or each component is about as strong as it is given."""
        given = np.ones(len(self.components))
        return [Prior(1 - self.chance, 0 * given), Prior(self.chance, given, 0.5)]

    def factor(self, values: np.ndarray, like: np.ndarray, grid: Grid) -> np.ndarray:
        return 1 + grid.resampled(
            np.tensordot(values.astype(self.components.dtype), self.components, 1), like
        )

    def by_values(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        return light * grid.resampled(self.components, light)
