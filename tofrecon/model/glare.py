"""Glare: the wide tails of a lens's point-spread function."""

from dataclasses import dataclass

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model._checks import finite_array


@dataclass(frozen=True)
class Glare:
    """The lens spreads `shares` of all light over Gaussians of `widths_px` sensor pixels.

        seen = light + Σ_j share_j (Gaussian_j ∗ light − light)

    `Glare()` is a lens that is known to have none.
    """

    widths_px: tuple[float, ...] = ()
    shares: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        widths = finite_array("the glare's widths", self.widths_px).ravel()
        shares = finite_array("the glare's shares", self.shares).ravel()
        if len(widths) != len(shares) or (widths <= 0).any() or (shares < 0).any() or shares.sum() >= 0.5:
            raise InputError(
                "glare needs a positive width in pixels for each share, and shares from 0 that add up "
                f"to less than 0.5, not widths {widths.tolist()} and shares {shares.tolist()}"
            )
        object.__setattr__(self, "widths_px", tuple(widths.tolist()))
        object.__setattr__(self, "shares", tuple(shares.tolist()))

    @property
    def share(self) -> float:
        """The part of the light that is spread."""
        return float(np.sum(self.shares))
