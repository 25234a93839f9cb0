"""Phase offsets: the delays of the source and of the sensor's clock, and fixed-pattern phase noise.

Lefloch et al. (2013) survey them. No capture can show the part that moves all depths alike, so the priors
hold that part at 0.
"""

from dataclasses import dataclass

import numpy as np

from tofrecon.model.effects._effect import Factor, Grid, Prior, each_frequency

# The standard deviation of the offsets that a calibration leaves, and of those of a camera without one.
SMALL_RAD, _LARGE_RAD = 0.02, 1.0
# The degree of offsets that vary over the image, and the standard deviation of their terms up to degree 2.
_DEGREE, _POLYNOMIAL_RAD = 4, 0.1
# Their prior probability acts as a threshold of 28 on the log Bayes factor. A polynomial can imitate the
# multipath of any one scene, so less evidence proves nothing.
_POLYNOMIAL_CHANCE = 1e-12
TERMS = [(i, j) for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)][1:]


@dataclass(frozen=True, eq=False)
class PhaseOffsets(Factor):
    """Each frequency's phase offset. The values are radians beyond the `stated` ones, (F,) or (F, H, W)."""

    stated: np.ndarray | None = None

    def priors(self, grid: Grid) -> list[Prior]:
        none, across = np.zeros(len(grid.sensor.frequencies_hz)), _across_depth(grid)
        return [
            Prior(0.5, none),
            Prior(0.25, none, SMALL_RAD * across),
            Prior(0.25, none, _LARGE_RAD * across),
        ]

    def radians(self, grid: Grid) -> np.ndarray:
        """(F, 1, 1) or (F, H, W): the values and the stated offsets together."""
        parts = [each for each in (self.values, self.stated) if each is not None]
        return sum((each if each.ndim == 3 else each[:, None, None] for each in parts), np.zeros((1, 1, 1)))

    def factor(self, values: np.ndarray, like: np.ndarray, grid: Grid) -> np.ndarray:
        stated = np.zeros_like(values) if self.stated is None else self.stated
        stated = stated[:, None, None] if stated.ndim == 1 else grid.resampled(stated, like)
        return np.exp(1j * (values[:, None, None] + stated))

    def by_values(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        return each_frequency(1j * self.apply(values, light, grid)[:, None])


@dataclass(frozen=True, eq=False)
class OffsetPolynomial(Factor):
    """Offsets that vary over the image. The values are (F, terms), of Legendre polynomials up to degree 4."""

    def priors(self, grid: Grid) -> list[Prior]:
        spread = _POLYNOMIAL_RAD * np.minimum(2 / np.sum(TERMS, axis=1), 1) ** 2
        none = np.zeros(len(grid.sensor.frequencies_hz) * len(TERMS))
        return [
            Prior(1 - _POLYNOMIAL_CHANCE, none),
            Prior(_POLYNOMIAL_CHANCE, none, np.kron(_across_depth(grid), np.diag(spread))),
        ]

    @property
    def name(self) -> str:
        return "phase_offset_polynomial"

    def radians(self, grid: Grid) -> np.ndarray:
        """Give the offsets (F, H, W) at the sensor's pixels, or zeros (1, 1, 1) if there are none."""
        absent = self.values is None or not self.values.any()
        return np.zeros((1, 1, 1)) if absent else self.at_pixels(np.asarray(self.values), grid.shape)

    @staticmethod
    def at_pixels(values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """Evaluate the polynomials with these values at a sensor's pixels: (F, H, W), in radians."""
        places = (2 * (np.arange(side) + 0.5) / side - 1 for side in shape)
        return np.tensordot(values.reshape(-1, len(TERMS)), _polynomials(*places), 1)

    def factor(self, values: np.ndarray, like: np.ndarray, grid: Grid) -> np.ndarray:
        if not values.any():
            return np.ones(1)
        return np.exp(1j * np.tensordot(values.reshape(-1, len(TERMS)), _polynomials(*grid.places(like)), 1))

    def by_values(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        polynomials = _polynomials(*grid.places(light)).astype(light.real.dtype)
        return each_frequency(1j * self.apply(values, light, grid)[:, None] * polynomials)


def _across_depth(grid: Grid) -> np.ndarray:
    """(F, F − 1): the directions of offsets that no change of depth gives."""
    return np.linalg.svd(grid.sensor.wavenumbers[None])[2][1:].T


def _polynomials(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    down, across = (np.polynomial.legendre.legvander(places.ravel(), _DEGREE).T for places in (rows, columns))
    return np.array([np.outer(down[i], across[j]) for i, j in TERMS])
