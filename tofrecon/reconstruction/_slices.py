"""Work that can pause, so that a recording spreads a keyframe's fit over several frames."""

from collections.abc import Generator
from typing import TypeVar

Outcome = TypeVar("Outcome")
# A generator that yields True between the slices of its work, and returns the outcome.
Slices = Generator[bool, None, Outcome]


def in_one_go(work: Slices[Outcome]) -> Outcome:
    """Do all slices at once."""
    try:
        while True:
            next(work)
    except StopIteration as end:
        return end.value
