"""Demodulating a raw frame: its measurements and phasors on a common scale, with their variance.

Saturated and missing samples are flagged, and filled in by `repair.py` in a copy. The capture is unchanged.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tofrecon._compute import frozen, fused, where_resident
from tofrecon.errors import InputError
from tofrecon.model import Capture, Sampled, Sensor, Status
from tofrecon.model._filters import mean_of_present, sample_median, sampled_pixels
from tofrecon.model._phasors import phasor_parts
from tofrecon.model.capture import sample_bounds
from tofrecon.model.noise_estimation import NoiseEstimate, estimate_noise, noise_variance
from tofrecon.reconstruction.signal.darkness import lit_pixels
from tofrecon.reconstruction.signal.repair import repair

# Floors on the noise, as shares of the amplitude. No waveform is known better than the first. The second
# applies when upsampling: fitting a sensor pixel more closely only invents detail inside it.
_WAVEFORM_ERROR, _TEXTURE = 1e-3, 1e-2
# No sensor spans this many typical amplitudes. Such a sample is a code or damage, and would overflow float32.
_ABSURD = 1e8
# Waveforms whose peak is this close to 1 are taken as they are.
_PEAK_SLACK = 1.25
# A median over the frame is taken from about so many pixels.
_SAMPLED_PIXELS = 500


@dataclass(frozen=True, eq=False)
class DemodulatedFrame:
    """One frame's measurements and phasors in float32, divided by `unit` to be free of the samples' scale.

    Attributes:
        sensor: the capture's, with its waveforms divided by `peaks`, (F,).
        unit: a typical amplitude, in the samples' unit.
        measurements: (F, C, H, W), NaN where too many samples were saturated or missing.
        phasors: (F, H, W), of `Sensor.phasors`.
        variance: (H, W), of one sample. That of a measurement is twice as large. Where neighbours share
            their noise, it is that of independent noise which would do as much harm to their mean.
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
    noise: NoiseEstimate
    flags: np.ndarray
    lit: np.ndarray | None

    @property
    def is_whole(self) -> bool:
        """Whether no sample is missing or saturated."""
        return self.flags is _no_flags(self.flags.shape) or not self.flags.any()

    @property
    def phasor_variance(self) -> np.ndarray:
        """(H, W): the variance of a phasor's real or imaginary part."""
        return where_resident(lambda variance: self.sensor.phasor_spread * variance, self.variance)

    def where_lit(self, images: np.ndarray) -> np.ndarray:
        """Give `images` (..., H, W), or in a dark frame only their `lit` pixels, as (..., 1, count)."""
        return images if self.lit is None else images[..., None, self.lit]


def read_frame(
    capture: Capture, upsampling: bool, noise: NoiseEstimate | None = None, unit: float | None = None
) -> DemodulatedFrame:
    """Demodulate one frame. The `noise` and the `unit` may come from a frame that is lit alike."""
    sensor, peaks = _with_unit_peaks(capture.sensor)
    samples, flags, unit = _usable(capture, unit)
    noise = noise or noise_of(capture)
    model, background = noise.model, None
    inflation: np.ndarray | float = 1.0
    if flags.any() or samples.itemsize > 4:
        background = mean_of_present(samples.reshape(-1, *capture.shape))
        background = np.where(np.isnan(background), sample_median(background), background)
        # Taking the background off first keeps float32 exact however large it is.
        samples = ((samples - background) / unit).astype(np.float32, copy=False)
        inflation = repair(sensor, samples)
    scale = noise.correlation / unit**2
    floor, gain = (scale * model.floor, scale * model.gain) if model else (0.0, 0.0)
    error, texture = _WAVEFORM_ERROR**2, _TEXTURE**2
    measurements, phasors, strength, variance, power = _demodulated(
        samples,
        unit if background is None else 1.0,
        sensor.difference_matrix,
        sensor.demodulation,
        floor if background is None else floor + gain * background,
        gain if background is None else 0.0,
        noise.scale,
        error,
    )
    lit = lit_pixels(power)
    typical = 1.0 if lit is None else sample_median(strength[lit])
    least = max(
        (texture if upsampling else error) * typical,
        0.01 * sample_median(sampled_pixels(variance, _SAMPLED_PIXELS)),
    )
    variance = _floored(variance, strength, inflation, least, error)
    return DemodulatedFrame(sensor, peaks, unit, measurements, phasors, variance, noise, flags, lit)


@fused
def _demodulated(
    samples: np.ndarray,
    unit: float,
    differences: np.ndarray,
    demodulation: np.ndarray,
    floor: np.ndarray | float,
    gain: float,
    scale: np.ndarray | float,
    least_variance: float,
) -> tuple[np.ndarray, ...]:
    """Give the measurements, the phasors, their mean power, the variance and the power over the noise's."""
    level = np.nan_to_num(samples).mean(axis=(0, 1))
    waves, weights = (samples - level) / unit, differences[..., None, None]
    measurements = np.where(weights != 0, weights * waves[:, None], 0).sum(axis=2)
    real, imaginary = phasor_parts(demodulation, waves)
    strength, variance = present_mean(real**2 + imaginary**2), noise_variance(level, floor, gain, scale)
    power = strength / ((demodulation**2).sum(axis=(0, 1)) * np.maximum(variance, least_variance))
    return measurements, real + 1j * imaginary, strength, variance, power


@fused
def _floored(
    variance: np.ndarray, strength: np.ndarray, inflation: np.ndarray | float, least: float, share: float
) -> np.ndarray:
    return inflation * np.fmax(np.maximum(variance, least), share * strength)


def present_mean(stack: np.ndarray) -> np.ndarray:
    """Average along the first axis over the values that are not NaN, within a fused function."""
    return np.nan_to_num(stack).sum(axis=0) / (~np.isnan(stack)).astype(np.float32).sum(axis=0)


def noise_of(capture: Capture) -> NoiseEstimate:
    """Give the noise that a frame states, or else estimate it."""
    if capture.noise is not None:
        return NoiseEstimate(capture.noise)
    samples, flags, _ = _usable(capture)
    samples = samples.astype(np.result_type(samples, np.float32))
    inflation = repair(_with_unit_peaks(capture.sensor)[0], samples) if flags.any() else None
    return estimate_noise(capture.sensor, samples, inflation)


def _usable(capture: Capture, unit: float | None = None) -> tuple[np.ndarray, np.ndarray, float]:
    """Give the samples (maybe the stored array) with NaN for unusable ones, their flags, and the unit."""
    stored = capture.samples
    low, high = sample_bounds(capture)
    ceiling = math.inf if capture.saturation_level is None else capture.saturation_level
    whole = -math.inf < low <= high < ceiling
    samples = stored if whole and stored.dtype in (np.uint16, np.float32) else capture.usable_samples()
    if whole and unit is not None and high - low < _ABSURD * unit:
        return samples, _no_flags(capture.shape), unit
    background, unit = _typical_wave(samples)
    least, most = background - _ABSURD * unit, background + _ABSURD * unit
    if not least <= low <= high <= most:
        samples = np.where((samples > most) | (samples < least), np.float32(np.nan), samples)
    elif whole:
        return samples, _no_flags(capture.shape), unit
    saturated = capture.saturated()
    flags = saturated.any(axis=(0, 1)) * np.uint8(Status.SATURATED)
    flags |= (np.isnan(samples) & ~saturated).any(axis=(0, 1)) * np.uint8(Status.MISSING)
    return samples, flags, unit


@lru_cache(maxsize=2)
def _no_flags(shape: tuple[int, int]) -> np.ndarray:
    return frozen(np.zeros(shape, np.uint8))


@lru_cache(maxsize=4)
def _with_unit_peaks(sensor: Sensor) -> tuple[Sensor, np.ndarray]:
    """Scale each waveform to a peak near 1, and give the old peaks.

    The methods weigh amplitude against noise, which must not depend on the unit of a waveform's table.
    """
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
    """Estimate a typical pixel's background and amplitude, from the range of its samples over the steps."""
    stride = max(1, round(np.sqrt(samples[0, 0].size / 1500)))
    for pixels in (samples[..., ::stride, ::stride], samples):
        pixels = pixels.astype(np.result_type(pixels, np.float32))
        low, high = np.fmin.reduce(pixels, axis=1) / 2, np.fmax.reduce(pixels, axis=1) / 2
        if (varies := high > low).any():
            return sample_median((high + low)[varies]), sample_median((high - low)[varies])
    return 0.0, 1.0
