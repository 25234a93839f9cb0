"""The light, the demodulation contrast and the converter of a camera that counts electrons."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model import NoiseModel, Sensor


@dataclass(frozen=True)
class Exposure:
    """A camera that counts electrons: its signal follows albedo / distance², and its samples are integers.

    The signal and its shot noise follow R. Lange, "3D Time-of-Flight Distance Measurement with Custom
    Solid-State Image Sensors in CMOS/CCD-Technology" (2000).

    Attributes:
        amplitude_e: the modulation's amplitude at the median pixel.
        ambient_e: unmodulated light at an albedo of 1.
        read_noise_e: the standard deviation added to the shot noise.
        counts_per_e, black_level, bits: the converter, which saturates at 2**bits − 1.
        white_e: absolute light, in place of `amplitude_e`: the electrons that the source brings to an average
            sample from a white wall at 1 m.
        contrast, bandwidth_hz: the demodulation contrast at low frequencies, and where it has fallen by 3 dB.
            With absolute light it is the first harmonic's amplitude over the mean, as far as the waveform
            allows. Otherwise it is a factor on `amplitude_e`.
    """

    amplitude_e: float = 120.0
    ambient_e: float = 400.0
    read_noise_e: float = 10.0
    counts_per_e: float = 1.0
    black_level: float = 64.0
    bits: int = 12
    white_e: float | None = None
    contrast: float = 1.0
    bandwidth_hz: float = math.inf

    def __post_init__(self) -> None:
        for name in ("amplitude_e", "counts_per_e", *["white_e"] * (self.white_e is not None)):
            if not 0 < getattr(self, name) < np.inf:
                raise InputError(f"{name} must be a positive number, not {getattr(self, name)}")
        for name in ("ambient_e", "read_noise_e", "black_level"):
            if not 0 <= getattr(self, name) < np.inf:
                raise InputError(f"{name} must be 0 or a positive number, not {getattr(self, name)}")
        if self.bits not in range(1, 17) or self.black_level >= self.saturation_level:
            raise InputError(f"bits must be 16 at most and reach above the black level, not {self.bits}")
        if not 0 < self.contrast <= 1:
            raise InputError(
                f"contrast must be a share above 0 and up to 1, such as 0.8, not {self.contrast}"
            )
        if not self.bandwidth_hz >= 1e5:
            raise InputError(f"bandwidth_hz must be in hertz, such as 150e6, not {self.bandwidth_hz}")

    @classmethod
    def absolute(cls, white_e: float = 10_000.0, **fields: Any) -> "Exposure":
        """Absolute light with the commands' defaults: contrast 0.8, bandwidth 150 MHz and 16 bits."""
        defaults: dict[str, Any] = {"contrast": 0.8, "bandwidth_hz": 150e6, "bits": 16}
        return cls(white_e=white_e, **defaults | fields)

    @property
    def saturation_level(self) -> int:
        return int(2**self.bits - 1)

    @property
    def full_well_e(self) -> float:
        """The electrons at which a sample saturates."""
        return (self.saturation_level - self.black_level) / self.counts_per_e

    def electrons(self, sensor: Sensor, typical: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """For each frequency, a and b in the samples a g + b that the source brings from white at 1 m.

        Unless the light is absolute, `typical` is the albedo / distance² that gets `amplitude_e`.
        """
        tables = np.array([g.table() for g in sensor.waveforms])
        mean = tables.mean(axis=1)
        # Light is never negative, so the source's own mean must lift the waveform's lowest point to 0.
        lift = mean - tables.min(axis=1)
        contrast = self.contrast / np.hypot(1, sensor.frequencies_hz / self.bandwidth_hz)
        if self.white_e is None:
            light, amplitude = lift * self.amplitude_e / typical, contrast * self.amplitude_e / typical
        else:
            # Few steps cannot tell a waveform's true shape, but they do measure its first harmonic.
            light = np.full(len(lift), self.white_e)
            amplitude = light * np.minimum(
                contrast / np.abs([g.fundamental for g in sensor.waveforms]), 1 / lift
            )
        return amplitude, light - amplitude * mean

    def variance_e(self, electrons: np.ndarray) -> np.ndarray:
        """The variance of samples with these means: shot noise, read noise and the converter's rounding."""
        return electrons + self.read_noise_e**2 + 1 / (12 * self.counts_per_e**2)

    def with_noise(self, measured: NoiseModel) -> "Exposure":
        """This exposure with the gain and the read noise of a calibration, taken at this `black_level`."""
        if not measured.gain:
            raise InputError("the measured noise does not grow with the light, so it tells no electrons")
        dark = measured.floor + measured.gain * self.black_level
        if dark < 0:
            raise InputError(
                f"the measured noise needs a black level of at least {-measured.floor / measured.gain:.0f}, "
                f"not {self.black_level:g}; give the sensor's with --black-level"
            )
        silent = replace(self, counts_per_e=measured.gain, read_noise_e=0.0)
        rounding = float(silent.variance_e(np.zeros(())))
        return replace(silent, read_noise_e=math.sqrt(max(dark / measured.gain**2 - rounding, 0)))
