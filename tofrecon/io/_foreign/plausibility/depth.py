"""Checks of a depth image against its stated unit and codes."""

import numpy as np

from tofrecon.io._foreign.decoding.codes import depth_codes
from tofrecon.model import DepthImage

# A scene's median depth, for any ToF camera.
_USUAL_DEPTHS_M = (0.03, 50.0)


def depth_problem(image: DepthImage) -> str | None:
    depths = image.depth_m[np.isfinite(image.depth_m)]
    if not depths.size:
        return "the depth image has no valid pixel; check the dataset or topic, and --invalid-codes"
    if image.step_m and (codes := depth_codes(np.rint(image.depth_m / image.step_m), image.amplitude)):
        listed = " ".join(f"{code:.0f}" for code in codes)
        return (
            f"some depths are {listed} steps of {1e3 * image.step_m:g} mm, which looks like a code; if "
            "the camera marks bad pixels so, import its files again with these --invalid-codes"
        )
    least, most = _USUAL_DEPTHS_M
    if not least <= (median := np.median(depths)) <= most:
        return f"the median depth is {median:.3g} m; check --depth-unit, which is 0.001 for millimetres"
    return None
