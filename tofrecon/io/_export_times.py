"""When each frame of an exported recording is shown or played."""

import numpy as np

from tofrecon.errors import InputError

DEFAULT_FPS = 30.0

NS_PER_S = 10**9
# ROS 2 counts seconds in a signed 32-bit number.
_LATEST_S = 2**31 - 1


def frame_times(timestamps_s: np.ndarray | None, count: int, fps: float | None) -> np.ndarray:
    """Seconds from the first frame to the start of each, and to the end of the last.

    A frame without a timestamp lies between its neighbours. Where the clock stands or jumps back, as between
    joined recordings, the usual interval holds.
    """
    steps = np.full(count, 1 / (fps or DEFAULT_FPS))
    if fps is None and timestamps_s is not None and (known := np.flatnonzero(np.isfinite(timestamps_s))).size:
        stated = np.diff(np.interp(np.arange(count + 1), known, timestamps_s[known].astype(float)))
        if (forward := stated > 0).any():
            steps = np.where(forward, stated, np.median(stated[forward]))
    return np.concatenate([[0], steps.cumsum()])


def bag_times(
    timestamps_s: np.ndarray | None, timestamps_ns: np.ndarray | None, count: int, fps: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's stamp and its playing time in a bag, both in nanoseconds.

    Stated stamps are kept, unless `fps` replaces them. The others follow `frame_times`, from 1 s on if none
    is stated, because ROS takes 0 for no time at all. A frame plays at its stamp, but since players sort by
    time, those after a jump back of the clock are delayed.
    """
    seconds = np.full(count, np.nan) if timestamps_s is None or fps else timestamps_s.astype(float)
    known = np.isfinite(seconds)
    paced = frame_times(seconds, count, fps)[:-1]
    if ((seconds[known] < 0) | (seconds[known] > _LATEST_S)).any() or paced[-1] > _LATEST_S:
        raise InputError(
            f"the timestamps lie outside ROS's range of 0 to {_LATEST_S:,} s; import them in seconds, or "
            "give --fps to stamp the frames anew"
        )
    paced_ns = _nanoseconds(paced)
    stated = _nanoseconds(np.where(known, seconds, 1)) if timestamps_ns is None else timestamps_ns
    if known.any():
        anchors = np.maximum.accumulate(np.where(known, np.arange(count), known.argmax()))
        stamps = np.maximum(stated[anchors] + paced_ns - paced_ns[anchors], 0)
    else:
        stamps = NS_PER_S + paced_ns
    steps = np.diff(stamps)
    played = np.cumsum(np.append(stamps[0], np.where(steps > 0, steps, np.diff(paced_ns))))
    return stamps, np.maximum(played, 1)


def _nanoseconds(seconds: np.ndarray) -> np.ndarray:
    """Seconds as int64 nanoseconds.

    The whole seconds are taken apart, since a float64 of nanoseconds would round a date once more.
    """
    whole, rest = np.divmod(seconds, 1)
    return whole.astype(np.int64) * NS_PER_S + np.rint(rest * NS_PER_S).astype(np.int64)
