"""From stored words to numbers: byte order, alignment, encoding, and the marks of bad samples."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign.settings.profile import SensorProfile


def found_shift(profile: SensorProfile, probes: Iterable[np.ndarray]) -> int:
    """The shift that "auto" stands for: 0, unless the first frame that is not blank is left-aligned."""
    for stored in probes:
        words = Words(profile, stored.dtype)
        if not 0 < words.bits <= 16:
            raise InputError("--shift auto needs an --encoding of up to 16 bits, such as offset12")
        values = words.native(stored).astype(float)
        if (values := values[np.isfinite(values) & (values != 0)]).size:
            return 16 - words.bits if is_left_aligned(values, words.bits) else 0
    return 0


def is_left_aligned(values: np.ndarray, bits: int) -> bool:
    """Whether 16-bit words need their high bits, or leave their low ones empty. A sign may be extended."""
    too_wide = (values % 2**16 >= 2**bits) & (values % 2**16 < 2**16 - 2 ** (bits - 1))
    return bool(np.mean(too_wide) > 0.5 or (np.ptp(values) and np.mean(values % 2 ** (16 - bits) == 0) > 0.9))


class Words:
    """How a profile reads values of one stored type.

    Attributes:
        encoding, bits: "plain" with 0, or "signed", "unsigned" or "offset" with its width.
        lowest, largest: the numbers at which the encoding clips; None where it does not tell.
    """

    def __init__(self, profile: SensorProfile, stored_type: np.dtype) -> None:
        self._profile, self._type = profile, stored_type.newbyteorder("=")
        match = re.fullmatch(r"(\D+)(\d+)", profile.encoding or "")
        self.encoding, self.bits = (match[1], int(match[2])) if match else ("plain", 0)
        has_sign = self.encoding in ("signed", "offset")
        self.largest = 2 ** (self.bits - has_sign) - 1 if match else None
        self.lowest = -(2 ** (self.bits - 1)) if has_sign else None
        self.has_marks = (
            bool(profile.saturation_codes or profile.invalid_codes) or profile.error_bit is not None
        )
        self.shift = profile.shift if isinstance(profile.shift, int) else 0
        self._width = 8 * self._type.itemsize - self.shift
        if self._type.kind != "f" and self._width <= (profile.error_bit or 0):
            raise InputError(
                f"{self._type.name} values have too few bits for that --shift or --error-bit; correct it"
            )

    def native(self, stored: np.ndarray) -> np.ndarray:
        stored = stored.astype(self._type, copy=False)
        return stored.byteswap() if self._profile.swap_bytes else stored

    def aligned(self, native: np.ndarray) -> np.ndarray:
        if not (shift := self.shift):
            return native
        return np.floor(native / 2**shift) if native.dtype.kind == "f" else native >> shift

    def payload(self, native: np.ndarray) -> np.ndarray:
        """The words that the encoding applies to."""
        words, bit = self.aligned(native), self._profile.error_bit
        if bit is None:
            return words
        with np.errstate(invalid="ignore"):
            return (words.astype(np.float64) % 2**bit).astype(words.dtype)

    def numbers(self, native: np.ndarray) -> np.ndarray:
        words = self.payload(native)
        if self.encoding in ("plain", "unsigned"):
            return words
        half = 2 ** (self.bits - 1)
        if words.dtype.kind == "f":
            values = words.astype(np.result_type(words, np.float32))
            if self.encoding == "offset":
                return values - half
            return np.where(values >= half, values - 2 * half, values)
        values = words.astype(np.int32)
        if self.encoding == "offset":
            return values - half
        # This also leaves values alone whose sign was already extended.
        return (((values + half) & (2 * half - 1)) - half).astype(np.int16 if self.bits <= 16 else np.int32)

    def marks(self, native: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The masks of the samples that frames (F, N, H, W) mark as saturated, and as missing."""
        profile = self._profile
        saturated, invalid = (
            self._among(native, codes) for codes in (profile.saturation_codes, profile.invalid_codes)
        )
        if profile.error_bit is not None:
            with np.errstate(invalid="ignore"):
                invalid |= self.aligned(native).astype(np.float64) // 2**profile.error_bit % 2 == 1
        return saturated, invalid

    def wrapped(self, code: float) -> int | None:
        """The negative sample that has the same bits as this code, if the encoding has one."""
        if self.encoding != "signed" or self._type.kind == "f" or self.shift:
            return None
        twin = int(code) - 2**self._width
        return twin if -(2 ** (min(self.bits, self._width) - 1)) < twin < 0 else None

    def _among(self, native: np.ndarray, codes: Sequence[float] | None) -> np.ndarray:
        """The mask of the words that hold one of the codes.

        In an integer type the bits count, so that 65535 is also an int16's −1.
        """
        found = np.zeros(native.shape, bool)
        span = 2 ** (8 * native.itemsize)
        for code in codes or ():
            # Left-aligned data may have their codes stated with or without the shift.
            is_shifted = abs(code) < 2.0 ** (self.bits or self._width)
            words = self.aligned(native) if is_shifted else native
            if native.dtype.kind == "f":
                found |= words == np.float64(code).astype(np.result_type(native, np.float32))
            elif float(code).is_integer() and -span // 2 <= code < span:
                equal = words.view(f"u{native.itemsize}") == int(code) % span
                found |= equal if self.wrapped(code) is None else self._told_from_samples(native, equal)
        return found

    def _told_from_samples(self, native: np.ndarray, equal: np.ndarray) -> np.ndarray:
        """The mask of the true codes among the `equal` words, whose bits could also be a negative sample.

        A signed type means the sample. In an unsigned one, a sample is what balances the pixel's other steps.
        """
        if native.dtype.kind == "i" or not equal.any():
            return np.zeros_like(equal)
        values = self.numbers(native).astype(np.int32)
        return equal & (4 * np.abs(values.sum(axis=1, keepdims=True)) >= np.abs(values))
