"""Frequencies, phase steps and waveforms, and the measurements ρ that they give for a depth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.model._checks import finite_array
from tofrecon.model._phasors import scaled_by_angle
from tofrecon.model.waveform import Cosine, Waveform

LIGHT_SPEED = 299_792_458.0

# A frequency outside these limits was most likely given in another unit.
_FREQUENCY_LIMITS_HZ = (1e5, 1e11)
# Phases that agree to this share of a period are the same to any real sensor.
_SAME_PHASE_PERIODS = 2e-3
# The size of the table that corrects the wiggling error.
ANGLES = 4096


@dataclass(frozen=True, eq=False, init=False)
class Sensor:
    """How a camera modulates and samples.

    Args:
        frequencies_hz: the F modulation frequencies.
        phase_steps_rad: the N phase steps θ_j in stored order, or just N for the steps 2πj / N.
        waveforms: g for all frequencies or one for each; a cosine by default.
        phase_offset_rad: shape (F,), or (F, H, W) at sensor resolution; 0 by default.
    """

    frequencies_hz: np.ndarray
    phase_steps_rad: np.ndarray
    waveforms: tuple[Waveform, ...]
    phase_offset_rad: np.ndarray

    def __init__(
        self,
        frequencies_hz: ArrayLike,
        phase_steps_rad: ArrayLike | int = 4,
        waveforms: Waveform | Sequence[Waveform] | None = None,
        phase_offset_rad: ArrayLike | None = None,
    ) -> None:
        frequencies = _checked_frequencies(frequencies_hz)
        count = len(frequencies)
        if waveforms is None or isinstance(waveforms, Waveform):
            waveforms = [waveforms or Cosine()] * count
        if len(waveforms) != count:
            raise InputError(f"there are {len(waveforms)} waveforms for {count} frequencies; give one each")
        offsets = np.zeros(count) if phase_offset_rad is None else phase_offset_rad
        offsets = finite_array("phase_offset_rad", offsets)
        if offsets.ndim not in (1, 3) or len(offsets) != count:
            raise InputError(f"phase_offset_rad has shape {offsets.shape}; use ({count},) or ({count}, H, W)")
        object.__setattr__(self, "frequencies_hz", frequencies)
        object.__setattr__(self, "phase_steps_rad", _checked_steps(phase_steps_rad))
        object.__setattr__(self, "waveforms", tuple(waveforms))
        object.__setattr__(self, "phase_offset_rad", offsets)

    @property
    def wavenumbers(self) -> np.ndarray:
        """4π f / c: radians of phase per metre of depth, for each frequency."""
        return 4 * np.pi * self.frequencies_hz / LIGHT_SPEED

    @property
    def wrap_lengths_m(self) -> np.ndarray:
        """The distance after which each frequency alone repeats."""
        return 2 * np.pi / self.wavenumbers

    @cached_property
    def unambiguous_range_m(self) -> float:
        """The distance after which all frequencies repeat together."""
        periods = np.arange(1, 10_001)[:, None] * self.frequencies_hz / self.frequencies_hz.min()
        repeats = np.flatnonzero((np.abs(periods - np.rint(periods)) < _SAME_PHASE_PERIODS).all(axis=1))
        return float((repeats[0] + 1) * self.wrap_lengths_m.max()) if repeats.size else np.inf

    @cached_property
    def difference_matrix(self) -> np.ndarray:
        """The (C, N) matrix D that turns samples into background-free measurements.

        Where each step has its opposite, a row is one difference of opposite steps. Otherwise the
        rows span all zero-mean combinations. Either way D Dᵀ = 2 I, so white noise stays white.
        """
        steps = self.phase_steps_rad
        size = len(steps)
        opposite = np.cos(steps[:, None] - steps) < -np.cos(2 * np.pi * _SAME_PHASE_PERIODS)
        if (opposite.sum(axis=1) == 1).all():
            first, second = np.nonzero(np.triu(opposite))
            return np.eye(size)[first] - np.eye(size)[second]
        contrasts = np.tri(size - 1, size) - np.arange(1, size)[:, None] * np.eye(size - 1, size, 1)
        return np.sqrt(2) * contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True)

    def without_offsets(self) -> "Sensor":
        if self.phase_offset_rad.ndim == 1 and not self.phase_offset_rad.any():
            return self
        return self._without_offsets

    @cached_property
    def _without_offsets(self) -> "Sensor":
        return replace(self, phase_offset_rad=np.zeros(len(self.frequencies_hz)))

    def response(self, depth_m: ArrayLike) -> np.ndarray:
        """Unit-amplitude samples g_i(4π f_i d / c + θ_j + offset_i), shaped (F, N, *depth.shape).

        With per-pixel offsets, the depth is an image at sensor resolution or a whole multiple of it.
        """
        return self._sample(self.waveforms, depth_m)

    def measurements(self, depth_m: ArrayLike) -> np.ndarray:
        """ρ(d): the unit-amplitude difference measurements, shaped (F, C, *depth.shape)."""
        return self.differences(self.response(depth_m))

    def measurement_slopes(self, depth_m: ArrayLike) -> np.ndarray:
        """ρ′(d), per metre."""
        slopes = self.differences(self._sample([g.derivative for g in self.waveforms], depth_m))
        return slopes * self.wavenumbers.reshape(-1, *[1] * (slopes.ndim - 1))

    def differences(self, samples: ArrayLike) -> np.ndarray:
        """Measurements (F, C, ...) of samples (F, N, ...). Only those that use a NaN sample are NaN."""
        samples = np.asarray(samples)
        dtype = np.result_type(samples.dtype, np.float32)
        result = np.zeros((len(samples), len(self.difference_matrix), *samples.shape[2:]), dtype)
        for (row, step), weight in np.ndenumerate(self.difference_matrix.astype(dtype)):
            if weight:
                result[:, row] += weight * samples[:, step]
        return result

    def phasors(self, samples: ArrayLike) -> np.ndarray:
        """The complex z, shaped (F, ...), whose Re(z exp(iθ_j)) + b fits samples (F, N, ...) best.

        For a cosine, |z| is the amplitude and arg z = 4π f d / c + offset: the arctangent formula.
        """
        samples = np.asarray(samples)
        dtype = np.result_type(samples.dtype, np.float32)
        # Taking the first sample off keeps a large background from leaking in through rounding.
        rises = samples[:, 1:].astype(dtype, copy=False) - samples[:, :1]
        phasors = np.empty((len(samples), *samples.shape[2:]), np.result_type(dtype, np.complex64))
        phasors.real, phasors.imag = (
            np.einsum("n,fn...->f...", row[1:].astype(dtype), rises) for row in self.demodulation
        )
        return phasors

    @cached_property
    def phasor_spread(self) -> float:
        """The variance of a phasor's real or imaginary part, for samples of variance 1."""
        return float(np.sum(self.demodulation**2) / 2)

    @cached_property
    def demodulation(self) -> np.ndarray:
        """(2, N): the weights on the steps that give a phasor's real and imaginary part."""
        return np.linalg.pinv(cosine_design(self.phase_steps_rad))[:2]

    def _sample(
        self, functions: Sequence[Callable[[ArrayLike], np.ndarray]], depth_m: ArrayLike
    ) -> np.ndarray:
        depth = np.asarray(depth_m, float)
        offsets = self.phase_offset_rad
        if offsets.ndim == 3:
            factor = depth.shape[-1] // offsets.shape[-1] if depth.ndim >= 2 else 0
            if depth.shape[-2:] != (factor * offsets.shape[1], factor * offsets.shape[2]):
                raise InputError(
                    f"a depth of shape {depth.shape} does not fit offsets of {offsets.shape[1:]}"
                )
            offsets = offsets.repeat(factor, axis=1).repeat(factor, axis=2)
        return np.array(
            [
                [g(wavenumber * depth + offset + step) for step in self.phase_steps_rad]
                for g, wavenumber, offset in zip(functions, self.wavenumbers, offsets, strict=True)
            ]
        )


def cosine_design(steps_rad: np.ndarray) -> np.ndarray:
    """(N, 3): the samples that a phasor's real part, its imaginary part and a level of 1 give."""
    return np.stack([np.cos(steps_rad), -np.sin(steps_rad), np.ones_like(steps_rad)], axis=1)


def fundamentals(sensor: Sensor) -> np.ndarray:
    """(F,): each waveform's first harmonic."""
    return np.array([g.fundamental for g in sensor.waveforms])


def samples_at_phases(sensor: Sensor, phases_rad: np.ndarray) -> np.ndarray:
    """(F, N, phases): the unit-amplitude samples g_i(phase + θ_j), without offsets."""
    return np.array([g(phases_rad + sensor.phase_steps_rad[:, None]) for g in sensor.waveforms])


def offset_images(sensor: Sensor) -> np.ndarray:
    """The phase offsets, shaped to broadcast against (F, H, W)."""
    offsets = sensor.phase_offset_rad
    return offsets if offsets.ndim == 3 else offsets[:, None, None]


def without_wiggling(sensor: Sensor, phasors: np.ndarray) -> np.ndarray:
    """Correct measured phasors (F, ...) to a exp(iφ), without the wiggling error that harmonics cause."""
    phasors = phasors if phasors.dtype == np.complex64 else phasors.astype(np.complex64)
    factors = wiggling_correction(sensor)
    if factors.shape[1] > 1:
        return scaled_by_angle(phasors, factors)
    return phasors * factors.reshape(-1, *[1] * (phasors.ndim - 1))


@lru_cache(maxsize=4)
def wiggling_correction(sensor: Sensor) -> np.ndarray:
    """Tabulate each frequency's correction factor over the measured angle, −π to π; one entry if constant."""
    phases, angles = np.linspace(0, 2 * np.pi, 256, endpoint=False), np.linspace(-np.pi, np.pi, ANGLES + 1)
    tables = []
    for seen in sensor.phasors(samples_at_phases(sensor, phases)):
        # A narrow pulse can fall between all steps.
        visible = np.abs(seen) > 1e-3 * np.abs(seen).max()
        factors = np.exp(1j * phases[visible]) / seen[visible]
        if np.abs(factors / factors[0] - 1).max() < 1e-4:
            tables.append(factors[:1])
        else:
            tables.append(np.interp(angles, np.angle(seen[visible]), factors, period=2 * np.pi))
    return np.array(np.broadcast_arrays(*tables), np.complex64)


@lru_cache(maxsize=4)
def phasors_tell_phase(sensor: Sensor) -> bool:
    """Whether the phasors turn steadily with the phase. Those of a pulse or a rectangle rest at the steps."""
    seen = sensor.phasors(samples_at_phases(sensor, np.linspace(0, 2 * np.pi, 65)))
    return bool(np.angle(seen[:, 1:] * seen[:, :-1].conj()).min() > 0.1 * 2 * np.pi / 64)


def _checked_frequencies(frequencies_hz: ArrayLike) -> np.ndarray:
    frequencies = np.atleast_1d(finite_array("frequencies_hz", frequencies_hz))
    if frequencies.ndim != 1 or not frequencies.size:
        raise InputError(f"frequencies_hz has shape {frequencies.shape}; it must list at least one frequency")
    lowest, highest = _FREQUENCY_LIMITS_HZ
    if frequencies.min() < lowest or frequencies.max() > highest:
        raise InputError(
            f"frequencies_hz = {frequencies.tolist()} lies outside {lowest:g} to {highest:g} Hz; "
            "state them in hertz, such as 90e6 for 90 MHz"
        )
    return frequencies


def _checked_steps(phase_steps_rad: ArrayLike | int) -> np.ndarray:
    if isinstance(phase_steps_rad, int | np.integer):
        phase_steps_rad = np.linspace(0, 2 * np.pi, max(int(phase_steps_rad), 0), endpoint=False)
    steps = finite_array("phase_steps_rad", phase_steps_rad)
    if steps.ndim != 1 or steps.size < 3:
        raise InputError(f"there are {steps.size} phase steps; a list of at least 3 is needed")
    if np.abs(steps).max() > 4 * np.pi:
        raise InputError(f"phase_steps_rad = {steps.tolist()} looks like degrees; state them in radians")
    if np.linalg.matrix_rank(cosine_design(steps), tol=1e-3) < 3:
        raise InputError(f"phase_steps_rad = {steps.tolist()} has fewer than 3 distinct steps")
    return steps
