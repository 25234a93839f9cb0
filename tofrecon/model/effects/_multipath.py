"""Multipath interference: light that reaches a pixel's surface by way of other surfaces."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from tofrecon.model.effects._effect import Factor, Grid, Prior

# The kinds of light that the fit gathers, in its order: their strengths in a closed room and in
# an open set-up, as (mean, deviation). They are regressions on rendered rooms, yards and laboratory corners.
_IN_A_ROOM = (0.95, 0.3), (1.3, 0.6), (0.22, 0.15), (0.04, 0.04), (0.3, 0.3), (0, 0.3), (0, 0.4)
_IN_THE_OPEN = (1.2, 0.4), (0.7, 0.6), (0.0, 0.02), (0.0, 0.005), (0.1, 0.2), (0, 0.3), (0, 0.4)
_ROOM_SHARE = 0.75


@dataclass(frozen=True, eq=False)
class Multipath(Factor):
    """Indirect light: seen = direct × (1 + Σ values × components).

    The light is gathered once, from one scene, and held there: it does not follow a change of the depth.

    Attributes:
        components: (P, F, H, W), each kind of indirect light over the direct light.
        chance: that there is any. A simulator may have left it out.
    """

    components: np.ndarray = field(kw_only=True)
    chance: float = 0.8
    diffuse: ClassVar[bool] = True

    @classmethod
    def of_change(cls, change: np.ndarray) -> "Multipath":
        """From (F, H, W), the direct light over all light, less 1."""
        return cls(np.ones(1), components=(-change / (1 + change + 1e-12))[None])

    @staticmethod
    def usual_values() -> np.ndarray:
        return np.array(_IN_A_ROOM)[:, 0]

    def priors(self, grid: Grid) -> list[Prior]:
        room, unenclosed = (
            np.resize(each, (len(self.components), 2)).T for each in (_IN_A_ROOM, _IN_THE_OPEN)
        )
        return [
            Prior(1 - self.chance, 0 * room[0]),
            Prior(self.chance * _ROOM_SHARE, *room),
            Prior(self.chance * (1 - _ROOM_SHARE), *unenclosed),
        ]

    def factor(self, values: np.ndarray, like: np.ndarray, grid: Grid) -> np.ndarray:
        return 1 + grid.resampled(
            np.tensordot(values.astype(self.components.dtype), self.components, 1), like
        )

    def by_values(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        return light * grid.resampled(self.components, light)
