"""What one frame says about its own strength and noise, before any depth is known."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tofrecon.errors import DataWarning
from tofrecon.model import Capture, NoiseModel, Sensor, Status
from tofrecon.reconstruction._images import masked_mean, mean_of_present, sample_median, wide_mean
from tofrecon.reconstruction._mismatch import compare_frequencies
from tofrecon.reconstruction._noise import estimate_noise

# Floors on the noise, as shares of the amplitude. No waveform is known better than the first. The second
# applies when upsampling: fitting a sensor pixel more closely only invents detail inside it.
_WAVEFORM_ERROR, _TEXTURE = 1e-3, 1e-2
# Bright pixels, in which the mismatch is measured, show only a small part of the stray light.
_STRAY_PER_MISMATCH = 12
_AMPLITUDE_SLACK = 1.3


@dataclass(frozen=True, eq=False)
class Signal:
    """One frame in float32, divided by `unit` so that nothing depends on the samples' scale.

    Attributes:
        unit: a typical amplitude, in the samples' unit.
        measurements: (F, C, H, W), NaN where a sample was saturated or missing.
        phasors: (F, H, W), of `Sensor.phasors`.
        variance: (H, W), of one sample. That of a measurement is twice as large.
        amplitude: (H, W), stored or else estimated.
        gains: (F,), each frequency's amplitude relative to that.
        known_amplitude: (F, H, W), if the capture stores it.
        mismatch: the share of a typical pixel's signal that the model cannot explain.
        noise: the capture's own noise model or the estimate, in the samples' unit.
        flags: (H, W), the status that the samples alone give.
    """

    sensor: Sensor
    unit: float
    measurements: np.ndarray
    phasors: np.ndarray
    variance: np.ndarray
    amplitude: np.ndarray
    gains: np.ndarray
    known_amplitude: np.ndarray | None
    mismatch: float
    noise: NoiseModel | None
    flags: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.variance.shape[0], self.variance.shape[1]

    @property
    def channels(self) -> int:
        return self.measurements.shape[0] * self.measurements.shape[1]

    @cached_property
    def filled_measurements(self) -> np.ndarray:
        """The measurements with 0 for NaN."""
        return np.nan_to_num(self.measurements) if self.flags.any() else self.measurements

    @cached_property
    def power(self) -> np.ndarray:
        """(H, W): the mean squared measurement over its variance; 1 for noise alone, NaN without data."""
        return mean_of_present(self.measurements.reshape(-1, *self.shape) ** 2) / (2 * self.variance)

    @cached_property
    def stray_variance(self) -> np.ndarray:
        """(H, W): a generous bound on what multipath and scattering add to a sample, as a variance.

        Such light comes from a pixel's surroundings, so it can dominate a dark pixel among bright ones.
        It changes smoothly over the image: it can fake a wrap, but is no reason to smooth more.
        """
        if not self.mismatch:
            return np.zeros_like(self.variance)
        return (_STRAY_PER_MISMATCH * self.mismatch) ** 2 * wide_mean(self.amplitude) ** 2

    @cached_property
    def usual_misfit(self) -> np.ndarray:
        """(H, W): the χ² that a correct depth rarely exceeds, from noise and from the mismatch."""
        noise = self.channels + 3 * (2 * self.channels) ** 0.5
        return noise + self.channels * self.stray_variance / (16 * self.variance)

    @cached_property
    def depth_noise_m(self) -> np.ndarray:
        """(H, W): the standard deviation of a depth that is decoded from one pixel."""
        slopes = [g.derivative(np.linspace(0, 2 * np.pi, 64, endpoint=False)) for g in self.sensor.waveforms]
        information = np.mean(np.square(slopes), axis=1) @ (self.gains * self.sensor.wavenumbers) ** 2
        steepness = float(np.sqrt(information * len(self.sensor.phase_steps_rad)))
        return np.sqrt(self.variance) / (steepness * np.maximum(self.amplitude, 1e-6))


def analyse(capture: Capture, upsampling: bool = False) -> Signal:
    sensor, steps = capture.sensor, len(capture.sensor.phase_steps_rad)
    samples = capture.usable_samples()
    unit = _typical_swing(samples)
    level = mean_of_present(samples.reshape(-1, *capture.shape))
    level = np.where(np.isnan(level), sample_median(level), level)
    # Taking the background off first keeps float32 exact however large it is.
    samples = ((samples - level) / unit).astype(np.float32, copy=False)
    phasors = sensor.phasors(samples)
    strength = phasors.real**2 + phasors.imag**2
    # The variance of a phasor's real or imaginary part, for samples of variance 1.
    spread = float(np.sum(np.abs(sensor.phasors(np.eye(steps)[None])) ** 2) / 2)

    noise = capture.noise or estimate_noise(sensor, phasors, level, unit**2 / spread)
    variance = (
        np.zeros_like(strength[0]) if noise is None else (noise.variance(level) / unit**2).astype(np.float32)
    )
    floor = np.fmax(
        _WAVEFORM_ERROR**2 * mean_of_present(strength), (_TEXTURE if upsampling else _WAVEFORM_ERROR) ** 2
    )
    variance = np.maximum(np.maximum(variance, 0.1 * sample_median(variance)), floor)

    gains, mismatch = compare_frequencies(sensor, phasors, spread * variance, capture.search_range_m)
    known = None
    if capture.amplitude is None:
        response = float(np.mean(np.abs(gains * [g.fundamental for g in sensor.waveforms]) ** 2))
        amplitude = np.sqrt(
            np.maximum(masked_mean(mean_of_present(strength) - 2 * spread * variance, 1), 0) / response
        )
    else:
        stored = _checked_amplitude(sensor, capture.amplitude / unit, strength, 2 * spread * variance)
        known = np.broadcast_to(stored if stored.ndim == 3 else stored[:, None, None], phasors.shape)
        amplitude, gains = known.mean(axis=0), stored.reshape(len(stored), -1).mean(axis=1) / stored.mean()

    saturated = capture.saturated()
    flags = saturated.any(axis=(0, 1)) * np.uint8(Status.SATURATED)
    flags |= (np.isnan(samples) & ~saturated).any(axis=(0, 1)) * np.uint8(Status.MISSING)
    measurements = sensor.differences(samples)
    return Signal(
        sensor, unit, measurements, phasors, variance, amplitude, gains, known, mismatch, noise, flags
    )


def _checked_amplitude(
    sensor: Sensor, stored: np.ndarray, strength: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The stored amplitude, rescaled if it is plainly in another unit than the samples."""
    measured, noise_power = sample_median(mean_of_present(strength)), sample_median(noise)
    response = np.abs([g.fundamental for g in sensor.waveforms]) ** 2
    expected = sample_median(np.atleast_1d((stored.T**2 * response).mean(axis=-1)))
    if measured > 2 * noise_power and expected > 0:
        ratio = ((measured - noise_power * (1 - 0.5 / len(stored))) / expected) ** 0.5
        if not 1 / _AMPLITUDE_SLACK < ratio < _AMPLITUDE_SLACK:
            message = (
                f"the samples swing {ratio:.3g} times as far as the stored amplitude says; it is rescaled"
            )
            warnings.warn(message, DataWarning, stacklevel=2)
            stored = stored * ratio
    return stored.astype(np.float32)


def _typical_swing(samples: np.ndarray) -> float:
    """Half the spread of a pixel's samples over the steps, for a typical lit pixel."""
    stride = max(1, round(np.sqrt(samples[0, 0].size / 4000)))
    for pixels in (samples[..., ::stride, ::stride], samples):
        swings = np.fmax.reduce(pixels, axis=1) - np.fmin.reduce(pixels, axis=1)
        if (swings > 0).any():
            return float(np.median(swings[swings > 0])) / 2
    return 1.0
