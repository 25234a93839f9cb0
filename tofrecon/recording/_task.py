"""Preparing and reconstructing one frame of a recording, and telling a bad frame from a bad job."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tofrecon.model import Capture, Result
from tofrecon.reconstruction import reconstruct
from tofrecon.reconstruction._job import Progress
from tofrecon.reconstruction._reconstruct import warn_if_dark
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction._video import Task, Video

# A frame's result, or the reason why it has none.
Outcome = Result | str


def checked(settings: Mapping[str, Any]) -> Settings:
    """Build the checked settings from the keyword arguments of `reconstruct`."""
    return Settings.among(settings)


def prepare(video: Video, frame: Capture, settings: Mapping[str, Any]) -> Task | str:
    """The task of the next frame, or the reason why it has none. Failures count as in `attempt`."""
    try:
        return video.task(frame)
    except MemoryError:
        raise
    except Exception as error:
        reason = _reason(error)
    Video(checked(settings)).task(ideal_wall(frame))
    return reason


def attempt(task: Task, settings: Mapping[str, Any], progress: Progress | None = None) -> Outcome:
    """Reconstruct a frame. A failure that its samples are not to blame for is raised, and ends the job."""
    try:
        result = task.result(checked(settings), settings["device"], progress)
    except MemoryError:
        raise
    except Exception as error:
        reason = _reason(error)
    else:
        warn_if_dark(result)
        return result
    # If flawless samples fail too, so would every frame: the settings or the machine are at fault.
    reconstruct(ideal_wall(task.capture), progress=progress, **settings)
    return reason


def _reason(error: Exception) -> str:
    return f"the reconstruction failed ({type(error).__name__}: {error})"


def ideal_wall(frame: Capture) -> Capture:
    """Make a frame of a wall for this frame's camera. If that fails too, no frame is to blame."""
    wall = np.full(frame.shape, np.mean(frame.search_range_m))
    if (image := frame.depth_image) is not None:
        return frame.with_depth(replace(image, depth_m=wall, amplitude=None))
    return replace(frame, samples=frame.sensor.response(wall), saturation_level=None)
