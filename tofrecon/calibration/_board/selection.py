"""Which frames serve as views, and why the others do not."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from tofrecon.calibration._board.corners import find_corners
from tofrecon.calibration._board.views import amplitude_image, phasors_of
from tofrecon.calibration._report import by_reason, frames_text
from tofrecon.errors import InputError
from tofrecon.model import Capture
from tofrecon.model.checkerboard import Checkerboard

_FEWEST_VIEWS, _MOST_VIEWS = 4, 60
_MOST_SATURATED = 0.1
_NOT_FOUND = "no whole board was found"
_FRAMES_TRIED = 3


@dataclass
class Selection:
    """The numbers of the frames in use, and the reason for each other one."""

    frames: np.ndarray
    dropped: dict[int, str] = field(default_factory=dict)

    def drop(self, unwanted: np.ndarray, reason: str) -> np.ndarray:
        """Returns which of the frames so far are kept."""
        self.dropped |= dict.fromkeys(map(int, self.frames[unwanted]), reason)
        self.frames = self.frames[~unwanted]
        return ~unwanted

    def require_enough(self, remedy: str = "record about 24, holding still for each") -> None:
        if len(self.frames) < _FEWEST_VIEWS:
            reasons = "".join(f" In {frames_text(f)}, {why}." for why, f in by_reason(self.dropped).items())
            raise InputError(
                f"{len(self.frames)} views of the board are usable, and at least {_FEWEST_VIEWS} are needed; "
                f"{remedy}.{reasons}"
            )

    def of(self, capture: Capture) -> Capture:
        return some_frames(capture, self.frames)


def some_frames(capture: Capture, frames: np.ndarray) -> Capture:
    """With only what a calibration may rely on."""
    samples = capture.samples if capture.is_sequence else capture.samples[None]
    temperatures = None if capture.temperature_c is None else np.ravel(capture.temperature_c)[frames]
    return Capture(
        samples[frames], capture.sensor, saturation_level=capture.saturation_level, temperature_c=temperatures
    )


def picture(capture: Capture, frame: int, dead: np.ndarray) -> np.ndarray:
    view = capture.frame(frame)
    return amplitude_image(phasors_of(view)[0], _saturated(view), dead)


def find_views(
    capture: Capture, board: Checkerboard, dead: np.ndarray, advance: Callable[[int], None]
) -> tuple[Selection, np.ndarray]:
    """The frames that show the board, and its corners in them."""
    selection, found = Selection(np.arange(capture.frame_count)), []
    for frame in range(capture.frame_count):
        found.append(find_corners(picture(capture, frame, dead), board.columns, board.rows))
        advance(frame + 1)
    selection.drop(np.array([corners is None for corners in found]), _NOT_FOUND)
    if len(selection.frames) < min(_FEWEST_VIEWS, capture.frame_count):
        selection.require_enough(_remedy(capture, board, dead))
    selection.require_enough()
    corners = np.array([found[frame] for frame in selection.frames])
    saturated = [
        _saturated_share(capture.frame(f), c) for f, c in zip(selection.frames, corners, strict=True)
    ]
    corners = corners[selection.drop(np.greater(saturated, _MOST_SATURATED), "the board is saturated")]
    selection.require_enough("shorten the exposure, or keep the board farther away")
    return selection, corners[selection.drop(_redundant(corners), f"{_MOST_VIEWS} more varied views suffice")]


def _remedy(capture: Capture, board: Checkerboard, dead: np.ndarray) -> str:
    """Counting squares for corners is the usual slip."""
    if min(board.columns, board.rows) > 3:
        smaller = replace(board, columns=board.columns - 1, rows=board.rows - 1)
        for frame in np.unique(np.linspace(0, capture.frame_count - 1, _FRAMES_TRIED).astype(int)):
            if find_corners(picture(capture, frame, dead), smaller.columns, smaller.rows) is not None:
                return f"it seems to be {smaller.columns}x{smaller.rows}: count inner corners, not squares"
    return (
        f"check that it has {board.columns}x{board.rows} inner corners, lies wholly in view with squares of "
        "5 pixels or more, and shows in the amplitude: toner is black in the infrared, but some inks are not"
    )


def _saturated(view: Capture) -> np.ndarray:
    return np.asarray(view.saturated().any(axis=(0, 1)))


def _saturated_share(view: Capture, corners: np.ndarray) -> float:
    """Of the pixels inside the corners' outline."""
    inside = np.zeros(view.shape, np.uint8)
    cv2.fillConvexPoly(inside, cv2.convexHull(np.rint(corners).astype(np.int32)), 1)
    return float(_saturated(view)[inside > 0].mean())


def _redundant(corners: np.ndarray) -> np.ndarray:
    """All but the views that differ most, as in a long video."""
    left, room = np.ones(len(corners), bool), np.full(len(corners), np.inf)
    for _ in range(min(len(corners), _MOST_VIEWS)):
        left[chosen := np.argmax(np.where(left, room, -1))] = False
        room = np.minimum(room, np.linalg.norm(corners - corners[chosen], axis=(1, 2)))
    return left
