"""What a frame's uncertainty is made of. This runs only if a result's `uncertainty_parts` is called."""

from collections.abc import Callable, Sequence

import numpy as np

from tofrecon._compute import on_host
from tofrecon.model.distance_error import DistanceError
from tofrecon.model.imaging import Downsampling
from tofrecon.model.result import UNCERTAINTY_PARTS
from tofrecon.reconstruction._job import Finding, sum_of_squares

# Gives variances (H, W) of the sensor, by the name of their part.
Variances = Callable[[], dict[str, np.ndarray]]


def uncertainty_parts(
    depth: np.ndarray,
    total_m: np.ndarray,
    own: Variances,
    findings: Sequence[Finding],
    most_m: float,
    calibration: DistanceError | None,
) -> dict[str, np.ndarray]:
    """Those of `total_m`. What no other part holds comes from edges and wraps."""
    variances = {name: on_host(variance) for name, variance in own().items()}
    like = variances["noise"]
    for cause in {finding.cause for finding in findings}:
        errors = [each.error_m for each in findings if each.cause == cause and each.error_m is not None]
        variances[cause] = on_host(sum_of_squares(like, most_m, *errors))
    enlarge = Downsampling(len(depth) // len(like)).enlarge
    variances = {name: enlarge(variance) for name, variance in variances.items()}
    variances["calibration"] = calibration(depth) ** 2 if calibration else np.zeros_like(depth)
    variances["edges"] = np.maximum(total_m**2 - sum(variances.values()), 0)
    return {
        name: np.where(np.isnan(total_m), np.nan, np.sqrt(variances.get(name, 0))).astype(np.float32)
        for name in UNCERTAINTY_PARTS
    }
