"""Which pixels an export keeps."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model import Result, Status

Flags = Status | str | Iterable[Status | str]

_FLAGS = {str(flag.name).lower().replace("_", "-"): flag for flag in Status}


@dataclass(frozen=True)
class PixelFilter:
    """The choice of pixels to keep, by the options of `export` with these names."""

    min_confidence: float
    max_uncertainty_m: float | None
    dropped: Status

    def __post_init__(self) -> None:
        if not 0 <= self.min_confidence <= 1:
            raise InputError(f"the minimum confidence is {self.min_confidence:g}; give a number from 0 to 1")
        if self.max_uncertainty_m is not None and not 0 < self.max_uncertainty_m < math.inf:
            raise InputError(
                f"the maximum uncertainty is {self.max_uncertainty_m:g}; give it in metres, such as 0.02"
            )

    def check(self, frames: Iterable[Result]) -> None:
        """Refuse to filter on an uncertainty that the first frame with a depth does not have."""
        if self.max_uncertainty_m is None:
            return
        first = next((frame for frame in frames if np.isfinite(frame.depth).any()), None)
        if first is not None and np.isnan(first.uncertainty_m).all():
            raise InputError(
                "the result holds no uncertainty, which earlier releases did not compute; "
                "run `tofrecon reconstruct` again, or leave out --max-uncertainty"
            )

    def kept(self, frame: Result) -> np.ndarray:
        kept = np.isfinite(frame.depth)
        if self.min_confidence:
            kept &= frame.confidence >= np.float32(self.min_confidence)
        if self.max_uncertainty_m is not None:
            kept &= frame.uncertainty_m <= np.float32(min(self.max_uncertainty_m, 1e30))
        return kept & (frame.status & self.dropped.value == 0)

    @property
    def remedy(self) -> str:
        """Advice for an export in which no pixel is left."""
        remedies = {
            "lower the minimum confidence, ": self.min_confidence > 0,
            "raise the maximum uncertainty, ": self.max_uncertainty_m is not None,
            "drop fewer flags, ": bool(self.dropped),
        }
        advice = "".join(text for text, applies in remedies.items() if applies)
        return f"{advice}or check the result" if advice else "check the result"


def status_flags(flags: Flags) -> Status:
    """The union of flags, each a `Status` or its name in either spelling: "poor-fit" or "POOR_FIT"."""
    union = Status(0)
    for flag in flags if isinstance(flags, Iterable) and not isinstance(flags, str) else [flags]:
        found = flag if isinstance(flag, Status) else _FLAGS.get(str(flag).lower().replace("_", "-"))
        if found is None:
            raise InputError(f"there is no status flag {flag!r}; choose from {', '.join(_FLAGS)}")
        union |= found
    return union
