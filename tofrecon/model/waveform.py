"""The 2π-periodic correlation functions g."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.model._checks import finite_array


class Waveform(ABC):
    """A correlation function g of the phase in radians."""

    @abstractmethod
    def __call__(self, phase: ArrayLike) -> np.ndarray:
        """g(phase)."""

    @abstractmethod
    def derivative(self, phase: ArrayLike) -> np.ndarray:
        """g′(phase)."""

    def table(self, size: int = 1024) -> np.ndarray:
        """g at 2πm / size, as a capture file stores it."""
        return self(2 * np.pi * np.arange(size) / size)

    @cached_property
    def fundamental(self) -> complex:
        """The number c for which g's first harmonic is Re(c exp(i phase))."""
        table = self.table()
        return complex(2 * np.fft.rfft(table)[1] / len(table))


@dataclass(frozen=True)
class Cosine(Waveform):
    """The ideal waveform, which the arctangent formula assumes."""

    def __call__(self, phase: ArrayLike) -> np.ndarray:
        return np.cos(phase)

    def derivative(self, phase: ArrayLike) -> np.ndarray:
        return -np.sin(phase)


@dataclass(frozen=True)
class Trapezoid(Waveform):
    """Zero-mean autocorrelation, peak 1, of a trapezoid whose edges each take `rise` of the period.

    That is a triangle wave averaged twice over `rise`, which rounds each corner with a cubic.
    """

    rise: float = 0.15

    def __post_init__(self) -> None:
        if not 0 <= self.rise <= 0.5:
            raise InputError(f"a trapezoid's rise is a share of the period from 0 to 0.5, not {self.rise}")

    def __call__(self, phase: ArrayLike) -> np.ndarray:
        lag = np.abs(_signed_lag(phase))
        rounding = self.rise / 3 * (self._nearness(lag) ** 3 - self._nearness(0.5 - lag) ** 3)
        return (1 - 4 * (lag + rounding)) / (1 - 4 * self.rise / 3)

    def derivative(self, phase: ArrayLike) -> np.ndarray:
        lag = _signed_lag(phase)
        steepness = 1 - self._nearness(np.abs(lag)) ** 2 - self._nearness(0.5 - np.abs(lag)) ** 2
        return -2 / np.pi * np.sign(lag) * steepness / (1 - 4 * self.rise / 3)

    def _nearness(self, distance: np.ndarray) -> np.ndarray:
        """1 at a corner, falling linearly to 0 where its rounding ends."""
        return np.maximum(1 - distance / self.rise, 0) if self.rise else np.zeros_like(distance)


class Square(Trapezoid):
    """Autocorrelation of a square signal: a triangle wave."""

    def __init__(self) -> None:
        super().__init__(rise=0.0)


@dataclass(frozen=True)
class FourierSeries(Waveform):
    """g(φ) = Σ_k Re(harmonics[k − 1] exp(ikφ)), for k = 1, 2, ..."""

    harmonics: tuple[complex, ...]

    def __post_init__(self) -> None:
        harmonics = np.asarray(self.harmonics, complex)
        if harmonics.ndim != 1 or not harmonics.any() or not np.isfinite(harmonics).all():
            raise InputError("a Fourier series needs a list of finite harmonics that are not all 0")
        object.__setattr__(self, "harmonics", tuple(map(complex, harmonics)))

    def __call__(self, phase: ArrayLike) -> np.ndarray:
        return _harmonic_sum(np.array(self.harmonics), phase)

    def derivative(self, phase: ArrayLike) -> np.ndarray:
        return _harmonic_sum(1j * np.arange(1, len(self.harmonics) + 1) * self.harmonics, phase)


@dataclass(frozen=True, eq=False)
class Sampled(Waveform):
    """The periodic cubic spline through `values`, which are g at 2πm / len(values)."""

    values: np.ndarray

    def __post_init__(self) -> None:
        values = finite_array("waveform", self.values)
        if values.ndim != 1 or values.size < 4 or np.ptp(values) == 0:
            raise InputError("a waveform table needs at least 4 values over one period, not all equal")
        object.__setattr__(self, "values", values)

    def __call__(self, phase: ArrayLike) -> np.ndarray:
        t, (c0, c1, c2, c3) = self._locate(phase)
        return c0 + t * (c1 + t * (c2 + t * c3))

    def derivative(self, phase: ArrayLike) -> np.ndarray:
        t, (_, c1, c2, c3) = self._locate(phase)
        return (c1 + t * (2 * c2 + 3 * t * c3)) * len(self.values) / (2 * np.pi)

    @cached_property
    def _cubics(self) -> np.ndarray:
        # The periodic spline's equations are circulant; solving them by FFT keeps SciPy out of start-up.
        size = len(self.values)
        cosine = np.cos(2 * np.pi * np.fft.rfftfreq(size))
        bend = np.fft.irfft(np.fft.rfft(self.values) * 6 * (cosine - 1) / (cosine + 2), size)
        next_value, next_bend = np.roll(self.values, -1), np.roll(bend, -1)
        slope = next_value - self.values - (2 * bend + next_bend) / 6
        return np.array([self.values, slope, bend / 2, (next_bend - bend) / 6])

    def _locate(self, phase: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        position = np.asarray(phase) * (len(self.values) / (2 * np.pi))
        start = np.floor(np.nan_to_num(position))
        return position - start, self._cubics[:, start.astype(np.int64) % len(self.values)]


def first_harmonics(waveform: Waveform) -> np.ndarray:
    """Give a waveform's Fourier coefficients c₁ to c₁₃, which are all that self-calibration fits."""
    return np.fft.rfft(waveform.table(32))[1:14] / 16


def _signed_lag(phase: ArrayLike) -> np.ndarray:
    """The phase in periods, within ±½."""
    periods = np.asarray(phase) / (2 * np.pi)
    return periods - np.rint(periods)


def _harmonic_sum(harmonics: np.ndarray, phase: ArrayLike) -> np.ndarray:
    turn = np.exp(1j * np.asarray(phase))
    return (turn * np.polyval(harmonics[::-1], turn)).real
