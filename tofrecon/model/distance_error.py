"""How wrong a calibrated distance may be."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.model._checks import finite_array, require_shape


@dataclass(frozen=True, eq=False)
class DistanceError:
    """The standard error that a calibration leaves, as a table over the radial distance.

    It is systematic: neither smoothing nor averaging frames reduces it.
    """

    distances_m: np.ndarray
    errors_m: np.ndarray

    def __post_init__(self) -> None:
        distances = finite_array("error_distances_m", self.distances_m)
        errors = finite_array("errors_m", self.errors_m)
        if distances.ndim != 1 or not distances.size or distances[-1] <= 0 or (np.diff(distances) <= 0).any():
            raise InputError("error_distances_m must be a list of distances that rises to a positive one")
        require_shape("errors_m", errors, distances.shape)
        if errors.min() < 0:
            raise InputError("errors_m holds standard errors, which cannot be negative")
        object.__setattr__(self, "distances_m", distances)
        object.__setattr__(self, "errors_m", errors)

    def __call__(self, distance_m: ArrayLike) -> np.ndarray:
        """The standard error in metres; NaN for NaN. Past the table it grows like an error of scale."""
        beyond = np.maximum(np.divide(distance_m, self.distances_m[-1]), 1)
        return np.interp(np.asarray(distance_m), self.distances_m, self.errors_m) * beyond
