"""What speaks against the stated unit and codes of a depth image."""

import numpy as np

from tofrecon.model import DepthImage

# A scene's median depth, for any ToF camera.
_USUAL_DEPTHS_M = (0.03, 50.0)
# Counts from which codes begin: the largest int16, and Espros's status codes.
_LARGEST_INT16, _FIRST_STATUS_CODE = 32767, 64000
_MOST_CODES = 8


def depth_problem(image: DepthImage) -> str | None:
    depths = image.depth_m[np.isfinite(image.depth_m)]
    if not depths.size:
        return "the depth image has no valid pixel; check the dataset or topic, and --invalid-codes"
    if image.step_m:
        counts = np.unique(np.rint(depths.astype(float) / image.step_m)).astype(np.int64)
        is_code = (counts == _LARGEST_INT16) | (counts >= _FIRST_STATUS_CODE)
        codes, others = counts[is_code], counts[~is_code]
        if 0 < len(codes) <= _MOST_CODES and others.size and others.max() < 0.75 * codes.min():
            listed = " ".join(map(str, codes))
            return (
                f"some depths are stored as {listed}, far beyond all others; if the camera marks bad pixels "
                f"so, import them with --invalid-codes {listed}"
            )
    least, most = _USUAL_DEPTHS_M
    if not least <= (median := np.median(depths)) <= most:
        return f"the median depth is {median:.3g} m; check --depth-unit, which is 0.001 for millimetres"
    return None
