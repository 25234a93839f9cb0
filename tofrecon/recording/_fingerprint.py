"""Telling whether two runs work on the same data."""

import hashlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np


def fingerprint(value: Any) -> str:
    """The SHA-256 of plain values, arrays, and tuples or dataclasses of them. Only their content counts."""
    digest = hashlib.sha256()
    for part in _parts(value):
        digest.update(part)
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[Any]:
    if is_dataclass(value):
        yield from _parts((type(value).__name__, *(getattr(value, field.name) for field in fields(value))))
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items;".encode()
        for item in value:
            yield from _parts(item)
    elif isinstance(value, np.ndarray | np.generic):
        yield f"{value.dtype.str}{value.shape};".encode()
        yield np.ascontiguousarray(value)
    else:
        yield f"{value!r};".encode()
