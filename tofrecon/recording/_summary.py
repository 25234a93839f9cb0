"""Summarizing the result file that a run has written."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tofrecon.model import Result, Status
from tofrecon.reconstruction.damage.report import DamageReport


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


class Tally:
    """What a summary needs of a result's frames, gathered as they pass."""

    def __init__(self, frames: Iterable[Result] = ()) -> None:
        self._count, self._valid, self._near, self._far = 0, 0.0, np.inf, 0.0
        self._shape: tuple[int, ...] = ()
        self._bad_frames: dict[int, str] = {}
        self._notes: tuple[str, ...] | None = None
        self.damage = DamageReport()
        for frame in frames:
            self.counted(frame)

    def counted(self, frame: Result) -> Result:
        self._count, self._shape, parameters = self._count + 1, frame.depth.shape, frame.parameters
        self._valid += np.count_nonzero(np.isfinite(frame.depth)) / frame.depth.size
        self._bad_frames |= {int(index): why for index, why in parameters.get("bad_frames", {}).items()}
        self.damage.add(parameters.get("source_frames", ()), parameters)
        if searched := parameters.get("depth_range_m"):
            self._near, self._far = min(self._near, searched[0]), max(self._far, searched[1])
        if self._notes is None and not (frame.status & Status.BAD_FRAME).any():
            self._notes = tuple(parameters.get("notes", ()))
        return frame

    def summary(
        self, path: Path, is_sequence: bool, unambiguous_range_m: float, resumed: int
    ) -> RecordingSummary:
        shape = (self._count, *self._shape) if is_sequence else self._shape
        valid, searched, notes = float(self._valid / self._count), (self._near, self._far), self._notes or ()
        return RecordingSummary(
            path, shape, valid, searched, unambiguous_range_m, self._bad_frames, resumed, notes
        )
