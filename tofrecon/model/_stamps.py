"""Timestamps to the nanosecond, which a float64 of seconds since 1970 cannot hold."""

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.model._checks import real_array

# A few roundings of a float64 at today's date.
_SAME_TIME_S = 1e-6
# Later times would overflow an int64 of nanoseconds.
_LATEST_S = 9e9


def refined_stamps(seconds: ArrayLike | None, nanoseconds: ArrayLike | None) -> np.ndarray | None:
    """The nanoseconds as int64 where they agree with the seconds, which decide. An unknown time gets 0."""
    if seconds is None or nanoseconds is None or np.shape(seconds) != np.shape(nanoseconds):
        return None
    times, exact = np.asarray(seconds, float), real_array("timestamps_ns", nanoseconds).astype(np.int64)
    rounded = np.rint(np.where(np.abs(times) < _LATEST_S, times, 0) * 1e9).astype(np.int64)
    return np.where(np.abs(exact / 1e9 - times) <= _SAME_TIME_S, exact, rounded)
