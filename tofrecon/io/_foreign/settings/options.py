"""Each setting of a sensor profile: its name for users, and how what they write is checked and tidied."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign.settings.frequencies import format_frequencies, parse_frequencies
from tofrecon.io._text import without_invisibles
from tofrecon.model._checks import depth_interval

# By the name of each kind of components: their letters in stored order, with p for phase, a for amplitude
# and d for depth, or for the last of a point's three coordinates.
COMPONENTS = {
    "steps": "",
    "iq": "iq",
    "qi": "qi",
    "phase-amplitude": "pa",
    "amplitude-phase": "ap",
    "iq-amplitude": "iqa",
    "qi-amplitude": "qia",
    "amplitude-iq": "aiq",
    "amplitude-qi": "aqi",
    "phase": "p",
    "depth": "d",
    "depth-amplitude": "da",
    "amplitude-depth": "ad",
    "xyz": "xyd",
    "xyz-amplitude": "xyda",
}
PACKED_TYPES = {"raw10": 10, "raw12": 12}
MAX_STEPS = 64


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return re.split(r"[\s,;]+", without_invisibles(value).strip())
    return [item for part in value for item in _flat(part)] if np.iterable(value) else [value]


def _flat(part: Any) -> list[Any]:
    return [word for word in _items(part) if word] if isinstance(part, str) else [part]


def _number(value: Any) -> float:
    try:
        text = str(value).strip().lower().replace("−", "-").removesuffix("°")
        number = float(int(text, 16) if "0x" in text else text)
    except (ValueError, OverflowError):
        number = np.nan
    if not np.isfinite(number):
        raise InputError(f"{value!r} is not a finite number")
    return number


def _numbers(value: Any) -> tuple[float, ...]:
    return tuple(map(_number, _items(value)))


def _whole(value: Any, least: int = 0) -> int:
    number = _number(value)
    if not number.is_integer() or number < least:
        raise InputError(f"{value!r} is not a whole number of at least {least}")
    return int(number)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"{value!r} is not text; put it in quotes")
    return value.strip()


def _switch(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "false"):
        raise InputError(f"{value!r} is neither true nor false")
    return word == "true"


def _names(value: Any) -> tuple[str, ...] | None:
    return tuple(map(_text, value if isinstance(value, list | tuple) else [value])) or None


def _axes(value: Any) -> str:
    letters = re.sub(r"[\s,]", "", _text(value).lower())
    if not {"h", "w"} <= set(letters) <= set("tfnhw") or len(set(letters)) != len(letters):
        raise InputError(
            f"{value!r} must hold h (row) and w (column), and may hold t (frame), f (frequency) and "
            "n (phase step), each once"
        )
    return letters


def _shape(value: Any) -> tuple[int, ...]:
    shape = tuple(_whole(size, 1) for size in _items(value))
    if not 2 <= len(shape) <= 5:
        raise InputError(f"give 2 to 5 sizes, such as 4 480 640, not {len(shape)}")
    return shape


def _dtype(value: Any) -> str:
    text = _text(value).lower()
    if packed := re.fullmatch(r"(?:mipi|raw|mipi[ _-]?raw)[ _-]?(10|12)", text):
        return f"raw{packed[1]}"
    match = re.fullmatch(r"([<>]?)(u|i|f)([1248])|([<>]?)(uint|int|float)(8|16|32|64)[ _-]?(le|be|)", text)
    if not match or (match[2], match[3]) == ("f", "1") or (match[5], match[6]) == ("float", "8"):
        raise InputError(f"{value!r} is no number type; give one such as uint16, int16be, float32 or raw12")
    big_endian = text.startswith(">") or text.endswith("be")
    return np.dtype(match[2] + match[3] if match[2] else match[5] + match[6]).name + "be" * big_endian


def _steps(value: Any) -> tuple[float, ...] | tuple[tuple[float, ...], ...]:
    """The phase steps in degrees, or a tuple of steps for each frequency if these differ."""
    parts = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not parts or not all(np.iterable(part) and not isinstance(part, str) for part in parts):
        parts = " ".join(map(str, parts)).split("/")
    groups = [_numbers(part) for part in parts]
    # No sensor's angles are all this small, and indices would start at 0 or 1.
    if len(groups) == 1 and groups[0] and all(number in range(3, 20) for number in groups[0]):
        groups = [(count,) for count in groups[0]]
    angles = tuple(map(_angles, groups))
    return angles if len(set(angles)) > 1 else angles[0]


def _angles(steps: tuple[float, ...]) -> tuple[float, ...]:
    if len(steps) == 1 and steps[0] in range(3, MAX_STEPS + 1):
        return tuple(360 * step / steps[0] for step in range(int(steps[0])))
    if len(steps) < 3 or max(map(abs, steps)) > 720:
        raise InputError("give at least 3 angles within ±720 degrees, such as 0 180 90 270, or their number")
    if max(steps) - min(steps) < 20:
        raise InputError(f"{list(steps)} looks like radians or indices; give degrees, such as 0 90 180 270")
    return steps


def _components(value: Any) -> str:
    choices = {name.replace("-", ""): name for name in COMPONENTS}
    choices |= {letters: name for name, letters in COMPONENTS.items() if len(letters) > 1}
    word = re.sub("[^a-z]", "", _text(value).lower())
    if word not in choices:
        raise InputError(f"{value!r} is unknown; choose from {', '.join(COMPONENTS)}")
    return choices[word]


def _encoding(value: Any) -> str:
    word = re.sub(r"[\s_-]", "", _text(value).lower())
    match = re.fullmatch(r"(signed|unsigned|offset)(\d+)", word)
    if word != "plain" and not (match and 8 <= int(match[2]) <= 24):
        raise InputError(
            f"{value!r} is unknown; choose plain, or signed, unsigned or offset with a number of bits from "
            "8 to 24, such as signed12, or offset12 for a zero at 2048"
        )
    return word


def _bit(value: Any) -> int:
    if _whole(value) > 31:
        raise InputError(f"{value!r} is more than 31 bits")
    return _whole(value)


def _shift(value: Any) -> int | str:
    return "auto" if str(value).strip().lower() == "auto" else _bit(value)


def _offsets(value: Any) -> tuple[str, ...] | None:
    """The phase offsets as texts in degrees, each perhaps after its frequency and an equals sign."""
    parts = [str(item).rpartition("=") for item in _items(value)]
    if len({bool(sign) for _, sign, _ in parts}) > 1:
        raise InputError("name the frequency of every offset, as in 37.5MHz=-90, or of none")
    return (
        tuple(
            f"{format_frequencies(parse_frequencies(frequency)) if sign else ''}{sign}{_number(angle):g}"
            for frequency, sign, angle in parts
        )
        or None
    )


def offsets_by_frequency(offsets: Sequence[str | float], frequencies_hz: np.ndarray) -> np.ndarray:
    """The degrees for each frequency, from offsets as a profile holds them. One that is not named has 0."""
    names, _, angles = zip(*(str(offset).rpartition("=") for offset in offsets), strict=True)
    if names[0]:
        is_named = np.isclose(frequencies_hz[:, None], parse_frequencies(list(names)), rtol=1e-3)
        return is_named @ np.array(angles, float)
    if len(angles) not in (1, len(frequencies_hz)):
        raise InputError(
            f"there are {len(angles)} phase offsets for {len(frequencies_hz)} frequencies; give one each"
        )
    return np.broadcast_to(np.array(angles, float), frequencies_hz.shape)


def _slice(value: Any) -> str:
    """A Python slice or index as text, which unlike a slice can be hashed and saved."""
    if isinstance(value, slice):
        value = ":".join("" if part is None else str(part) for part in (value.start, value.stop, value.step))
    text = re.sub(r"[\s\[\]]", "", without_invisibles(str(value))).removesuffix(
        ":" * (str(value).count(":") == 2)
    )
    if not re.fullmatch(r"-?\d{1,9}|(-?\d{1,9})?:(-?\d{1,9})?(:-?[1-9]\d{0,8})?", text):
        raise InputError(f"{value!r} is no Python slice; write it as 1:, :-2 or 2:-2")
    return text


def _slices(value: Any) -> tuple[str, ...] | None:
    return tuple(map(_slice, _items(value))) or None


def positions(text: str | None, size: int) -> range:
    """The indices that a profile's slice or index picks from `size` items."""
    if text is None:
        return range(size)
    if ":" not in text:
        return range(size)[int(text) : int(text) + 1 or None]
    return range(size)[slice(*(int(part) if part else None for part in text.split(":")))]


def _positive(value: Any) -> float:
    if _number(value) <= 0:
        raise InputError(f"{value!r} is not positive")
    return _number(value)


def _intrinsics(value: Any) -> tuple[float, ...]:
    numbers = _numbers(value)
    if len(numbers) != 4 or min(numbers[:2]) <= 0:
        raise InputError("give fx, fy, cx and cy in pixels, with fx and fy positive")
    return numbers


def _name_or_numbers(value: Any) -> str | tuple[float, ...]:
    items = [value] if isinstance(value, str) else _items(value)
    if len(items) == 1 and isinstance(items[0], str) and not re.match(r"\s*[-+]?\.?\d", items[0]):
        return items[0].strip()
    return _numbers(value)


def _depth_range(value: Any) -> tuple[float, float]:
    return depth_interval(_numbers(value))


# By field: the key in a profile file, which with dashes is the option, and the parser.
SETTINGS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "name": ("name", _text),
    "description": ("description", _text),
    "met_real_file": ("met_real_file", _switch),
    "caution": ("caution", _text),
    "datasets": ("dataset", _names),
    "topics": ("topics", _names),
    "driver": ("driver", _text),
    "axes": ("axes", _axes),
    "shape": ("shape", _shape),
    "dtype": ("dtype", _dtype),
    "header_bytes": ("header_bytes", _whole),
    "frame_header_bytes": ("frame_header_bytes", _whole),
    "row_bytes": ("row_bytes", _whole),
    "trailer_rows": ("trailer_rows", _whole),
    "images": ("images", _slices),
    "rows": ("rows", _slice),
    "columns": ("columns", _slice),
    "flip_rows": ("flip_rows", _switch),
    "flip_columns": ("flip_columns", _switch),
    "frequencies_hz": ("frequencies", parse_frequencies),
    "steps_deg": ("steps", _steps),
    "negate_steps": ("negate_steps", _switch),
    "phase_offsets_deg": ("phase_offsets", _offsets),
    "components": ("components", _components),
    "phase_turn": (
        "phase_turn",
        lambda value: "metres" if value in ("metres", "meters") else _positive(value),
    ),
    "is_z": ("z", _switch),
    "depth_unit_m": ("depth_unit", _positive),
    "depth_offset_m": ("depth_offset", _number),
    "swap_bytes": ("swap_bytes", _switch),
    "shift": ("shift", _shift),
    "error_bit": ("error_bit", _bit),
    "encoding": ("encoding", _encoding),
    "saturation_codes": ("saturation_codes", _numbers),
    "invalid_codes": ("invalid_codes", _numbers),
    "saturation_level": ("saturation_level", _number),
    "intrinsics": ("intrinsics", _intrinsics),
    "distortion": ("distortion", _numbers),
    "depth_range_m": ("depth_range", _depth_range),
    "timestamps_s": ("timestamps", _name_or_numbers),
    "temperature_c": ("temperatures", _name_or_numbers),
    "reference_distance_m": ("reference_distances", _name_or_numbers),
    "wall_distance_m": ("wall_distances", _name_or_numbers),
}
KEYS = {field: key for field, (key, _) in SETTINGS.items()}
