"""A depth camera's own depth, as a baseline for the methods."""

from dataclasses import replace

import numpy as np

from tofrecon.model import Capture, Downsampling, Result, Status
from tofrecon.model.capture import radial_depth

CAMERA = "camera"


def camera_depth(capture: Capture, closed_form: Result) -> Result:
    """The camera's own depth as a result without uncertainty, at the resolution of `closed_form`."""
    own, factor = radial_depth(capture), closed_form.parameters["upsample"]
    assert own is not None
    depth = Downsampling(factor).enlarge(own)
    unrated = np.full(depth.shape, np.nan)
    return replace(
        closed_form,
        depth=depth,
        confidence=unrated,
        uncertainty_m=unrated,
        uncertainty_parts=None,
        status=np.isnan(depth) * Status.MISSING.value,
        method=CAMERA,
        parameters={"upsample": factor},
    )
