"""The causes of damage, as a result's parameters name them, and the one warning that tells of them."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tofrecon.errors import DataWarning
from tofrecon.model import Capture

LOST, LATE, DISTURBED, UNEXPLAINED = "lost rows", "grouped late", "disturbed exposure", "exposures disagree"
SHIFTED, INTERFERED = "grouping changed", "disturbed frame"
_CAUSES = {
    LOST: "rows of an image are constant, as after lost packets, and were left out",
    LATE: "the images are grouped late, as after a dropped one, and were put back in order",
    SHIFTED: (
        "all phases have turned by a whole step, as after a dropped image; that counts in the uncertainty, "
        "but the frame before or those after may be the wrong ones"
    ),
    DISTURBED: "one exposure is disturbed, as by a strobe or a second camera, and was left out",
    INTERFERED: "the depth departs from the frame before, as under a second camera, and is less certain",
    UNEXPLAINED: (
        "the exposures contradict each other, as under a flickering lamp or a second camera, with fast "
        "motion, or in the wrong order; that counts in the uncertainty"
    ),
}
# So many runs of frames still fit on a line.
_LISTED_RUNS = 8


def damage_parameters(
    cause: str, rows: slice, frame: Capture, lost: np.ndarray | None = None
) -> dict[str, Any]:
    """Give a result's entry on its damage. `lost`, (F, N, H), marks the rows that were left out."""
    first, stop, _ = rows.indices(frame.shape[0])
    known = {} if lost is None else {"images": np.flatnonzero(lost.any(axis=2)).tolist()}
    return {"damage": {"cause": cause, "rows": [first, stop - 1], **known}}


class DamageReport:
    """The runs of frames with each cause of damage."""

    def __init__(self) -> None:
        self._runs: dict[str, list[list[int]]] = {}

    def add(self, frames: Iterable[int], parameters: Mapping[str, Any]) -> bool:
        """Note a result of these input frames. Returns whether it is the first with its cause."""
        if not (damage := parameters.get("damage")):
            return False
        is_first, runs = damage["cause"] not in self._runs, self._runs.setdefault(damage["cause"], [])
        for frame in frames:
            if runs and runs[-1][1] == frame - 1:
                runs[-1][1] = frame
            elif len(runs) <= _LISTED_RUNS:
                runs.append([frame, frame])
        return is_first

    def warn(self) -> None:
        if lines := [f"{_named(runs)}{_CAUSES[cause]}" for cause, runs in self._runs.items()]:
            warnings.warn("\n  ".join(lines), DataWarning, stacklevel=3)


def warn_if_damaged(parameters: Mapping[str, Any], frames: Iterable[int] = ()) -> None:
    """Warn of the damage that one result's parameters name, if any."""
    report = DamageReport()
    report.add(frames, parameters)
    report.warn()


def _named(runs: list[list[int]]) -> str:
    if not runs:
        return ""
    listed = ", ".join(
        str(first) if first == last else f"{first}–{last}" for first, last in runs[:_LISTED_RUNS]
    )
    plural, more = len(runs) > 1 or runs[0][0] < runs[0][1], len(runs) > _LISTED_RUNS
    return f"frame{'s' * plural} {listed}{' and more' * more}: "
