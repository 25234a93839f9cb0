"""Guesses at the options for some arrays, from their names and shapes. The likeliest come first."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from tofrecon.io._foreign.metadata.steps import are_taps
from tofrecon.io._listing import ArrayInfo, natural_order

# Fields of a `SensorProfile`.
Options = dict[str, Any]

MOST_FREQUENCIES = 4
_MOST_STEPS = 16
_I, _Q = {"i", "inphase", "re", "real"}, {"q", "quadrature", "im", "imag"}
_PHASE, _AMPLITUDE = {"phase", "phases", "phi"}, {"amplitude", "amplitudes", "amp", "magnitude"}
# By kind of components: the words by which datasets are known to hold each.
_COMPONENT_WORDS = {"iq": (_I, _Q), "phase-amplitude": (_PHASE, _AMPLITUDE), "phase": (_PHASE,)}
_TAP_STEPS = (0, 90, 180, 270, 180, 270, 0, 90)


def guesses(names: list[str], entries: Mapping[str, ArrayInfo]) -> Iterator[tuple[Options, int]]:
    """Options that may import these arrays of one size, each with the number of frequencies it needs."""
    entry = entries[names[0]]
    if siblings := _of_other_step_counts(entry, entries):
        yield _likeliest(siblings, entry)
    options, count = _likeliest(names, entry)
    counts = list(dict.fromkeys([min(count, _MOST_STEPS), *range(1, MOST_FREQUENCIES + 1)]))
    axes = options.get("axes", "")
    if are_taps(names) and "n" in axes:
        yield options | {"steps_deg": _TAP_STEPS}, entry.shape[axes.index("f")] if "f" in axes else 1
    yield from ((options, count) for count in counts)
    for images in ("1:", ":-1") if "components" not in options else ():
        yield from ((options | {"images": images}, count) for count in counts)
    if len(names) > 1:
        yield _likeliest(names[:1], entry)


def likely_axes(shape: tuple[int, ...], *, has_steps: bool = True) -> str | None:
    """A letter for each axis. The two largest neighbouring axes are taken for a landscape image."""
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
        ("f", lambda size: size <= MOST_FREQUENCIES),
        ("t", lambda size: True),
        ("f", lambda size: True),
        ("n", lambda size: True),
    ):
        free = [axis for axis in others if axis not in letters and fits(shape[axis])]
        if free and letter not in letters.values() and (has_steps or letter != "n"):
            letters[free[0]] = letter
    return "".join(letters[axis] for axis in range(len(shape))) if len(letters) == len(shape) else None


def _likeliest(names: list[str], entry: ArrayInfo) -> tuple[Options, int]:
    shape, is_complex = entry.shape, entry.dtype.kind == "c"
    components, names = _named_components(names, shape)
    is_named = components is not None
    axes = likely_axes(shape, has_steps=not components and not is_complex) or ""
    pairs = [axis for axis, letter in enumerate(axes) if letter in "tf" and shape[axis] == 2]
    if pairs and len(names) == 1 and "n" not in axes and not is_complex and not is_named:
        # Too few values for phase steps. Taking the wrong kind of pair would give a wrong depth, so ask.
        axis = min(pairs, key=lambda axis: axes[axis] != "f")
        others = likely_axes(shape[:axis] + shape[axis + 1 :], has_steps=False) or ""
        components, axes = "KIND", f"{others[:axis]}n{others[axis:]}"
    count = shape[axes.index("f")] if "f" in axes else len(names) if "n" in axes or is_complex else 1
    options: Options = {}
    if any(names):
        options["datasets"] = names if len(names) <= _MOST_STEPS else [re.sub(r"\d+", "*", names[0])]
    if len(shape) > 2 and axes:
        options["axes"] = "n" * is_named + axes
    return options | ({"components": components} if components else {}), count


def _of_other_step_counts(entry: ArrayInfo, entries: Mapping[str, ArrayInfo]) -> list[str]:
    """The arrays that match this one except in their number of steps; none if all numbers are equal."""
    axis = (likely_axes(entry.shape) or "").find("n")

    def but_steps(one: ArrayInfo) -> tuple[object, ...]:
        return one.dtype, one.shape[:axis], one.shape[axis + 1 :], len(one.shape)

    names = [name for name, one in entries.items() if axis >= 0 and but_steps(one) == but_steps(entry)]
    return sorted(names, key=natural_order) if len({entries[name].shape for name in names}) > 1 else []


def _named_components(names: list[str], shape: tuple[int, ...]) -> tuple[str | None, list[str]]:
    """The kind of components that the datasets' names show, if any, and the names in the kind's order."""
    words = {name: set(re.findall("[a-z]+", name.lower())) for name in names}
    common = set.intersection(*words.values()) if len(names) > 1 else set()
    for kind, parts in _COMPONENT_WORDS.items():
        found = [[name for name in names if (words[name] - common) & part] for part in parts]
        # A stack of raw steps is often called phases too.
        is_raw = kind == "phase" and (len(names) > 1 or "n" in (likely_axes(shape) or ""))
        if all(len(matches) == 1 for matches in found) and not is_raw:
            return kind, [name for (name,) in found]
    return None, names
