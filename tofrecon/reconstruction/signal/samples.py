"""A frame's samples on a common scale, with their noise."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model import Capture, NoiseModel, Sampled, Sensor, Status
from tofrecon.reconstruction._filters import mean_of_present, sample_median, squared
from tofrecon.reconstruction.signal.noise import estimate_noise, quantum_of
from tofrecon.reconstruction.signal.repair import repair
from tofrecon.reconstruction.signal.witnesses import Sites, choose_sites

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


def read_frame(
    capture: Capture, upsampling: bool, lit: np.ndarray | None = None, other: Capture | None = None
) -> Frame:
    """`other` is another frame of the same camera, which helps to tell the noise."""
    sensor, peaks = _with_unit_peaks(capture.sensor)
    samples, flags, unit = _usable(capture, lit)
    level = mean_of_present(samples.reshape(-1, *capture.shape))
    if flags.any():
        level = np.where(np.isnan(level), sample_median(level), level)
    # Taking the background off first keeps float32 exact however large it is.
    samples -= level
    samples /= unit
    samples = samples.astype(np.float32, copy=False)
    inflation = repair(sensor, samples) if flags.any() else np.ones(capture.shape, np.float32)
    fit = sensor.phasors(np.eye(samples.shape[1])[None])[0]
    phasors = _phasors(fit, samples)
    # The variance of a phasor's real or imaginary part, for samples of variance 1.
    spread = float(np.sum(np.abs(fit) ** 2) / 2)

    noise = capture.noise
    if noise is None:
        scaled = (level / unit).astype(np.float32, copy=False)
        sites = Sites(sensor, samples, scaled, phasors, spread, *choose_sites(phasors.shape, lit))
        second = None if other is None else (other.usable_samples() - level) / unit
        found = estimate_noise(sites, inflation, quantum_of(capture.samples) / unit, lit, second)
        noise = found and NoiseModel(found.floor * unit**2, found.gain * unit)
    variance = (np.zeros_like(level) if noise is None else noise.variance(level) / unit**2).astype(np.float32)
    least = max((_TEXTURE if upsampling else _WAVEFORM_ERROR) ** 2, 0.1 * sample_median(variance))
    floor = _WAVEFORM_ERROR**2 * mean_of_present(squared(phasors))
    variance = inflation * np.fmax(np.maximum(variance, least), floor)
    measurements = sensor.differences(samples)
    return Frame(sensor, peaks, unit, measurements, phasors, variance, spread * variance, noise, flags, lit)


def noise_of_frames(frame: Capture, other: Capture) -> NoiseModel | None:
    """The noise of two frames of one camera, for `replace(frame, noise=...)`. Most of the scene may move."""
    return read_frame(replace(frame, noise=None), False, other=other).noise


def _usable(capture: Capture, lit: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, float]:
    """A floating-point copy of the samples with NaN for the unusable ones, their flags, and the unit."""
    stored = capture.samples
    low, high = float(stored.min()), float(stored.max())
    ceiling = math.inf if capture.saturation_level is None else capture.saturation_level
    whole = -math.inf < low <= high < ceiling
    samples = stored.astype(np.result_type(stored, np.float32)) if whole else capture.usable_samples()
    background, unit = _typical_wave(samples if lit is None else samples[..., None, lit])
    least, most = background - _ABSURD * unit, background + _ABSURD * unit
    if not least <= low <= high <= most:
        samples[(samples > most) | (samples < least)] = np.nan
    elif whole:
        return samples, np.zeros(capture.shape, np.uint8), unit
    saturated = capture.saturated()
    flags = saturated.any(axis=(0, 1)) * np.uint8(Status.SATURATED)
    flags |= (np.isnan(samples) & ~saturated).any(axis=(0, 1)) * np.uint8(Status.MISSING)
    return samples, flags, unit


def _phasors(fit: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """`Sensor.phasors` without its copies, for samples whose background is off. `fit` weighs the steps."""
    phasors = np.empty((len(samples), *samples.shape[2:]), np.complex64)
    for phasor, steps in zip(phasors, samples, strict=True):
        # Differences keep a constant pixel at exactly 0.
        rises = steps[1:] - steps[0]
        phasor.real = np.einsum("n,nhw->hw", fit.real[1:].astype(np.float32), rises)
        phasor.imag = np.einsum("n,nhw->hw", fit.imag[1:].astype(np.float32), rises)
    return phasors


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
    stride = max(1, round(np.sqrt(samples[0, 0].size / 1500)))
    for pixels in (samples[..., ::stride, ::stride], samples):
        low, high = np.fmin.reduce(pixels, axis=1) / 2, np.fmax.reduce(pixels, axis=1) / 2
        if (varies := high > low).any():
            return float(np.median((high + low)[varies])), float(np.median((high - low)[varies]))
    return 0.0, 1.0
