"""Which frames serve as views, and why the others do not."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from tofrecon.calibration._board.corners import find_corners
from tofrecon.calibration._board.views import picture_of
from tofrecon.calibration._report import by_reason, frames_text
from tofrecon.errors import InputError
from tofrecon.model import Capture
from tofrecon.model.checkerboard import Checkerboard

# Three planes determine a lens, and a fourth checks them. More than 60 views cost time and add little.
_FEWEST_VIEWS, _MOST_VIEWS = 4, 60
# If no board is found and a larger share of the pixels is saturated, the exposure gets the blame.
_MOST_SATURATED = 0.1
_NOT_FOUND, _SATURATED = "no whole board was found", "too many pixels are saturated"
# The frames in which a board of another size is sought, to explain a failure.
_FRAMES_TRIED = 3


@dataclass
class Selection:
    """The numbers of the frames in use, and the reason for each other one."""

    frames: np.ndarray
    dropped: dict[int, str] = field(default_factory=dict)

    def drop(self, unwanted: np.ndarray, reason: str) -> np.ndarray:
        """Drop these frames for this reason, and give the mask of those that are kept."""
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


def find_views(
    capture: Capture, board: Checkerboard, dead: np.ndarray, advance: Callable[[], None]
) -> tuple[Selection, list[np.ndarray], np.ndarray]:
    """The frames that show the board, their pictures, and its corners in them."""
    selection, found, reasons = Selection(np.arange(capture.frame_count)), {}, []
    for frame in range(capture.frame_count):
        image, saturated = picture_of(capture.frame(frame), dead)
        if (corners := find_corners(image, board.columns, board.rows)) is not None:
            found[frame] = image, corners
        reasons.append("" if frame in found else _flaw(image, saturated))
        advance()
    for reason in filter(None, dict.fromkeys(reasons)):
        selection.drop(np.array(reasons)[selection.frames] == reason, reason)
    if len(selection.frames) < _FEWEST_VIEWS and selection.dropped:
        overexposed = reasons.count(_SATURATED) > reasons.count(_NOT_FOUND)
        selection.require_enough("shorten the exposure" if overexposed else _remedy(capture, board, dead))
    selection.require_enough()
    grids = np.array([corners for _, corners in found.values()])
    kept = selection.drop(_redundant(grids), f"{_MOST_VIEWS} more varied views suffice")
    return selection, [found[frame][0] for frame in selection.frames], grids[kept]


def _flaw(image: np.ndarray, saturated: np.ndarray) -> str:
    """Why a frame shows no board. Saturated white squares alone do not hide it."""
    if saturated.mean() > _MOST_SATURATED:
        return _SATURATED
    return _NOT_FOUND if image.any() else "the samples are constant or missing"


def _remedy(capture: Capture, board: Checkerboard, dead: np.ndarray) -> str:
    """Advise on a board that is not found. A count of corners that is off by one is the usual slip."""
    tried = np.linspace(0, capture.frame_count - 1, _FRAMES_TRIED, dtype=int)
    images = [picture_of(capture.frame(frame), dead)[0] for frame in tried]
    for change in (1, -1) if min(board.columns, board.rows) > 3 else (1,):
        columns, rows = board.columns + change, board.rows + change
        if sum(find_corners(image, columns, rows) is not None for image in images) > _FRAMES_TRIED / 2:
            return f"it seems to be {columns}x{rows}: count the inner corners, where four squares meet"
    return (
        f"check that it has {board.columns}x{board.rows} inner corners, lies wholly in view with squares of "
        "5 pixels or more, and shows in the amplitude: toner is black in the infrared, but some inks are not"
    )


def _redundant(corners: np.ndarray) -> np.ndarray:
    """Mark the views beyond the most varied ones, which farthest-point sampling of the corners picks."""
    left, room = np.ones(len(corners), bool), np.full(len(corners), np.inf)
    for _ in range(min(len(corners), _MOST_VIEWS)):
        left[chosen := np.argmax(np.where(left, room, -1))] = False
        room = np.minimum(room, np.linalg.norm(corners - corners[chosen], axis=(1, 2)))
    return left
