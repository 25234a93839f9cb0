"""A frame's samples on a common scale, with their noise."""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model import Capture, NoiseModel, Sampled, Sensor, Status
from tofrecon.reconstruction._filters import mean_of_present, sample_median
from tofrecon.reconstruction.signal.noise import estimate_noise
from tofrecon.reconstruction.signal.repair import repair

# Floors on the noise, as shares of the amplitude. No waveform is known better than the first. The second
# applies when upsampling: fitting a sensor pixel more closely only invents detail inside it.
_WAVEFORM_ERROR, _TEXTURE = 1e-3, 1e-2
# No sensor spans this many typical amplitudes. Such a sample is a code or damage, and would overflow float32.
_ABSURD = 1e8
# Waveforms whose peak is this close to 1 are taken as they are.
_PEAK_SLACK = 1.25


@dataclass(frozen=True, eq=False)
class Frame:
    """One frame in float32, divided by `unit` so that nothing depends on the samples' scale.

    Attributes:
        sensor: the capture's, with its waveforms divided by `peaks`, (F,).
        unit: a typical amplitude, in the samples' unit.
        measurements: (F, C, H, W), NaN where too many samples were saturated or missing.
        phasors: (F, H, W), of `Sensor.phasors`.
        variance: (H, W), of one sample. That of a measurement is twice as large.
        phasor_variance: (H, W), of a phasor's real or imaginary part.
        noise: the capture's own noise model or the estimate, in the samples' unit.
        flags: (H, W), the status that the samples alone give.
        lit: in a largely dark frame, the pixels (H, W) from which typical values are taken.
    """

    sensor: Sensor
    peaks: np.ndarray
    unit: float
    measurements: np.ndarray
    phasors: np.ndarray
    variance: np.ndarray
    phasor_variance: np.ndarray
    noise: NoiseModel | None
    flags: np.ndarray
    lit: np.ndarray | None

    def where_lit(self, images: np.ndarray) -> np.ndarray:
        """`images` (..., H, W), or only their `lit` pixels as (..., 1, count)."""
        return images if self.lit is None else images[..., None, self.lit]


def read_frame(capture: Capture, upsampling: bool, lit: np.ndarray | None = None) -> Frame:
    sensor, peaks = _with_unit_peaks(capture.sensor)
    samples = capture.usable_samples()
    background, unit = _typical_wave(samples if lit is None else samples[..., None, lit])
    samples[(samples > background + _ABSURD * unit) | (samples < background - _ABSURD * unit)] = np.nan
    saturated = capture.saturated()
    flags = saturated.any(axis=(0, 1)) * np.uint8(Status.SATURATED)
    flags |= (np.isnan(samples) & ~saturated).any(axis=(0, 1)) * np.uint8(Status.MISSING)

    level = mean_of_present(samples.reshape(-1, *capture.shape))
    level = np.where(np.isnan(level), sample_median(level), level)
    # Taking the background off first keeps float32 exact however large it is.
    samples = ((samples - level) / unit).astype(np.float32, copy=False)
    inflation = repair(sensor, samples)
    phasors = sensor.phasors(samples)
    # The variance of a phasor's real or imaginary part, for samples of variance 1.
    spread = float(np.sum(np.abs(sensor.phasors(np.eye(samples.shape[1])[None])) ** 2) / 2)

    noise = capture.noise or estimate_noise(sensor, phasors, level, unit**2 / spread, lit)
    variance = (np.zeros_like(level) if noise is None else noise.variance(level) / unit**2).astype(np.float32)
    floor = np.fmax(
        _WAVEFORM_ERROR**2 * mean_of_present(phasors.real**2 + phasors.imag**2),
        (_TEXTURE if upsampling else _WAVEFORM_ERROR) ** 2,
    )
    variance = inflation * np.maximum(np.maximum(variance, 0.1 * sample_median(variance)), floor)
    measurements = sensor.differences(samples)
    return Frame(sensor, peaks, unit, measurements, phasors, variance, spread * variance, noise, flags, lit)


def _with_unit_peaks(sensor: Sensor) -> tuple[Sensor, np.ndarray]:
    """The methods weigh amplitude against noise, which must not depend on the unit of a waveform's table."""
    waveforms, peaks = list(sensor.waveforms), np.ones(len(sensor.waveforms))
    for index, waveform in enumerate(sensor.waveforms):
        table = waveform.table()
        peak = np.ptp(table) / 2
        if not abs(waveform.fundamental) > 1e-3 * peak > 0:
            raise InputError(
                f"the waveform at {sensor.frequencies_hz[index] / 1e6:g} MHz has no first harmonic; "
                "state it over exactly one period"
            )
        if not 1 / _PEAK_SLACK < peak < _PEAK_SLACK:
            waveforms[index], peaks[index] = Sampled((table - table.mean()) / peak), peak
    return (sensor if (peaks == 1).all() else replace(sensor, waveforms=tuple(waveforms))), peaks


def _typical_wave(samples: np.ndarray) -> tuple[float, float]:
    """The middle and half the spread of a pixel's samples over the steps, for a typical pixel that varies."""
    stride = max(1, round(np.sqrt(samples[0, 0].size / 4000)))
    for pixels in (samples[..., ::stride, ::stride], samples):
        low, high = np.fmin.reduce(pixels, axis=1) / 2, np.fmax.reduce(pixels, axis=1) / 2
        if (varies := high > low).any():
            return float(np.median((high + low)[varies])), float(np.median((high - low)[varies]))
    return 0.0, 1.0
