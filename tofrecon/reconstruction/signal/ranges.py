"""The signal stage for a depth camera's frame: each pixel's radial distance, its variance and its amplitude.

`Ranges` takes the place of a `Signal`. Stated calibration errors and a known fixed pattern are subtracted,
and a vendor's coding of the amplitude is undone. The capture is left unchanged.
"""

import operator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np

from tofrecon._compute import fused, resident, where_resident
from tofrecon.model import Capture, Cosine, Sensor, Status
from tofrecon.model._filters import sample_median, sampled_pixels
from tofrecon.model._phasors import unit_phasor
from tofrecon.model.capture import radial_depth
from tofrecon.model.depth_noise import Cause, NoiseLaw, bridged, estimate_depth_noise, rounding_step
from tofrecon.model.sensor import offset_images, without_wiggling

# The prior mean and deviation of the amplitude's power in the variance. That is −1 under shot noise, and −2
# under read noise.
_BY_LIGHT, _BY_LIGHT_SPREAD = -1.5, 0.7
# An unknown frequency is taken to be at least this. At it, no indirect path in a room turns a phase far.
_LOW_HZ = 22e6
# A median over the frame is taken from about so many pixels.
_SAMPLED_PIXELS = 2500


@dataclass(frozen=True, eq=False)
class Ranges:
    """A depth camera's frame in float32. Images are (H, W).

    Attributes:
        sensor: has the frequency at which biases are predicted: the camera's, or else a low one.
        depth_m: radial, and NaN where there is none.
        variance: in m². Where neighbours share their noise, it is that of independent noise which would do as
            much harm to their mean.
        law: how the variance depends on the amplitude and the distance.
        amplitude: proportional to the light, whatever scale the vendor has chosen; 1 in a typical pixel.
            None if the camera gives none.
        amplitude_unit: the vendor's amplitude in a typical pixel, if it is proportional to the light too.
        step_m: the step to which the depth was rounded.
        flags: the status that the images alone give.
        is_z: whether the depth is Z after all, for want of a lens.
    """

    sensor: Sensor
    has_frequency: bool
    depth_m: np.ndarray
    variance: np.ndarray
    law: NoiseLaw
    amplitude: np.ndarray | None
    amplitude_unit: float | None
    step_m: float
    flags: np.ndarray
    is_z: bool
    gains: ClassVar[np.ndarray] = np.ones(1)

    @classmethod
    def of(cls, frame: Capture, pattern_m: np.ndarray | None = None, law: NoiseLaw | None = None) -> "Ranges":
        """Analyse a depth frame. The fixed pattern and the noise law may come from earlier frames."""
        image = frame.depth_image
        assert image is not None
        depth, step_m = _calibrated(frame, pattern_m), max(rounding_step(image.depth_m), image.step_m)
        sensor = _sensor(float(frame.sensor.frequencies_hz[0]) if image.has_frequency else _LOW_HZ)
        stored = np.zeros(0) if image.amplitude is None else sampled_pixels(image.amplitude, _SAMPLED_PIXELS)
        stored = stored[(stored > 0) & (stored < np.inf)]
        if image.amplitude is None or not stored.size or not np.ptp(stored):
            noise = estimate_depth_noise(depth, [Cause(depth, -2 * _BY_LIGHT, 1.5)], step_m, law)
            return cls(
                sensor,
                image.has_frequency,
                depth,
                noise.variance,
                noise.law,
                None,
                None,
                step_m,
                _flags(depth, image.amplitude),
                frame.depth_is_z,
            )
        unit, is_8_bit = sample_median(stored), stored.max() <= 255
        amplitude, flags = _usable(
            resident(image.amplitude), depth, float(stored.min()) / 2, float(stored.max()), unit
        )
        causes = Cause(amplitude, _BY_LIGHT, _BY_LIGHT_SPREAD, -4 if is_8_bit else -2), Cause(depth, 0.0, 1.0)
        noise = estimate_depth_noise(depth, causes, step_m, law)
        gamma, by_range = _coding(noise.law, is_8_bit)
        if is_coded := gamma != 1 or by_range:
            amplitude = _decoded(
                amplitude, depth, gamma, by_range, sample_median(sampled_pixels(depth, _SAMPLED_PIXELS), 1.0)
            )
        return cls(
            sensor,
            image.has_frequency,
            depth,
            noise.variance,
            noise.law,
            amplitude,
            None if is_coded else unit,
            step_m,
            flags,
            frame.depth_is_z,
        )

    def with_noise(self, factor: np.ndarray | float, correlation: float) -> "Ranges":
        """Scale the variance by a factor, and set the noise's correlation."""
        variance = where_resident(operator.mul, self.variance, factor)
        return replace(self, variance=variance, law=self.law._replace(correlation=correlation))

    @cached_property
    def bridged(self) -> np.ndarray:
        """(2, H, W): the depth and its variance, with lone holes filled in."""
        return _bridged(self.depth_m, self.variance)

    @cached_property
    def ideal_phasors(self) -> np.ndarray:
        """(1, H, W), at the `sensor`'s frequency, to predict the effects on the light; 0 in holes."""
        return _phasors(
            self.depth_m, 1.0 if self.amplitude is None else self.amplitude, float(self.sensor.wavenumbers[0])
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.depth_m.shape[0], self.depth_m.shape[1]

    @cached_property
    def depth_noise_m(self) -> np.ndarray:
        """(H, W): the depth's standard deviation; NaN where there is no depth, except in lone holes."""
        return _deviation(self.bridged)

    @cached_property
    def typical_noise_m(self) -> float:
        return sample_median(sampled_pixels(self.depth_noise_m, _SAMPLED_PIXELS))


@lru_cache(4)
def _sensor(frequency_hz: float) -> Sensor:
    return Sensor([frequency_hz])


def _calibrated(frame: Capture, pattern_m: np.ndarray | None) -> np.ndarray:
    """Give the radial distance, corrected for the stated wiggling and offsets and for the fixed pattern."""
    depth, sensor = np.asarray(radial_depth(frame)), frame.sensor
    k = float(sensor.wavenumbers[0])
    if not isinstance(sensor.waveforms[0], Cosine):
        phasors = unit_phasor(k * np.nan_to_num(depth))[None]
        depth = depth + np.angle(without_wiggling(sensor, phasors) * phasors.conj())[0] / k
    if sensor.phase_offset_rad.any():
        depth = depth - ((offset_images(sensor)[0] + np.pi) % (2 * np.pi) - np.pi).astype(np.float32) / k
    return resident(depth if pattern_m is None else depth - pattern_m)


_bridged = fused(bridged)


def _coding(law: NoiseLaw, is_8_bit: bool) -> tuple[float, bool]:
    """Infer how the vendor has coded the amplitude, from how the noise follows it.

    Returns the power of the stored amplitude that gives the light, and whether it was multiplied by
    distance².
    """
    by_amplitude, by_distance = law.powers
    by_range = by_distance > max(-by_amplitude, 1)
    return 2.0 if is_8_bit and by_amplitude < _BY_LIGHT * 2**0.5 else 1.0, by_range


@fused
def _usable(
    amplitude: np.ndarray, depth: np.ndarray, least: float, most: float, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give the amplitude in this unit, and the flags. An amplitude of 0 must not cost its pixel's depth."""
    usable = np.where(
        amplitude < np.inf, np.maximum(amplitude, least), np.where(np.isnan(amplitude), least, most)
    )
    return usable / unit, _flags(depth, amplitude)


@fused
def _flags(depth: np.ndarray, amplitude: np.ndarray | None) -> np.ndarray:
    reason = (
        int(Status.MISSING)
        if amplitude is None
        else np.where(amplitude == np.inf, int(Status.SATURATED), int(Status.MISSING))
    )
    return np.where(np.isnan(depth), reason, 0).astype(np.uint8)


@fused
def _decoded(
    amplitude: np.ndarray, depth: np.ndarray, gamma: float, by_range: bool, typical_m: float
) -> np.ndarray:
    light = np.exp(gamma * np.log(amplitude))
    return light * np.where(np.isnan(depth), 1, (typical_m / depth) ** 2) if by_range else light


@fused
def _phasors(depth: np.ndarray, amplitude: np.ndarray | float, k: float) -> np.ndarray:
    return np.where(np.isnan(depth), 0, amplitude * (np.cos(k * depth) + 1j * np.sin(k * depth)))[None]


@fused
def _deviation(both: np.ndarray) -> np.ndarray:
    return np.sqrt(both[1]) + 0 * both[0]
