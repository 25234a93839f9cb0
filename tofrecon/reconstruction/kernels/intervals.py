"""Splitting a depth range into the intervals of a lifting or a grid search."""

import math

import numpy as np

from tofrecon.model import Sensor


def intervals_for(sensor: Sensor, bounds: tuple[float, float], per_wrap: float) -> int:
    """How many intervals split the range so that the shortest wrap gets `per_wrap` of them."""
    return max(2, math.ceil(per_wrap * (bounds[1] - bounds[0]) / sensor.wrap_lengths_m.min()))


def label_grid(
    sensor: Sensor, bounds: tuple[float, float], per_wrap: float
) -> tuple[tuple[float, float], int]:
    """The range and the number of intervals to lift over.

    Where the range holds exact aliases, a whole number of intervals spans their period. Otherwise the
    parabolas' error would differ between aliases, and outvote the regularizer. The far end moves a little.
    """
    (near, far), period = bounds, sensor.unambiguous_range_m
    if far - near <= period:
        return bounds, intervals_for(sensor, bounds, per_wrap)
    fewest = intervals_for(sensor, (0, period - 1e-9), per_wrap)
    spacings = period / np.arange(fewest, fewest + max(2, fewest // 4))
    counts = np.rint((far - near) / spacings)
    best = np.abs(counts * spacings - (far - near)).argmin()
    return (near, near + float(counts[best] * spacings[best])), int(counts[best])
