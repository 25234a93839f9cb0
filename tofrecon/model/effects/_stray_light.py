"""Stray light that does not follow the measured phasors: a cover glass's return, and a reflector's halo.

The halo is the lens's scattering (Kavli et al., 2008) of light that saturated its own pixels.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from tofrecon.model.effects._effect import Effect, Grid, Prior, each_frequency
from tofrecon.model.glare import Glare, gaussian_blurs

# The prior probability of a cover glass's return, and its size as a share of a typical amplitude.
_GLASS_CHANCE, _GLASS_SHARE = 0.02, 0.07
# The glass lies within this distance, and each frequency's return differs from the common one by this share.
_GLASS_M, _GLASS_OWN = 0.05, 0.15
# The prior probability of a halo, and the share of a saturating amplitude that each saturated pixel scatters
# into each width. That is much, since a reflector may be a hundred times too bright.
_HALO_CHANCE, _HALO_SHARE = 0.5, 0.3


@dataclass(frozen=True, eq=False)
class StrayLight(Effect):
    """Light from a cover glass or a saturated reflector: seen = light + Σ phasors × patterns.

    The values are those phasors' two parts, (F, 2, P).

    Attributes:
        patterns: (P, H, W) or (P, 1, 1), in the light's unit, and about as strong as is likely.
        chance: the prior probability that there is any.
    """

    patterns: np.ndarray = field(kw_only=True)
    chance: float = _GLASS_CHANCE
    diffuse: ClassVar[bool] = True

    @classmethod
    def of_cover_glass(cls, typical_amplitude: float) -> "StrayLight":
        """Model a cover glass, whose return is the same in every pixel."""
        return cls(patterns=np.full((1, 1, 1), _GLASS_SHARE * typical_amplitude))

    @classmethod
    def of_halo(cls, saturated: np.ndarray, saturating_amplitude: float) -> Self:
        """Model the glare of the `saturated` pixels (H, W), whose own light is unknown."""
        widths = np.array(Glare.typical(0, saturated.shape).widths_px)
        patterns = gaussian_blurs(saturated.astype(np.float32), widths, np.eye(len(widths)))
        return cls(patterns=_HALO_SHARE * saturating_amplitude * patterns, chance=_HALO_CHANCE)

    @property
    def is_uniform(self) -> bool:
        return self.patterns.size == 1

    def priors(self, grid: Grid) -> list[Prior]:
        k = grid.sensor.wavenumbers
        none = np.zeros(2 * len(self.patterns) * len(k))
        if not self.is_uniform:
            return [Prior(1 - self.chance, none), Prior(self.chance, none, 1.0)]
        near, delayed = np.kron(np.ones(len(k)), [1, 0]), np.kron(k, [0, _GLASS_M])
        deviation = np.column_stack([near, delayed, _GLASS_OWN * np.eye(len(none))])
        return [Prior(1 - self.chance, none), Prior(self.chance, near, deviation)]

    def rescaled(self, factor: float) -> "StrayLight":
        return replace(self, patterns=self.patterns * np.float32(factor))

    def apply(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        parts = values.reshape(len(light), 2, -1)
        added = np.tensordot(parts[:, 0] + 1j * parts[:, 1], grid.resampled(self.patterns, light), 1)
        return light + added.astype(light.dtype)

    def by_values(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        patterns = grid.resampled(self.patterns, light).astype(light.dtype)
        both = np.concatenate([patterns, 1j * patterns])
        return each_frequency(np.broadcast_to(both, (len(light), len(both), *light.shape[1:])))

    def vjp(self, light: np.ndarray, weights: np.ndarray, grid: Grid) -> np.ndarray:
        return weights

    def undo(self, light: np.ndarray, grid: Grid) -> np.ndarray:
        return light if self.values is None else self.apply(-self.values, light, grid)
