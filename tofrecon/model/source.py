"""The camera's light source."""

from dataclasses import dataclass

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model._checks import finite_array, require_shape


@dataclass(frozen=True)
class Source:
    """A source in the lens. A matte surface returns the amplitude

        white_amplitude × intensity(ray) × albedo × cos(incidence) / distance².

    Attributes:
        white_amplitude: that of a white wall 1 m straight ahead, in the samples' unit and averaged over the
            frequencies. It holds for one exposure time and gain. None if it is not known.
        falloff: (c₁, c₂) of the intensity exp(−c₁ t − c₂ t²), with t = sin² of the angle off the axis.
    """

    white_amplitude: float | None = None
    falloff: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        if self.white_amplitude is not None and not 0 < self.white_amplitude < np.inf:
            raise InputError(f"the source's white_amplitude must be positive, not {self.white_amplitude}")
        falloff = finite_array("the source's falloff", self.falloff)
        require_shape("the source's falloff", falloff, (2,))
        object.__setattr__(self, "falloff", tuple(falloff.tolist()))

    def intensity(self, rays: np.ndarray) -> np.ndarray:
        """Along unit rays (..., 3), relative to the axis."""
        off_axis = 1 - rays[..., 2] ** 2
        return np.exp(-off_axis * (self.falloff[0] + self.falloff[1] * off_axis))
