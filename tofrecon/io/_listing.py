"""The arrays that a file declares, and how they are shown to a person."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tofrecon.io._text import printable

_MOST_LISTED = 24


class ArrayInfo(NamedTuple):
    """An array as its file declares it. The only array of a file without names is called ""."""

    shape: tuple[int, ...]
    dtype: np.dtype


def natural_order(name: object) -> list[Any]:
    """A sort key that puts step2 before step10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(name)))]


def listing(entries: Mapping[str, ArrayInfo]) -> str:
    """One indented line for each array; of very many, the largest."""
    largest = sorted(entries, key=lambda name: -math.prod(entries[name].shape))[:_MOST_LISTED]
    names = {name: printable(name) or "(one array)" for name in sorted(largest, key=natural_order)}
    width = max(map(len, names.values()), default=0)
    lines = [f"  {names[name]:{width}}  {entries[name].shape}  {entries[name].dtype.name}" for name in names]
    if len(entries) > len(names):
        lines.append(f"  and {len(entries) - len(names)} more")
    return "\n".join(lines) or "  no arrays"
