"""Checks of settings that the optimizers share."""

import math
from numbers import Integral

from tofrecon.errors import InputError


def require_count(name: str, value: int, minimum: int) -> None:
    if not isinstance(value, Integral) or value < minimum:
        raise InputError(f"{name} is {value!r}; give a whole number of at least {minimum}")


def require_positive(name: str, value: float | None) -> None:
    """Refuse a value that is not finite and positive. None, which stands for "not given", passes."""
    if value is not None and not 0 < value < math.inf:
        raise InputError(f"{name} is {value}; give a finite number above 0")


def require_block(block: int) -> None:
    if not isinstance(block, Integral) or not 1 <= block <= 3:
        raise InputError(f"block is {block!r}; an exhaustive search can take 1, 2 or 3 variables together")
