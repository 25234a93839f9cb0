"""Another program's depth, to be scored beside the methods."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.model import Capture, Result, Status
from tofrecon.model._checks import real_array

EXTERNAL = "external"


def external_result(name: str, given: ArrayLike | Result, capture: Capture) -> Result:
    """Another program's depth as a `Result`.

    A result keeps its uncertainty and status. In a bare image, all but positive distances are invalid.
    """
    depth = given.depth if isinstance(given, Result) else real_array(f"the depth of {name}", given)
    height, width = capture.shape
    if depth.ndim != 2 or not depth.size or depth.shape[0] * width != depth.shape[1] * height:
        raise InputError(
            f"the depth of {name} has shape {depth.shape}, but the capture has {capture.shape}; "
            "give one image of the same view, at any resolution"
        )
    camera = capture.camera and capture.camera.scaled(depth.shape[1] / width)
    if isinstance(given, Result):
        return replace(given, method=EXTERNAL, energy=None, camera=given.camera or camera)
    valid, unrated = np.isfinite(depth) & (depth > 0), np.full(depth.shape, np.nan)
    return Result(
        np.where(valid, depth, np.nan),
        unrated,
        unrated,
        ~valid * Status.MISSING.value,
        EXTERNAL,
        camera=camera,
        depth_is_z=capture.depth_is_z,
    )
