"""From a stored frame to samples."""

from collections.abc import Sequence

import numpy as np

from tofrecon.io._foreign.decoding.words import Words
from tofrecon.io._foreign.settings.options import COMPONENTS
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.model import Sensor


class Decoder:
    """Turns frames (F, N, H, W) of one stored type into samples: +inf if saturated, NaN if missing.

    Components, and `own_steps` that differ between the frequencies, become four steps of a cosine.

    Args:
        twins: for each step of the first tap, where the second has the same. Their mean is free of the
            taps' unequal offsets and gains.
        stored_level: a saturation level that the file states.
    """

    def __init__(
        self,
        profile: SensorProfile,
        stored_type: np.dtype,
        own_steps: Sequence[np.ndarray] = (),
        twins: np.ndarray | None = None,
        stored_level: float | None = None,
        frequencies_hz: Sequence[float] = (),
    ) -> None:
        turn = profile.phase_turn or 2 * np.pi
        # The stored phase of a whole turn, for all frequencies or for each.
        self.turns = Sensor(frequencies_hz).wrap_lengths_m if turn == "metres" else np.array([turn], float)
        self.profile, self.words = profile, Words(profile, stored_type)
        self.letters = COMPONENTS[profile.components or "steps"]
        self._own_steps, self._twins = own_steps, twins
        self.keeps_steps = not self.letters and not own_steps and twins is None
        levels = [level for level in (self.words.largest, stored_level) if level is not None]
        self._level = (
            min(levels, default=None) if profile.saturation_level is None else profile.saturation_level
        )
        self.saturation_level = self._level if self.keeps_steps else None
        count = len(self.letters) or sum(map(len, own_steps)) or (1 if twins is None else 2 * len(twins))
        self.dtype = self.decode(np.zeros((1, count, 1, 1), stored_type)).dtype

    def decode(self, stored: np.ndarray) -> np.ndarray:
        words = self.words
        native = words.native(stored)
        values = words.numbers(native)
        if self.keeps_steps and not words.has_marks and words.lowest is None:
            return np.ascontiguousarray(values)
        saturated, invalid = words.marks(native)
        values = values.astype(np.float64 if values.dtype == np.float64 else np.float32, order="C")
        if self.keeps_steps:
            saturated |= False if words.lowest is None else values == words.lowest
        else:
            bad = np.array([saturated | self._clipped(values), invalid])
            with np.errstate(invalid="ignore"):
                convert = self._from_own_steps if self._twins is None else self._from_taps
                convert = self._from_components if self.letters else convert
                values, (saturated, invalid) = convert(values, bad)
        np.copyto(values, np.inf, where=saturated)
        np.copyto(values, np.nan, where=invalid & ~saturated)
        return values

    def _clipped(self, values: np.ndarray) -> np.ndarray:
        clipped = values >= (np.inf if self._level is None else self._level)
        if self.words.lowest is not None:
            clipped |= values == self.words.lowest
        if "p" in self.letters:
            clipped[:, self.letters.index("p")] = False
        return clipped

    def _from_components(self, values: np.ndarray, bad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The samples of four steps and their bad pixels, from I and Q or from a phase.

        A stored amplitude sets the phasor's length, whatever the length of I and Q. A bare phase gets length
        1.
        """
        part = dict(zip(self.letters, values.swapaxes(0, 1), strict=True))
        if "p" in part:
            phase = part["p"] * (2 * np.pi / self.turns).astype(values.dtype)[:, None, None]
            i, q, length = np.cos(phase), np.sin(phase), part.get("a", 1)
        else:
            i, q, length = part["i"], part["q"], 1
            if "a" in part:
                stored_length = np.hypot(i, q)
                length = part["a"] / np.where(stored_length == 0, np.inf, stored_length)
        return _four_steps(length * i, length * q), np.any(bad, axis=2, keepdims=True)

    def _from_taps(self, values: np.ndarray, bad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = slice(values.shape[1] // 2)
        return (values[:, first] + values[:, self._twins]) / 2, bad[:, :, first] | bad[:, :, self._twins]

    def _from_own_steps(self, values: np.ndarray, bad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        images, ends = (
            values.reshape(-1, *values.shape[2:]),
            np.cumsum([len(s) for s in self._own_steps])[:-1],
        )
        samples = []
        for steps, own in zip(self._own_steps, np.split(images, ends), strict=True):
            # The fit does not depend on the frequency.
            (phasor,) = Sensor([1e7], steps).phasors(own[None])
            background = own.mean(axis=0) - (phasor * np.exp(1j * steps).mean()).real
            samples.append(_four_steps(phasor.real, phasor.imag) + background)
        marks = np.split(bad.reshape(2, *images.shape), ends, axis=1)
        return np.array(samples, values.dtype), np.stack(
            [m.any(axis=1, keepdims=True) for m in marks], axis=1
        )


def _four_steps(i: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Re((I + iQ) exp(iθ)) at 0°, 90°, 180° and 270°, along a new axis before the image's."""
    return np.stack([i, -q, -i, q], axis=-3)
