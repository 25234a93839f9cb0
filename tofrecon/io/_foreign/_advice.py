"""What to say about a file that is no capture: what it holds, and the command that may import it."""

import math
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_MOST_LISTED = 24
_MOST_FREQUENCIES = 4
_MOST_STEPS = 16
# By kind of components: the words by which datasets are known to hold the first, and the second.
_COMPONENT_WORDS = {
    "iq": ({"i", "inphase", "re", "real"}, {"q", "quadrature", "im", "imag"}),
    "phase-amplitude": ({"phase", "phases", "phi"}, {"amplitude", "amplitudes", "amp", "magnitude"}),
}


class Entry(NamedTuple):
    """An array as its file declares it. The only array of a file without names is called ""."""

    shape: tuple[int, ...]
    dtype: np.dtype


def natural_order(name: object) -> list[Any]:
    """A sort key that puts step2 before step10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(name)))]


def printable(text: object) -> str:
    """A file's own text, without control characters that a terminal would obey."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def recognised_sensor(entries: Mapping[str, Entry], attributes: Mapping[str, Any]) -> str | None:
    """The built-in profile of a file that says which sensor recorded it."""
    is_dcs = str(attributes.get("image_type")).upper() == "DCS"
    return "espros" if is_dcs and entries.keys() & {"frames", "frames_0"} else None


def likely_samples(entries: Mapping[str, Entry]) -> list[str]:
    """The names of the arrays that may hold the samples: the largest images or stacks of them."""
    if "samples" in entries:
        return ["samples"]
    sizes = {
        name: math.prod(shape)
        for name, (shape, dtype) in entries.items()
        if dtype.kind in "iufc" and sum(size > 1 for size in shape) >= 2
    }
    largest = max(sizes.values(), default=0)
    return sorted((name for name, size in sizes.items() if size == largest), key=natural_order)


def likely_axes(shape: tuple[int, ...], *, has_steps: bool = True) -> str | None:
    """Letters for the axes, taking the largest two neighbours for the image and it for a landscape one."""
    if not 2 <= len(shape) <= 5:
        return None
    start = max(reversed(range(len(shape) - 1)), key=lambda i: min(shape[i : i + 2]))
    reverse = start < len(shape) - 2 and shape[start] > shape[start + 1]
    letters = dict(zip((start, start + 1), "wh" if reverse else "hw", strict=True))
    others = [axis for axis in range(len(shape)) if axis not in letters]
    others = others if reverse else others[::-1]
    for letter, fits in (
        ("n", lambda size: size == 4),
        ("n", lambda size: 3 <= size <= _MOST_STEPS),
        ("f", lambda size: size <= _MOST_FREQUENCIES),
        ("t", lambda size: True),
        ("f", lambda size: True),
        ("n", lambda size: True),
    ):
        free = [axis for axis in others if axis not in letters and fits(shape[axis])]
        if free and letter not in letters.values() and (has_steps or letter != "n"):
            letters[free[0]] = letter
    return "".join(letters[axis] for axis in range(len(shape))) if len(letters) == len(shape) else None


def listing(entries: Mapping[str, Entry]) -> str:
    """One indented line for each array; of very many, the largest."""
    largest = sorted(entries, key=lambda name: -math.prod(entries[name].shape))[:_MOST_LISTED]
    names = {name: printable(name) or "(one array)" for name in sorted(largest, key=natural_order)}
    width = max(map(len, names.values()), default=0)
    lines = [f"  {names[name]:{width}}  {entries[name].shape}  {entries[name].dtype.name}" for name in names]
    if len(entries) > len(names):
        lines.append(f"  and {len(entries) - len(names)} more")
    return "\n".join(lines) or "  no arrays"


def advice(path: Path, entries: Mapping[str, Entry], attributes: Mapping[str, Any]) -> str:
    """The lines that end a message about a file whose layout is not known."""
    names = likely_samples(entries)
    if not names:
        return f"It holds no images that `tofrecon import` could convert:\n{listing(entries)}"
    sensor = recognised_sensor(entries, attributes)
    options, count = (["--sensor", sensor], 1) if sensor else _likely_options(names, entries[names[0]])
    frequencies = ["F"] if count > _MOST_FREQUENCIES or count == 1 else [f"F{i + 1}" for i in range(count)]
    output = "imported.h5" if path.name == "capture.h5" else "capture.h5"
    words = ["tofrecon", "import", str(path), "-o", output, *options, "--frequencies", *frequencies]
    kinds = ",\nand iq, qi, phase-amplitude or amplitude-phase in place of KIND" * ("KIND" in options)
    return (
        f"It holds:\n{listing(entries)}\n"
        "To convert it, try this, with all its modulation frequencies (such as 90MHz) in place of F"
        f"{kinds}:\n  {printable(shlex.join(words))}"
    )


def _likely_options(names: list[str], entry: Entry) -> tuple[list[str], int]:
    """A first guess at import's options for these arrays, all like `entry`, and at how many frequencies."""
    shape, is_complex = entry.shape, entry.dtype.kind == "c"
    components, names = _named_components(names)
    axes = likely_axes(shape, has_steps=not components and not is_complex) or ""
    pairs = [axis for axis, letter in enumerate(axes) if letter in "tf" and shape[axis] == 2]
    if pairs and len(names) == 1 and "n" not in axes and not is_complex:
        # Too few values for phase steps. Taking the wrong kind of pair would give a wrong depth, so ask.
        axis = min(pairs, key=lambda axis: axes[axis] != "f")
        others = likely_axes(shape[:axis] + shape[axis + 1 :], has_steps=False) or ""
        components, axes = "KIND", f"{others[:axis]}n{others[axis:]}"
    count = shape[axes.index("f")] if "f" in axes else len(names) if "n" in axes or is_complex else 1
    options = []
    if any(names):
        options += ["--dataset", *(names if len(names) <= _MOST_STEPS else [re.sub(r"\d+", "*", names[0])])]
    if len(shape) > 2 and axes:
        options += ["--axes", "n" * (components in _COMPONENT_WORDS) + axes]
    return options + (["--components", components] if components else []), count


def _named_components(names: list[str]) -> tuple[str | None, list[str]]:
    """The kind of components that two datasets are named after, if any, and the names in its order."""
    words = {name: set(re.findall("[a-z]+", name.lower())) for name in names}
    for kind, (first, second) in _COMPONENT_WORDS.items() if len(names) == 2 else ():
        for one, other in names, names[::-1]:
            if (words[one] - words[other]) & first and (words[other] - words[one]) & second:
                return kind, [one, other]
    return None, names
