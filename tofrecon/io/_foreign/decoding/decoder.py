"""From stored values to samples: encodings, special codes, and I/Q or phase and amplitude."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from tofrecon.io._foreign.settings.profile import SensorProfile

# A stray line of metadata in a frame is no evidence against the encoding.
_TOLERATED_MISFITS = 0.01


class Decoder:
    """Turns frames (F, N, H, W) of one stored type into samples: +inf if saturated, NaN if missing."""

    def __init__(self, profile: SensorProfile, stored_type: np.dtype) -> None:
        self._profile = profile
        self._stored_type = stored_type.newbyteorder("=")
        self._components = profile.components or "steps"
        match = re.fullmatch(r"(\D+)(\d+)", profile.encoding or "")
        self._encoding, self._bits = (match[1], int(match[2])) if match else ("plain", 0)
        largest = 2 ** (self._bits - (self._encoding != "unsigned")) - 1 if match else None
        self._level = largest if profile.saturation_level is None else profile.saturation_level
        self.has_steps = self._components == "steps"
        self.saturation_level = self._level if self.has_steps else None
        self.dtype = self.decode(np.zeros((1, 2, 1, 1), stored_type)).dtype

    def decode(self, stored: np.ndarray) -> np.ndarray:
        stored = stored.astype(self._stored_type, copy=False)
        values, profile = self._numbers(stored), self._profile
        if self.has_steps and not profile.saturation_codes and not profile.invalid_codes:
            return np.ascontiguousarray(values)
        saturated, invalid = _among(stored, profile.saturation_codes), _among(stored, profile.invalid_codes)
        values = values.astype(np.float64 if values.dtype == np.float64 else np.float32, order="C")
        if not self.has_steps:
            values, too_high = self._four_steps(values)
            saturated, invalid = (mask[:, :1] | mask[:, 1:] for mask in (saturated | too_high, invalid))
        np.copyto(values, np.nan, where=invalid)
        np.copyto(values, np.inf, where=saturated)
        return values

    def contradictions(self, stored: np.ndarray) -> Iterator[str]:
        """What speaks against the stated encoding or components, and would be lost in decoding."""
        stored, profile = stored.astype(self._stored_type, copy=False), self._profile
        codes = [*(profile.saturation_codes or ()), *(profile.invalid_codes or ())]
        plain = np.isfinite(stored) & ~_among(stored, codes)
        if self._bits and (share := self._misfits(stored[plain])) > _TOLERATED_MISFITS:
            yield (
                f"{share:.0%} of the stored values, which run from {stored[plain].min():g} to "
                f"{stored[plain].max():g}, do not fit the encoding {profile.encoding}; check --encoding, and "
                "the byte order in --dtype"
            )
        if "phase" in self._components:
            values = np.where(plain, self._numbers(stored), 0).astype(float)
            phase, amplitude = self._phase_and_amplitude(values)
            turn, largest = profile.phase_turn or 2 * np.pi, np.abs(phase).max()
            if largest > 4 * turn or 0 < largest < turn / 50:
                yield (
                    f"the stored phases reach {largest:g}, but a turn is taken to be {turn:g}; check "
                    "--phase-turn (360 for degrees, 4096 for 12 bits) and the order in --components"
                )
            if np.mean(amplitude < 0) > _TOLERATED_MISFITS:
                yield "many stored amplitudes are negative; check --components and --encoding"

    def _numbers(self, stored: np.ndarray) -> np.ndarray:
        if self._encoding in ("plain", "unsigned"):
            return stored
        half = 2 ** (self._bits - 1)
        if stored.dtype.kind == "f":
            values = stored.astype(np.result_type(stored, np.float32))
            if self._encoding == "offset":
                return values - half
            return np.where(values >= half, values - 2 * half, values)
        values = stored.astype(np.int32)
        if self._encoding == "offset":
            return values - half
        # This also leaves values alone whose sign was already extended.
        return (((values + half) & (2 * half - 1)) - half).astype(np.int16 if self._bits <= 16 else np.int32)

    def _misfits(self, stored: np.ndarray) -> float:
        values, span = stored.astype(float), 2**self._bits
        if self._encoding != "signed":
            fits = (values >= 0) & (values < span)
        else:
            fits = (values >= -span / 2) & (values < span)
            if stored.dtype.kind == "u":
                fits |= values >= 2.0 ** (8 * stored.itemsize) - span / 2
        return 1 - float(fits.mean()) if fits.size else 0.0

    def _phase_and_amplitude(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        where = int(self._components == "amplitude-phase")
        return values[:, where], values[:, 1 - where]

    def _four_steps(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Re((I + iQ) exp(iθ)) at 0°, 90°, 180° and 270°, and where a component reaches the level."""
        level = np.inf if self._level is None else self._level
        if "phase" in self._components:
            phase, amplitude = self._phase_and_amplitude(values)
            phase = phase * (2 * np.pi / (self._profile.phase_turn or 2 * np.pi))
            with np.errstate(invalid="ignore"):
                i, q = amplitude * np.cos(phase), amplitude * np.sin(phase)
            too_high = amplitude[:, None] >= level
        else:
            i, q = values[:, self._components.index("i")], values[:, self._components.index("q")]
            too_high = values >= level
        return np.stack([i, -q, -i, q], axis=1), too_high


def _among(stored: np.ndarray, codes: Sequence[float] | None) -> np.ndarray:
    """Where a code is stored. In an integer type its bits count, so that 65535 is also an int16's −1."""
    found = np.zeros(stored.shape, bool)
    span = 2 ** (8 * stored.itemsize)
    for code in codes or ():
        if stored.dtype.kind == "f":
            found |= stored == np.float64(code).astype(np.result_type(stored, np.float32))
        elif float(code).is_integer() and -span // 2 <= code < span:
            found |= stored.view(f"u{stored.itemsize}") == int(code) % span
    return found
