"""Which frames serve as views, and why the others do not."""

from collections.abc import Callable
from dataclasses import dataclass, field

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
_NOT_FOUND, _SATURATED = "no whole board was found", "too many pixels are saturated"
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
            count = len(self.frames) + len(self.dropped)
            raise InputError(
                f"the board is usable in {len(self.frames)} of {count} frames, "
                f"and at least {_FEWEST_VIEWS} are needed; {remedy}.{reasons}"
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
    selection, found, reasons = Selection(np.arange(capture.frame_count)), {}, []
    for frame in range(capture.frame_count):
        image = picture(capture, frame, dead)
        found[frame] = find_corners(image, board.columns, board.rows)
        reasons.append(_flaw(image, _saturated(capture.frame(frame)), found[frame]))
        advance(frame + 1)
    for reason in filter(None, dict.fromkeys(reasons)):
        selection.drop(np.array(reasons)[selection.frames] == reason, reason)
    if len(selection.frames) < _FEWEST_VIEWS and selection.dropped:
        overexposed = reasons.count(_SATURATED) > reasons.count(_NOT_FOUND)
        selection.require_enough("shorten the exposure" if overexposed else _remedy(capture, board, dead))
    selection.require_enough()
    corners = np.array([found[frame] for frame in selection.frames])
    return selection, corners[selection.drop(_redundant(corners), f"{_MOST_VIEWS} more varied views suffice")]


def _flaw(image: np.ndarray, saturated: np.ndarray, corners: np.ndarray | None) -> str:
    """Why a frame is of no use; empty if it is."""
    looked_at = np.full(image.shape, corners is None, np.uint8)
    if corners is not None:
        cv2.fillConvexPoly(looked_at, cv2.convexHull(np.rint(corners).astype(np.int32)), 1)
    if saturated[looked_at > 0].mean() > _MOST_SATURATED:
        return _SATURATED
    if corners is None:
        return _NOT_FOUND if image.any() else "the samples are constant or missing"
    return ""


def _remedy(capture: Capture, board: Checkerboard, dead: np.ndarray) -> str:
    """A count that is off by one is the usual slip."""
    images = [
        picture(capture, f, dead) for f in np.linspace(0, capture.frame_count - 1, _FRAMES_TRIED, dtype=int)
    ]
    for change in (1, -1) if min(board.columns, board.rows) > 3 else (1,):
        columns, rows = board.columns + change, board.rows + change
        if sum(find_corners(image, columns, rows) is not None for image in images) > _FRAMES_TRIED / 2:
            return f"it seems to be {columns}x{rows}: count the inner corners, where four squares meet"
    return (
        f"check that it has {board.columns}x{board.rows} inner corners, lies wholly in view with squares of "
        "5 pixels or more, and shows in the amplitude: toner is black in the infrared, but some inks are not"
    )


def _saturated(view: Capture) -> np.ndarray:
    return np.asarray(view.saturated().any(axis=(0, 1)))


def _redundant(corners: np.ndarray) -> np.ndarray:
    """All but the views that differ most, as in a long video."""
    left, room = np.ones(len(corners), bool), np.full(len(corners), np.inf)
    for _ in range(min(len(corners), _MOST_VIEWS)):
        left[chosen := np.argmax(np.where(left, room, -1))] = False
        room = np.minimum(room, np.linalg.norm(corners - corners[chosen], axis=(1, 2)))
    return left
