"""The base class of all effects, the grid of points on which they act, and their priors.

An effect maps phasors to phasors, and knows nothing of frames or of the fit. The simulator and the
reconstruction use the same classes.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.model._checks import finite_array
from tofrecon.model.sensor import Sensor

# The step of a finite difference, relative to a value's size.
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Grid:
    """The points at which an effect acts: a sensor's pixels, a finer image, or cells of pixels.

    Attributes:
        shape: the sensor's, (H, W).
        spacing: between two points, in sensor pixels.
    """

    sensor: Sensor
    shape: tuple[int, int]
    spacing: float = 1.0

    def places(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows (h, 1) and columns (w,) of an image's points, from −1 to 1 over the sensor."""
        rows, columns = (
            2 * self.spacing * (np.arange(count) + 0.5) / side - 1
            for count, side in zip(image.shape[-2:], self.shape, strict=True)
        )
        return rows[:, None], columns

    def resampled(self, images: np.ndarray, like: np.ndarray) -> np.ndarray:
        """Sample images of the sensor's size at the points of `like`, unless they are at those already."""
        if images.shape[-2:] in (like.shape[-2:], (1, 1)):
            return images
        if images.shape[-2:] != self.shape:
            raise InputError(f"an effect's images of {images.shape[-2:]} do not fit {like.shape[-2:]} points")
        rows, columns = (
            np.minimum(self.spacing * (np.arange(count) + 0.5), side - 1).astype(int)
            for count, side in zip(like.shape[-2:], self.shape, strict=True)
        )
        return images.take(rows, axis=-2).take(columns, axis=-1)


@dataclass(frozen=True, eq=False)
class Prior:
    """One component of an effect's Gaussian-mixture prior, with the probability `chance`.

    Attributes:
        deviation: each value's standard deviation, or a matrix D with the covariance D Dᵀ. With 0, the values
            are known: that is how an effect is absent.
    """

    chance: float
    mean: ArrayLike
    deviation: ArrayLike = 0.0


@dataclass(frozen=True, eq=False)
class Effect(ABC):
    """Something that changes the light on its way: a frozen dataclass that maps phasors (F, h, w) to others.

    A subclass gives `priors` and `apply`. The derivatives and the inverse then follow by finite differences,
    for any effect that is small and changes each phasor by itself. Override them for speed, or for others.

    Attributes:
        values: its real parameters; None if they are unknown. It then does nothing, and can be fitted.
        diffuse: whether it adds light of many delays, in which a waveform's harmonics partly cancel.
    """

    values: np.ndarray | None = None
    diffuse: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if getattr(self.values, "requires_grad", False):
            raise InputError(
                f"{type(self).__name__}'s values are held fixed, and get no gradient; give them as numbers"
            )
        if self.values is not None:
            object.__setattr__(
                self, "values", finite_array(f"{type(self).__name__}'s values", self.values).ravel()
            )

    @property
    def name(self) -> str:
        """The effect's key in a model and in a result's parameters."""
        return re.sub("(?<=.)([A-Z])", r"_\1", type(self).__name__).lower()

    @property
    def known_values(self) -> np.ndarray:
        """The `values`, or an empty array."""
        return np.zeros(0) if self.values is None else self.values

    @abstractmethod
    def priors(self, grid: Grid) -> Sequence[Prior]:
        """Give the mixture prior of the values in an unknown camera. Its chances add up to 1."""

    @abstractmethod
    def apply(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        """Give the light after the effect, if the effect has these values."""

    def __call__(self, light: np.ndarray, grid: Grid) -> np.ndarray:
        return light if self.values is None else self.apply(self.values, light, grid)

    def with_values(self, values: ArrayLike) -> Self:
        return replace(self, values=cast(np.ndarray, values))

    def rescaled(self, factor: float) -> Self:
        """Adapt the effect to light in a unit in which it is `factor` times as large, if it adds its own."""
        return self

    def by_values(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        """(values, F, h, w): the derivatives of `apply` by each value."""
        light, steps = light.astype(np.result_type(light, float)), _STEP * np.maximum(np.abs(values), 1e-2)
        return np.array(
            [
                (self.apply(values + step, light, grid) - self.apply(values - step, light, grid))
                / (2 * step.sum())
                for step in np.diag(steps)
            ]
        )

    def vjp(self, light: np.ndarray, weights: np.ndarray, grid: Grid) -> np.ndarray:
        """The gradient of Σ Re(conj(weights) · self(light)) by the light, as real + i · imaginary part."""
        step = _STEP * np.abs(light) + 1e-12
        real, imaginary = (
            (weights.conj() * (self(light + turn * step, grid) - self(light - turn * step, grid))).real
            / (2 * step)
            for turn in (1, 1j)
        )
        return real + 1j * imaginary

    def undo(self, light: np.ndarray, grid: Grid) -> np.ndarray:
        """Give the light before the effect, from the light after it."""
        before = light
        for _ in range(4):
            before = before + (light - self(before, grid))
        return before


@dataclass(frozen=True, eq=False)
class Factor(Effect):
    """An effect that multiplies each phasor by a number which does not depend on the light."""

    @abstractmethod
    def factor(self, values: np.ndarray, like: np.ndarray, grid: Grid) -> np.ndarray:
        """Give the complex factor, shaped to broadcast against `like`."""

    def apply(self, values: np.ndarray, light: np.ndarray, grid: Grid) -> np.ndarray:
        return light * self.factor(values, light, grid).astype(light.dtype, copy=False)

    def vjp(self, light: np.ndarray, weights: np.ndarray, grid: Grid) -> np.ndarray:
        return weights if self.values is None else weights * self.factor(self.values, light, grid).conj()

    def undo(self, light: np.ndarray, grid: Grid) -> np.ndarray:
        if self.values is None:
            return light
        return light * (1 / self.factor(self.values, light, grid).astype(light.dtype, copy=False))


def each_frequency(images: np.ndarray) -> np.ndarray:
    """Spread derivatives (F, P, h, w) of each frequency by its own P values to (F P, F, h, w)."""
    count = len(images)
    spread = np.zeros((*images.shape[:2], count, *images.shape[2:]), images.dtype)
    spread[np.arange(count), :, np.arange(count)] = images
    return spread.reshape(-1, count, *images.shape[2:])
