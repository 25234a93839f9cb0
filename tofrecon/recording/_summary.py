"""What a run has written."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tofrecon.model import Result, Status


@dataclass(frozen=True)
class RecordingSummary:
    """A result file at a glance.

    Attributes:
        shape: of its depth, (H, W) or (T, H, W).
        valid_share: of all pixels in all frames.
        depth_range_m: the interval that was searched.
        unambiguous_range_m: the distance after which all frequencies repeat together.
        bad_frames: the input frames that were flagged or left out of their average, and why.
        resumed_frames: how many frames an earlier run had finished.
        notes: what was found in the first good frame and taken out of it, a line each.
    """

    path: Path
    shape: tuple[int, ...]
    valid_share: float
    depth_range_m: tuple[float, float]
    unambiguous_range_m: float
    bad_frames: Mapping[int, str]
    resumed_frames: int
    notes: tuple[str, ...] = ()


def summarize(
    path: Path, is_sequence: bool, unambiguous_range_m: float, frames: Iterable[Result], resumed: int
) -> RecordingSummary:
    count, valid, near, far = 0, 0.0, np.inf, 0.0
    bad_frames: dict[int, str] = {}
    notes = None
    for frame in frames:
        count, valid, shape = count + 1, valid + np.isfinite(frame.depth).mean(), frame.depth.shape
        bad_frames |= {int(index): why for index, why in frame.parameters.get("bad_frames", {}).items()}
        if searched := frame.parameters.get("depth_range_m"):
            near, far = min(near, searched[0]), max(far, searched[1])
        if notes is None and not (frame.status & Status.BAD_FRAME).any():
            notes = tuple(frame.parameters.get("notes", ()))
    shape = (count, *shape) if is_sequence else shape
    return RecordingSummary(
        path, shape, float(valid / count), (near, far), unambiguous_range_m, bad_frames, resumed, notes or ()
    )
