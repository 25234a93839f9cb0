"""A frame of one frequency that is grouped late. Alone it looks sound, with all its depths shifted.

Only earlier frames can tell: no movement turns every phase by a whole step and leaves the light as it is.
"""

from dataclasses import replace

import numpy as np

from tofrecon.model import Capture
from tofrecon.reconstruction._job import Finding
from tofrecon.reconstruction.damage.report import LATE, SHIFTED, damage_parameters
from tofrecon.reconstruction.motion.views import View

# Two views show the same scene if at most this share of them is new, and another if at most this much is not.
_MOST_NEW = 0.25


class Grouping:
    """Follows a recording's frames. One alone may itself be late, so it takes two to overrule another."""

    def __init__(self) -> None:
        # The last frame, and the last that agreed with the one before it.
        self._last: View | None = None
        self._confirmed: View | None = None

    def checked(self, frame: Capture, view: View) -> tuple[Capture, View, Finding | None]:
        """The frame and its view in the right order, and what was wrong."""
        last, confirmed, self._last = self._last, self._confirmed, view
        if last is None or len(view.means) > 1 or last.layout != view.layout:
            return frame, view, None
        for earlier in dict.fromkeys((confirmed or last, last)):
            if (late := _lateness(view, earlier)) is None:
                continue
            if late and earlier is not confirmed:
                return frame, view, _either_way(frame, late)
            self._last = self._confirmed = _regrouped(view, late) if late else view
            if late:
                mended = replace(frame, samples=np.roll(frame.samples, late, axis=1))
                return mended, self._last, Finding(damage_parameters(LATE, slice(None), frame))
            break
        return frame, view, None


def _lateness(view: View, earlier: View) -> int | None:
    """By how many images it is late if the earlier one was not; None if they show different scenes."""
    if view.changed_cells(earlier).mean() <= _MOST_NEW or view.matched(earlier).novelty < 1 - _MOST_NEW:
        return 0
    steps = range(1, view.means.shape[1])
    return next((n for n in steps if _regrouped(view, n).matched(earlier).novelty <= _MOST_NEW), None)


def _regrouped(view: View, late: int) -> View:
    return replace(view, means=np.roll(view.means, late, axis=1))


def _either_way(frame: Capture, late: int) -> Finding:
    """With even odds, the depth is off by so many steps, or by the rest of a wrap."""
    share, wrap_m = late / len(frame.sensor.phase_steps_rad), float(frame.sensor.wrap_lengths_m[0])
    error_m = np.full(frame.shape, wrap_m * (share * (1 - share) / 2) ** 0.5, np.float32)
    return Finding(damage_parameters(SHIFTED, slice(None), frame), error_m, np.ones(frame.shape, bool))
