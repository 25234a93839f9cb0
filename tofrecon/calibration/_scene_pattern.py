"""Fixed-pattern phase noise from ordinary views: how each pixel's frequencies disagree in all of them.

Multipath and the wiggling error also make the frequencies disagree, but they change with the view. The part
of a pattern that moves all of a pixel's frequencies by the same distance cannot be seen so, and stays.
"""

import numpy as np

from tofrecon.calibration._shrinkage import shrink_offsets
from tofrecon.calibration._weights import directions, ratio
from tofrecon.model import Sensor
from tofrecon.model._filters import box_mean
from tofrecon.model._phasors import unit_phasor
from tofrecon.model.effects._offsets import SMALL_RAD
from tofrecon.reconstruction.effects.first_offsets import first_offsets
from tofrecon.reconstruction.signal.frequencies import best_depth

# With fewer views, their scatter says too little about what belongs to the scenes.
FEWEST_VIEWS = 3
# The first round finds the offsets that all pixels share, and the second each pixel's own.
_ROUNDS = 2


def fixed_pattern(
    phasors: np.ndarray, sensor: Sensor, bounds_m: tuple[float, float]
) -> tuple[np.ndarray, float] | None:
    """Estimate the (F, H, W) offsets about their mean, and the size in metres of their unseen part.

    None if there are too few views, or if the pattern is no larger than what a calibration leaves anyway.

    Args:
        phasors: (V, F, H, W) of different views, and 0 where a sample is unusable.
    """
    count, k = phasors.shape[1], sensor.wavenumbers[:, None]
    images = phasors.reshape(len(phasors), count, -1)
    usable = np.asarray(images.all(axis=1))
    if not (known := usable.sum(axis=0) >= FEWEST_VIEWS).any():
        return None
    units = directions(images) * usable[:, None]
    some, period = units.swapaxes(0, 1)[:, usable], sensor.unambiguous_range_m
    common = first_offsets(some, k, bounds_m, period)[:, None]
    for _ in range(_ROUNDS):
        turned = units * unit_phasor(-common)
        residuals = np.angle([z * unit_phasor(-k * best_depth(k[:, 0], z, bounds_m)) for z in turned])
        residuals *= usable[:, None]
        means = ratio(residuals.sum(axis=0), usable.sum(axis=0))
        common = common + np.median(means[:, known], axis=1, keepdims=True)

    # A few views give a pixel's variance only roughly, so it is pooled over the neighbours.
    scatter = (usable[:, None] * (residuals - means) ** 2).sum(axis=0).mean(axis=0)
    variances = ratio(scatter, usable.sum(axis=0) * (usable.sum(axis=0) - 1)).reshape(phasors.shape[2:])
    variances = np.where(
        known.reshape(variances.shape), np.maximum(variances, box_mean(variances, 2)), np.inf
    )
    means = means.reshape(phasors.shape[1:])
    pattern = shrink_offsets(means, np.broadcast_to(variances, means.shape), has_surface=False)[0]
    pattern -= pattern.mean(axis=(1, 2), keepdims=True)
    if pattern.std() < SMALL_RAD:
        return None
    # The part that stays is taken to be as large as each of the F − 1 parts that show.
    return pattern, float(pattern.std() * np.sqrt(count / (count - 1)) / np.linalg.norm(k))
