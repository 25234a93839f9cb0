"""Splitting a frame's uncertainty by its causes, such as noise, multipath and motion.

This runs only when a result's `uncertainty_parts` is called, and changes nothing in the result.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tofrecon._compute import on_host
from tofrecon.model.distance_error import DistanceError
from tofrecon.model.imaging import Downsampling
from tofrecon.model.result import UNCERTAINTY_PARTS
from tofrecon.reconstruction._job import Finding, sum_of_squares

# Computes variances in m² at the sensor's pixels, by the name of their part.
Variances = Callable[[], dict[str, np.ndarray]]


def uncertainty_parts(
    depth: np.ndarray,
    total_m: np.ndarray,
    own: Variances,
    findings: Sequence[Finding],
    most_m: float,
    calibration: DistanceError | None,
) -> dict[str, np.ndarray]:
    """Split the standard error `total_m` into parts whose squares add up to its square.

    "edges" takes the rest, which comes from depth edges and wraps. No finding's error exceeds `most_m`.
    """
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
