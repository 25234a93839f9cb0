"""The source files that a kernel's machine code depends on, found without importing them."""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[2]
# Parsing with `ast` would add tens of milliseconds to every run. The linter keeps imports in these forms.
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)


def imported_sources(*modules: str) -> dict[str, str]:
    """The text of these modules and of all that they import from the package, directly or not."""
    texts: dict[str, str] = {}
    waiting = list(modules)
    while waiting:
        module = waiting.pop()
        if module not in texts and (text := _text(module)) is not None:
            texts[module] = text
            waiting += _imported(module, text)
    return dict(sorted(texts.items()))


@cache
def _text(module: str) -> str | None:
    """A lazy package's imports are in its stub."""
    if module.partition(".")[0] != "tofrecon":
        return None
    stem = _ROOT.joinpath(*module.split("."))
    candidates = [stem.with_suffix(".py"), stem / "__init__.py", stem / "__init__.pyi"]
    found = [path.read_text(encoding="utf-8") for path in candidates if path.is_file()]
    return "".join(found) if found else None


@cache
def _imported(module: str, text: str) -> tuple[str, ...]:
    return tuple(_imports(module, text))


def _imports(module: str, text: str) -> Iterator[str]:
    """Every name that may be a module, since `from a import b` does not say whether `b` is one."""
    for origin, names, whole in _IMPORT.findall(text):
        if whole:
            yield whole
            continue
        if dots := len(origin) - len(origin.lstrip(".")):
            parts = module.split(".")
            kept = len(parts) - dots + _is_package(module)
            origin = ".".join(parts[:kept] + origin[dots:].split()).rstrip(".")
        yield origin
        if _is_package(origin):
            yield from (f"{origin}.{name}" for name in re.findall(r"\w+", names))


@cache
def _is_package(module: str) -> bool:
    return _ROOT.joinpath(*module.split(".")).is_dir()
