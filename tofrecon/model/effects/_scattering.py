"""Scattering in the lens, or glare, as a point-spread function of Gaussians (Mure-Dubois and Hügli, 2007)."""

from dataclasses import dataclass, field

import numpy as np

from tofrecon.model.effects._effect import Effect, Grid, Prior
from tofrecon.model.glare import Glare, gaussian_blurs, unscattered

# The prior: a lens scatters with this probability. The share of the light has this mean and standard
# deviation, and is spread evenly over the octaves of widths, each to within the last.
_CHANCE, _SHARE, _SHARE_DEVIATION, _OCTAVE_DEVIATION = 0.4, 0.03, 0.02, 0.007


@dataclass(frozen=True, eq=False)
class Scattering(Effect):
    """Scattering in the lens. The values are `Glare`'s shares. It acts on samples as on phasors.

    Without `widths_px`, a fit takes those of `Glare.typical`.
    """

    widths_px: tuple[float, ...] = field(default=(), kw_only=True)

    @classmethod
    def of(cls, glare: Glare) -> "Scattering":
        return cls(np.array(glare.shares), widths_px=glare.widths_px)

    def glare(self) -> Glare:
        """Give a `Glare` with the same total share, but without negative ones."""
        shares = self.known_values
        kept = shares > 0
        total = np.clip(shares.sum(), 0, 0.49) / (shares[kept].sum() or 1)
        return Glare(tuple(np.array(self.widths_px)[: len(kept)][kept]), tuple(total * shares[kept]))

    def priors(self, grid: Grid) -> list[Prior]:
        even = np.full(len(self.widths_px), 1 / len(self.widths_px))
        deviation = np.column_stack([_SHARE_DEVIATION * even, _OCTAVE_DEVIATION * np.eye(len(even))])
        return [Prior(1 - _CHANCE, 0 * even), Prior(_CHANCE, _SHARE * even, deviation)]

    def apply(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        return (1 - float(values.sum())) * light + self._spread(values[None], light, grid)[0]

    def by_values(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        return self._spread(np.eye(len(values)), light, grid) - light

    def vjp(self, light: np.ndarray, weights: np.ndarray, grid: Grid) -> np.ndarray:
        return self(weights, grid)

    def undo(self, light: np.ndarray, grid: Grid) -> np.ndarray:
        if self.values is None:
            return light
        return unscattered(light, self._spread(self.values[None], light, grid)[0], float(self.values.sum()))

    def _spread(self, mixtures: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        return gaussian_blurs(light, np.array(self.widths_px) / grid.spacing, mixtures)
