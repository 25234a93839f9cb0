"""Sensor profiles as TOML files, and the built-in ones."""

import difflib
import json
import re
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

from tofrecon.errors import InputError
from tofrecon.io._files import PathLike, atomic_output, require_file
from tofrecon.io._foreign.settings.frequencies import format_frequencies
from tofrecon.io._foreign.settings.options import KEYS
from tofrecon.io._foreign.settings.profile import SensorProfile, overridden, stated
from tofrecon.io._text import read_text

_BUILT_IN = Path(__file__).parent / "sensors"
_VERSION = 1
_MAX_BYTES = 2**20
_FIELDS = {name: name for name in KEYS} | {key: name for name, key in KEYS.items()}
_STRING_OR_COMMENT = r'"(?:\\.|[^"\\\n])*"' r"|'[^'\n]*'|#.*"


def built_in_profiles() -> dict[str, SensorProfile]:
    """The profiles that come with tofrecon, by name."""
    return {path.stem: _read(path) for path in _built_in_files()}


def read_profile(sensor: PathLike) -> SensorProfile:
    """A built-in profile, by its name or either half of it ("sony", "imx556"), or a profile file."""
    path = _built_in(sensor) if isinstance(sensor, str) else None
    if path is None and not Path(sensor).suffix and not Path(sensor).is_file():
        raise _unknown_sensor(sensor)
    return _read(path or Path(sensor))


def write_profile(profile: SensorProfile, path: PathLike) -> None:
    """Write a profile file; on failure, whatever was at `path` stays."""
    values: dict[str, Any] = {"version": _VERSION} | {
        KEYS[name]: value for name, value in stated(profile).items()
    }
    if "frequencies" in values:
        values["frequencies"] = format_frequencies(values["frequencies"]).split()
    lines = [f"{key} = {_toml(value)}\n" for key, value in values.items()]
    with atomic_output(path) as temporary:
        temporary.write_text("".join(lines), encoding="utf-8")


def _toml(value: Any) -> str:
    """A value as TOML text. JSON's strings, numbers, booleans and lists are also TOML's."""
    text = json.dumps(value, ensure_ascii=False)
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in text)


def _built_in_files() -> list[Path]:
    """The built-in profiles' files, sorted so that a maker's plain name comes before its other models."""
    return sorted(_BUILT_IN.glob("*.toml"), key=lambda path: path.stem)


def _built_in(name: str) -> Path | None:
    wanted = re.sub(r"[\s_-]", "", name.lower())
    for path in _built_in_files():
        maker, _, model = path.stem.partition("-")
        if wanted and wanted in (maker, model, maker + model, maker + model.removeprefix("v")):
            return path
    return None


def _unknown_sensor(name: object) -> InputError:
    return InputError(
        f"there is no built-in sensor {str(name)!r}; choose from {', '.join(built_in_profiles())}, "
        "or give a .toml profile"
    )


def _read(path: Path) -> SensorProfile:
    if require_file(path).stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is too large for a sensor profile; give a .toml file of import options")
    try:
        profile = profile_of_table(tomllib.loads(_tidied(read_text(path))))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path} is not valid TOML: {error}; write lines such as axes = "nhw" or steps = [0, 120, 240]'
        ) from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return replace(profile, name=path.stem) if path.parent == _BUILT_IN else profile


def _tidied(text: str) -> str:
    """The text with what TOML is strict about mended, outside strings: odd spaces, and True for true."""
    pattern = rf"({_STRING_OR_COMMENT})|\b((?i:true|false))\b|[^\S\n]|[\ufeff\u200b\x1a]"
    return re.sub(pattern, lambda match: match[1] or (match[2] or " ").lower(), text)


def profile_of_table(table: dict[str, Any]) -> SensorProfile:
    values: dict[str, Any] = {}
    for written, value in table.items():
        key = re.sub(r"[\s-]+", "_", written.strip().lower())
        name = _FIELDS.get(key, key)
        if name in values:
            raise InputError(f"{written} is stated twice; keep one")
        values[name] = value
    version = values.pop("version", _VERSION)
    if str(version).strip() not in ("1", "1.0"):
        raise InputError(
            f"its version is {version!r}, and this program reads {_VERSION}; correct it or upgrade tofrecon"
        )
    base = values.pop("base", None)
    for key in values.keys() - KEYS.keys():
        close = difflib.get_close_matches(key, KEYS.values(), 1)
        remedy = f"did you mean {close[0]}?" if close else f"choose from base, {', '.join(KEYS.values())}"
        raise InputError(f"{key!r} is not a setting; {remedy}")
    if base is None:
        if not values:
            raise InputError('it states nothing; write lines such as axes = "nhw"')
        return SensorProfile(**values)
    if (path := _built_in(str(base))) is None:
        raise _unknown_sensor(base)
    return overridden(_read(path), SensorProfile(**values))
