"""Finding and mending a frame of one frequency whose images are grouped late, as after a dropped one.

Alone it looks sound, with all its depths shifted. Only earlier frames can tell: no movement turns every phase
by a whole step and leaves the light as it is. `Grouping` keeps two views, and must see frames in order.
"""

from dataclasses import replace

import numpy as np

from tofrecon.model import Capture
from tofrecon.reconstruction._job import Finding
from tofrecon.reconstruction.damage.report import LATE, SHIFTED, damage_parameters
from tofrecon.reconstruction.motion.views import View

# Two views show the same scene if at most this share of their cells is new, and different ones if at most
# this share is not. The gap between the two keeps a fast movement from passing for either.
_MOST_NEW = 0.25


class Grouping:
    """The order of a recording's images. One frame may itself be late, so only two overrule another."""

    def __init__(self) -> None:
        # The last frame, and the last that agreed with the one before it.
        self._last: View | None = None
        self._confirmed: View | None = None

    def checked(self, frame: Capture, view: View) -> tuple[Capture, View, Finding | None]:
        """Give the next frame and its view with the images in order, and a finding if they were not."""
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
    """Give by how many images a view is late against an earlier one; None if their scenes differ."""
    if view.changed_cells(earlier).mean() <= _MOST_NEW or view.matched(earlier).new_share < 1 - _MOST_NEW:
        return 0
    steps = range(1, view.means.shape[1])
    return next((n for n in steps if _regrouped(view, n).matched(earlier).new_share <= _MOST_NEW), None)


def _regrouped(view: View, late: int) -> View:
    return replace(view, means=np.roll(view.means, late, axis=1))


def _either_way(frame: Capture, late: int) -> Finding:
    """Give the finding for a frame that is as likely to be right as to be `late` by so many steps."""
    share, wrap_m = late / len(frame.sensor.phase_steps_rad), float(frame.sensor.wrap_lengths_m[0])
    error_m = np.full(frame.shape, wrap_m * (share * (1 - share) / 2) ** 0.5, np.float32)
    return Finding(damage_parameters(SHIFTED, slice(None), frame), error_m, np.ones(frame.shape, bool))
