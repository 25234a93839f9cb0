"""Which images of several streams were taken together."""

from collections.abc import Sequence

import numpy as np

# For streams of one image each, whose rate is unknown.
_USUAL_PERIOD_NS = 100_000_000


def paired(stamps_ns: Sequence[np.ndarray], arrivals_ns: Sequence[np.ndarray] | None = None) -> np.ndarray:
    """The numbers of the images that belong together, as (frames, streams), in the first stream's order.

    Two images are partners if each is the other's nearest, and they are under half a period apart. Some
    drivers stamp each image as they publish it, so that partners differ a little.

    Args:
        arrivals_ns: when the images were received or recorded. These times tell stamps apart that repeat
            after a restart of the camera's clock, and replace stamps that are 0 or stand still.
    """
    first, *others = stamps_ns
    numbers, whole = [np.arange(len(first))], np.ones(len(first), bool)
    for stream, other in enumerate(others, 1):
        own = first
        if arrivals_ns is not None:
            own, other = _on_one_clock([first, other], [arrivals_ns[0], arrivals_ns[stream]])
        if np.array_equal(own, other):
            numbers.append(numbers[0])
            continue
        partners = _nearest(own, other)
        whole &= _nearest(other, own)[partners] == numbers[0]
        whole &= 2 * np.abs(other[partners] - own) < min(_period_ns(own), _period_ns(other))
        numbers.append(partners)
    return np.stack(numbers, axis=1)[whole]


def _on_one_clock(stamps: list[np.ndarray], arrivals: list[np.ndarray]) -> list[np.ndarray]:
    """The stamps, made unique by shifting each run of the camera's clock to its time of arrival."""
    if any(2 * np.count_nonzero(own[1:] == own[:-1]) >= len(own) or not own.any() for own in stamps):
        return arrivals
    delays = [arrived - own for own, arrived in zip(stamps, arrivals, strict=True)]
    shifts = max((_delays_of_runs(own, delay) for own, delay in zip(stamps, delays, strict=True)), key=len)
    return [own + shifts[_nearest(delay, shifts)] for own, delay in zip(stamps, delays, strict=True)]


def _delays_of_runs(stamps: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """How late each run of rising stamps arrived. Images that only came out of order start no new run."""
    runs = np.split(delays, np.flatnonzero(np.diff(stamps) < 0) + 1)
    usual = np.sort([np.sort(run)[len(run) // 2] for run in runs])
    return usual[np.append(True, np.diff(usual) > 1.5 * _period_ns(stamps))]


def _nearest(wanted: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    values, numbers = np.unique(stamps, return_index=True)
    after = np.searchsorted(values, wanted).clip(max=len(values) - 1)
    before = (after - 1).clip(min=0)
    return numbers[np.where(np.abs(wanted - values[before]) <= np.abs(values[after] - wanted), before, after)]


def _period_ns(stamps: np.ndarray) -> float:
    """The frame period: the lower median of the intervals, since one across a lost image is longer."""
    steps = np.abs(np.diff(stamps))
    steps = np.sort(steps[steps > 0])
    return float(steps[(len(steps) - 1) // 2]) if steps.size else _USUAL_PERIOD_NS
