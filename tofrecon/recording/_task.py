"""The work on one frame, wherever it runs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tofrecon.model import Capture, Result
from tofrecon.reconstruction import reconstruct
from tofrecon.reconstruction._job import Progress

# A frame's result, or the reason why it has none.
Outcome = Result | str


def attempt(frame: Capture, settings: Mapping[str, Any], progress: Progress | None = None) -> Outcome:
    """Reconstruct a frame. A failure that its samples are not to blame for is raised, and ends the job."""
    try:
        return reconstruct(frame, progress=progress, **settings)
    except MemoryError:
        raise
    except Exception as error:
        reason = f"the reconstruction failed ({type(error).__name__}: {error})"
    # If flawless samples fail too, so would every frame: the settings or the machine are at fault.
    reconstruct(_flawless(frame), progress=progress, **settings)
    return reason


def _flawless(frame: Capture) -> Capture:
    wall = np.full(frame.shape, np.mean(frame.search_range_m))
    return replace(frame, samples=frame.sensor.response(wall), saturation_level=None)
