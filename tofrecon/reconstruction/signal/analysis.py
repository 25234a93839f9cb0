"""The signal stage for raw samples: amplitude, noise, and the gains and mismatch of the frequencies.

`analyse` turns a `Capture` into a `Signal`, which all later stages read. It needs no depth, and leaves the
capture unchanged. A frequency without any signal is dropped, with a warning.
"""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from tofrecon._compute import Table, frozen, fused
from tofrecon.errors import DataWarning
from tofrecon.model import Capture, Cosine, Sensor
from tofrecon.model._filters import (
    box_mean,
    in_cells,
    mean_of_present,
    sample_median,
    sampled_together,
    wide_mean,
)
from tofrecon.model._phasors import squared, unit_phasor
from tofrecon.model.noise_estimation import NoiseEstimate
from tofrecon.model.sensor import fundamentals, offset_images, without_wiggling
from tofrecon.reconstruction.signal.darkness import live_frequencies, with_frequencies
from tofrecon.reconstruction.signal.frequencies import compare_frequencies, wider_range
from tofrecon.reconstruction.signal.samples import DemodulatedFrame, present_mean, read_frame

# The bound on stray light, as a multiple of the mismatch. Bright pixels, in which the mismatch is measured,
# show only a small part of that light.
_STRAY_PER_MISMATCH = 12
# From this mismatch on, the scene is also sought outside the stated range.
_LARGE_MISMATCH = 0.06
# A stored amplitude is rescaled if it is off by more than this factor.
_AMPLITUDE_SLACK = 1.3
# A median over the frame is taken from about so many pixels.
_SAMPLED_PIXELS = 2500


@dataclass(frozen=True, eq=False)
class Signal(DemodulatedFrame):
    """A demodulated frame with its amplitude and its frequencies' gains.

    Attributes:
        amplitude: (H, W), stored or else estimated.
        gains: (F,), each frequency's amplitude over `amplitude`.
        known_amplitude: (F, H, W), if the capture stores it.
        mismatch: the share of a typical pixel's signal that the model cannot explain.
        correction_variance: (H, W), the variance that removing effects has added to a phasor's parts.
    """

    amplitude: np.ndarray
    gains: np.ndarray
    known_amplitude: np.ndarray | None
    mismatch: float
    correction_variance: np.ndarray | float = 0.0

    def typical(self, image: np.ndarray, default: float = 0.0) -> float:
        """The median of an image (..., H, W) over the pixels that have a signal."""
        amplitude, values = sampled_together(
            4 * _SAMPLED_PIXELS, self.where_lit(self.amplitude), self.where_lit(image)
        )
        if (amplitude > 0).all():
            return sample_median(values, default)
        image = np.where(self.amplitude > 0, image, np.nan)
        return sample_median(self.where_lit(image), default)

    @cached_property
    def typical_noise_m(self) -> float:
        """The median of `depth_noise_m`; 0 without any signal."""
        amplitude, variance = sampled_together(
            _SAMPLED_PIXELS, self.where_lit(self.amplitude), self.where_lit(self.variance)
        )
        if np.count_nonzero(lit := amplitude > 0) < lit.size / 2:
            return self.typical(self.depth_noise_m)
        return sample_median(np.sqrt(variance[lit]) / np.maximum(amplitude[lit], 1e-6)) / self.steepness

    @property
    def amplitude_unit(self) -> float:
        """The factor from `amplitude` to the unit of the capture's own samples and waveforms."""
        return self.unit * float((self.gains / self.peaks).sum() / self.gains.sum())

    @property
    def shape(self) -> tuple[int, int]:
        return self.variance.shape[0], self.variance.shape[1]

    @property
    def channels(self) -> int:
        return self.measurements.shape[0] * self.measurements.shape[1]

    @cached_property
    def filled_measurements(self) -> np.ndarray:
        """The measurements with 0 for NaN."""
        return self.measurements if self.is_whole else np.nan_to_num(self.measurements)

    @property
    def filled_phasors(self) -> np.ndarray:
        return self.phasors if self.is_whole else np.nan_to_num(self.phasors)

    @cached_property
    def present_share(self) -> np.ndarray | float:
        """(H, W): the share of a pixel's measurements that are not missing."""
        return 1.0 if self.is_whole else _present_share(self.measurements)

    @property
    def informative(self) -> np.ndarray:
        """(F, C, H, W): whether a measurement is present and has a signal."""
        present = ~np.isnan(self.measurements)
        return present if self.known_amplitude is None else present & (self.known_amplitude[:, None] > 0)

    @cached_property
    def power(self) -> np.ndarray:
        """(H, W): the mean squared measurement over its variance; 1 for noise alone, NaN without data."""
        return _power(self.measurements.reshape(-1, *self.shape), self.variance)

    @property
    def stray_variance(self) -> np.ndarray:
        """(H, W): a generous bound on what multipath and scattering add to a sample, as a variance.

        Such light comes from a pixel's surroundings, so it can dominate a dark pixel among bright ones.
        It changes smoothly over the image: it can fake a wrap, but is no reason to smooth more.
        """
        return self._with_stray[0]

    @property
    def stray_factor(self) -> np.ndarray:
        """(H, W): the factor by which the usual stray light raises a pixel's variance."""
        return self._with_stray[1]

    @property
    def usual_misfit(self) -> np.ndarray:
        """(H, W): the χ² that a correct depth rarely exceeds, from noise and from the mismatch."""
        return self._with_stray[2]

    @property
    def systematic_variance(self) -> np.ndarray:
        """(H, W): the variance of the errors that neighbours share, in each part of an ideal phasor."""
        return self._with_stray[3]

    @cached_property
    def _with_stray(self) -> tuple[np.ndarray, ...]:
        around, side = wide_mean(self.amplitude) if self.mismatch else (None, 1.0)
        share, spread = float(_STRAY_PER_MISMATCH * self.mismatch), self.ideal_spread
        return _with_stray(
            self.variance, self.correction_variance, around, side, share, spread, self.channels
        )

    @cached_property
    def ideal_phasors(self) -> np.ndarray:
        """(F, H, W): amplitude × gain × exp(i k depth), without wiggling and offsets; 0 where unusable."""
        sensor, phasors = self.sensor, self.filled_phasors
        if not all(isinstance(g, Cosine) for g in sensor.waveforms):
            phasors = without_wiggling(sensor, phasors)
        return phasors if (turn := _unturning(sensor)) is None else _turned(phasors, turn)

    @property
    def ideal_spread(self) -> float:
        """The variance of an ideal phasor's real or imaginary part, over that of a sample."""
        return _ideal_spread(self.sensor)

    @cached_property
    def steepness(self) -> float:
        """How fast the samples of a pixel with amplitude 1 change with its depth, per metre."""
        return math.sqrt(_information(self.sensor) @ self.gains**2)

    @cached_property
    def depth_noise_m(self) -> np.ndarray:
        """(H, W): the standard deviation of a depth that is decoded from one pixel."""
        return _depth_noise(self.variance, self.amplitude, self.steepness)


@fused
def _with_stray(
    variance: np.ndarray,
    correction: np.ndarray | float,
    around: Table | None,
    side: float,
    share: float,
    spread: float,
    channels: int,
) -> tuple[np.ndarray, ...]:
    stray = 0 * variance if around is None else (share * in_cells(variance, around, side)) ** 2
    factor = 1 + stray / (16 * variance)
    return stray, factor, channels * factor + 3 * (2 * channels) ** 0.5, spread / 4 * stray + correction


@fused
def _turned(phasors: np.ndarray, turn: np.ndarray) -> np.ndarray:
    return phasors * turn


@fused
def _depth_noise(variance: np.ndarray, amplitude: np.ndarray, steepness: float) -> np.ndarray:
    return np.sqrt(variance) / (steepness * np.maximum(amplitude, 1e-6))


@fused
def _present_share(measurements: np.ndarray) -> np.ndarray:
    return (~np.isnan(measurements)).astype(np.float32).mean(axis=(0, 1))


@lru_cache(4)
def _unturning(sensor: Sensor) -> np.ndarray | None:
    """Give the factors that undo the sensor's phase offsets; None if it has none."""
    return frozen(unit_phasor(-offset_images(sensor))) if sensor.phase_offset_rad.any() else None


@lru_cache(4)
def _ideal_spread(sensor: Sensor) -> float:
    return float(sensor.phasor_spread / np.mean(np.abs(fundamentals(sensor)) ** 2))


@lru_cache(4)
def _information(sensor: Sensor) -> np.ndarray:
    """(F,): the sum of the samples' squared slopes by the depth, for amplitude 1."""
    slopes = [g.derivative(np.linspace(0, 2 * np.pi, 64, endpoint=False)) for g in sensor.waveforms]
    return np.mean(np.square(slopes), axis=1) * sensor.wavenumbers**2 * len(sensor.phase_steps_rad)


class Agreement(NamedTuple):
    """The `gains` and the `mismatch` of a `Signal`, which later frames of the same view can reuse."""

    gains: np.ndarray
    mismatch: float


def analyse(
    capture: Capture,
    upsampling: bool = False,
    noise: NoiseEstimate | None = None,
    agreement: Agreement | None = None,
    unit: float | None = None,
) -> Signal:
    """Build a frame's `Signal`. The noise, agreement and unit are estimated, unless they are given."""
    capture, frame = _live_frame(capture, upsampling, noise, unit)
    phasors = frame.phasors
    if agreement is None or len(agreement.gains) != len(phasors):
        agreement = agreement_of(frame, capture.search_range_m)
    gains, mismatch = agreement
    known = None
    if capture.amplitude is None:
        amplitude = amplitude_of(frame, gains)
    else:
        strength = mean_of_present(squared(phasors))
        stored = _checked_amplitude(frame, (capture.amplitude.T * frame.peaks).T / frame.unit, strength)
        known = np.broadcast_to(stored if stored.ndim == 3 else stored[:, None, None], phasors.shape)
        amplitude, gains = known.mean(axis=0), stored.reshape(len(stored), -1).mean(axis=1) / stored.mean()
        if not stored.all():
            # The model gives no signal there, so whatever the samples hold, it is no evidence of a depth.
            lit = known > 0
            frame = replace(frame, phasors=phasors * lit, measurements=frame.measurements * lit[:, None])
    return Signal(**vars(frame), amplitude=amplitude, gains=gains, known_amplitude=known, mismatch=mismatch)


def amplitude_of(frame: DemodulatedFrame, gains: np.ndarray) -> np.ndarray:
    """Estimate the amplitude (H, W) from the power in 3×3 pixels, less that of the noise."""
    response = sum(
        abs(g.fundamental * gain) ** 2 for g, gain in zip(frame.sensor.waveforms, gains.tolist(), strict=True)
    ) / len(gains)
    return _amplitude(frame.phasors, frame.variance, frame.sensor.phasor_spread, response)


@fused
def _amplitude(phasors: np.ndarray, variance: np.ndarray, spread: float, response: float) -> np.ndarray:
    strength = present_mean(squared(phasors)) - 2 * spread * variance
    present = box_mean((~np.isnan(strength)).astype(np.float32), 1)
    return np.sqrt(np.fmax(box_mean(np.nan_to_num(strength), 1) / present, 0) / response)


@fused
def _power(channels: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return present_mean(channels**2) / (2 * variance)


def _live_frame(
    capture: Capture, upsampling: bool, noise: NoiseEstimate | None, unit: float | None = None
) -> tuple[Capture, DemodulatedFrame]:
    """Demodulate a capture without its dead frequencies, and give that capture too."""
    frame = read_frame(capture, upsampling, noise, unit)
    live = live_frequencies(
        frame.where_lit(frame.phasors), frame.where_lit(frame.variance), frame.sensor.phasor_spread
    )
    if capture.amplitude is not None:
        live &= capture.amplitude.reshape(len(live), -1).any(axis=1)
    if live.all() or not live.any():
        return capture, frame
    dead = ", ".join(f"{frequency / 1e6:g}" for frequency in capture.sensor.frequencies_hz[~live])
    message = f"there is no usable signal at {dead} MHz, so the other frequencies alone decide the wraps"
    warnings.warn(message, DataWarning, stacklevel=2)
    capture, rest = _live_frame(with_frequencies(capture, live), upsampling, None)
    return capture, replace(rest, flags=frame.flags)


def agreement_of(frame: DemodulatedFrame, bounds: tuple[float, float]) -> Agreement:
    """Estimate the frequencies' gains and mismatch, for depths within or just outside the `bounds`."""
    sensor, phasors, variance = frame.sensor, frame.phasors, frame.phasor_variance
    gains, mismatch = compare_frequencies(sensor, phasors, variance, bounds, frame.lit)
    if mismatch > _LARGE_MISMATCH and (wider := wider_range(sensor, bounds)) != bounds:
        # A scene outside the range is no fault of the model, and no reason to distrust what is inside.
        rest = compare_frequencies(sensor, phasors, variance, wider, frame.lit)[1]
        mismatch = rest if rest < mismatch / 4 else mismatch
    return Agreement(gains, mismatch)


def _checked_amplitude(frame: DemodulatedFrame, stored: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """Give the stored amplitude, rescaled if it is plainly in another unit than the samples."""
    response = np.abs(fundamentals(frame.sensor)) ** 2
    predicted = (stored.T**2 * response).mean(axis=-1).T
    compared = (predicted > 0) & ~np.isnan(strength)
    measured, noise_power, expected = (
        sample_median(frame.where_lit(np.where(compared, image, np.nan)))
        for image in (strength, 2 * frame.phasor_variance, predicted)
    )
    # Noise hides a small error, but not an amplitude that exceeds signal and noise together.
    if expected > 0 and (measured > 2 * noise_power or 0 < 4 * measured < expected):
        ratio = (max(measured - noise_power * (1 - 0.5 / len(stored)), 0.1 * measured) / expected) ** 0.5
        if not 1 / _AMPLITUDE_SLACK < ratio < _AMPLITUDE_SLACK:
            message = (
                f"the samples swing {ratio:.3g} times as far as the stored amplitude says; it is rescaled"
            )
            warnings.warn(message, DataWarning, stacklevel=2)
            stored = stored * ratio
    return stored.astype(np.float32)
