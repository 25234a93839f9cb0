"""What one frame says about its own strength and noise, before any depth is known."""

from dataclasses import dataclass

import numpy as np

from tofrecon.model import Capture, NoiseModel, Sensor, Status
from tofrecon.reconstruction._images import masked_mean, sample_median
from tofrecon.reconstruction._noise import estimate_noise

# No waveform is known better than this share of its amplitude, so no pixel is trusted further.
_NOISE_FLOOR = 1e-3


@dataclass(frozen=True, eq=False)
class Signal:
    """One frame in float32, divided by `unit` so that nothing depends on the samples' scale.

    Attributes:
        unit: a typical amplitude, in the samples' unit.
        measurements: (F, C, H, W), NaN where a sample was saturated or missing.
        phasors: (F, H, W), corrected for the waveform's first harmonic and the offsets: a exp(4πi f d / c).
        level: (H, W), the mean sample.
        variance: (H, W), of one sample. That of a measurement is twice as large.
        gains: (F,), each frequency's amplitude relative to `amplitude`.
        amplitude: (H, W), stored or else estimated.
        known_amplitude: (F, H, W), if the capture stores it.
        noise: the capture's own noise model or the estimate, in the samples' unit.
        flags: (H, W), the status that the samples alone give.
    """

    sensor: Sensor
    unit: float
    measurements: np.ndarray
    phasors: np.ndarray
    level: np.ndarray
    variance: np.ndarray
    gains: np.ndarray
    amplitude: np.ndarray
    known_amplitude: np.ndarray | None
    noise: NoiseModel | None
    flags: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.level.shape[0], self.level.shape[1]

    def power(self) -> np.ndarray:
        """(H, W): the measurements' squared length in units of their noise, per measurement; 1 for noise alone."""
        channels = self.measurements.reshape(-1, *self.shape)
        return _mean_of_present(channels**2) / (2 * self.variance)

    def depth_noise_m(self) -> np.ndarray:
        """(H, W): the standard deviation of a depth that is decoded from one pixel."""
        slopes = [g.derivative(np.linspace(0, 2 * np.pi, 64, endpoint=False)) for g in self.sensor.waveforms]
        information = np.mean(np.square(slopes), axis=1) @ (self.gains * self.sensor.wavenumbers) ** 2
        steepness = float(np.sqrt(information * len(self.sensor.phase_steps_rad)))
        return np.sqrt(self.variance) / (steepness * np.maximum(self.amplitude, 1e-6))


def analyse(capture: Capture) -> Signal:
    sensor = capture.sensor
    samples = capture.usable_samples()
    unit = _typical_swing(samples)
    samples = (samples / unit).astype(np.float32, copy=False)
    level = _mean_of_present(samples.reshape(-1, *capture.shape))
    level = np.where(np.isnan(level), np.float32(sample_median(level)), level)
    raw_phasors = sensor.phasors(samples)
    spread = float(np.mean(np.abs(sensor.phasors(np.eye(samples.shape[1])[None])) ** 2) * samples.shape[1] / 2)
    fundamentals = np.array([g.fundamental for g in sensor.waveforms], np.complex64)[:, None, None]
    offsets = sensor.phase_offset_rad.astype(np.float32).reshape(len(samples), *(sensor.phase_offset_rad.shape[1:] or (1, 1)))
    turned = raw_phasors * (np.cos(offsets) - 1j * np.sin(offsets))

    noise = capture.noise
    if noise is None and (found := estimate_noise(turned, level, sensor.wavenumbers, spread)):
        noise = NoiseModel(found.floor * unit**2, found.gain * unit)
    variance = np.zeros_like(level)
    if noise is not None:
        variance = np.float32(noise.floor / unit**2) + np.float32(noise.gain / unit) * level
    strength = np.abs(raw_phasors) ** 2
    floor = _NOISE_FLOOR**2 * np.maximum(np.nan_to_num(_mean_of_present(strength)), 1)
    variance = np.maximum(np.maximum(variance, np.float32(0.1 * sample_median(variance))), floor)

    known = None
    if capture.amplitude is None:
        powers = (strength - np.float32(2 * spread) * variance) / np.abs(fundamentals) ** 2
        gains, amplitude = _estimate_amplitude(powers)
    else:
        stored = (capture.amplitude / unit).astype(np.float32)
        known = np.broadcast_to(stored if stored.ndim == 3 else stored[:, None, None], raw_phasors.shape)
        amplitude = known.mean(axis=0)
        gains = stored.reshape(len(stored), -1).mean(axis=1) / stored.mean()

    saturated = capture.saturated()
    missing = np.isnan(samples) & ~saturated
    flags = saturated.any(axis=(0, 1)) * np.uint8(Status.SATURATED) | missing.any(axis=(0, 1)) * np.uint8(Status.MISSING)
    measurements = sensor.differences(samples - samples[:, :1] if not flags.any() else samples)
    return Signal(sensor, unit, measurements, turned / fundamentals, level, variance, gains, amplitude, known, noise, flags)


def _typical_swing(samples: np.ndarray) -> float:
    """Half the spread of a pixel's samples over the steps, for a typical lit pixel."""
    stride = max(1, round(np.sqrt(samples[0, 0].size / 4000)))
    for pixels in (samples[..., ::stride, ::stride], samples):
        swings = np.fmax.reduce(pixels, axis=1) - np.fmin.reduce(pixels, axis=1)
        if (swings > 0).any():
            return float(np.median(swings[swings > 0])) / 2
    return 1.0


def _mean_of_present(stack: np.ndarray) -> np.ndarray:
    """The mean along the first axis of the values that are not NaN; NaN where there are none."""
    mean = stack.mean(axis=0)
    if (partial := np.isnan(mean)).any():
        values = stack[:, partial]
        count = (~np.isnan(values)).sum(axis=0)
        mean[partial] = np.where(count > 0, np.nansum(values, axis=0) / np.maximum(count, 1), np.nan)
    return mean


def _estimate_amplitude(powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies' gains and a 3×3 mean of the amplitude, from noisy but unbiased squared amplitudes."""
    mean = _mean_of_present(powers)
    bright = np.where(mean >= max(sample_median(mean), 1e-12), mean, np.nan)
    gains = np.sqrt([max(sample_median(power / bright, 1.0), 1e-4) for power in powers])
    gains /= gains.mean()
    return gains, np.sqrt(np.maximum(masked_mean(mean, 1), 0) / np.float32(np.mean(gains**2)))
