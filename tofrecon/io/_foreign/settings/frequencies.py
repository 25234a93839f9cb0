"""Modulation frequencies as people write them."""

import re
from collections.abc import Iterable

import numpy as np

from tofrecon.errors import InputError

Frequencies = str | float | Iterable[str | float]

_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_LOWEST_HZ, _HIGHEST_HZ = 1e5, 1e11
_FREQUENCY = re.compile(r"(\+?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)([a-z]*)")


def parse_frequencies(frequencies: Frequencies) -> tuple[float, ...]:
    """Hertz, from numbers or text such as "90MHz", "90 mhz" or "90e6". A bare 90 is refused, not guessed."""
    items = frequencies if np.iterable(frequencies) and not isinstance(frequencies, str) else [frequencies]
    text = " ".join(map(str, items))
    words = re.sub(r"\s+(?=[kmg]?hz)", "", text.lower()).replace(",", " ").replace(";", " ").split()
    if not words:
        raise InputError("the list of frequencies is empty; give at least one, such as 90MHz")
    return tuple(map(_hertz, words))


def format_frequencies(frequencies_hz: Iterable[float]) -> str:
    """The form that `--frequencies` takes."""
    return " ".join(f"{frequency / 1e6:.12g}MHz" for frequency in frequencies_hz)


def _hertz(word: str) -> float:
    match = _FREQUENCY.fullmatch(word)
    if not match or match[2] not in _HERTZ:
        raise InputError(f"{word!r} is not a frequency; write it as 90MHz, 90 mhz or 90e6")
    number, unit = float(match[1]), match[2]
    hertz = round(number * _HERTZ[unit], 3)
    if _LOWEST_HZ <= hertz <= _HIGHEST_HZ:
        return hertz
    if not unit and 0.1 <= number < 1e3:
        raise InputError(
            f"the frequency {number:g} has no unit and is too low for hertz; write {number:g}MHz"
        )
    raise InputError(
        f"the frequency {word} is {hertz:g} Hz, outside 100 kHz to 100 GHz; state its unit, as in 90MHz"
    )
