"""Which sets of frequencies would serve a sensor best."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.model import Calibration, Sensor
from tofrecon.model._checks import depth_interval
from tofrecon.simulation._exposure import Exposure
from tofrecon.simulation._prediction import MOST_WRAPS, REFLECTANCES, Prediction, predict

CANDIDATES_HZ = tuple(1e6 * megahertz for megahertz in (10, 15, 20, 30, 40, 50, 60, 70, 80, 100, 120, 150))

_MOST_SETS = 2000
_LARGEST_DEFAULT_SET = 3
# A rough pass over all sets finds those that deserve the full prediction.
_ROUGH, _FINE = {"distances_m": 12, "draws": 128}, {"draws": 512}
_FINALISTS, _SHOWN = 15, 10


def rank_frequencies(
    sensor: Sensor | Calibration,
    exposure: Exposure,
    depth_range_m: tuple[float, float],
    *,
    candidates_hz: ArrayLike | None = None,
    counts: Sequence[int] | None = None,
    reflectances: ArrayLike = REFLECTANCES,
    progress: Callable[[int, int], None] | None = None,
) -> list[Prediction]:
    """The predictions for the sensor's own frequencies and the ten best other sets, best first.

    They are ranked by their mean error over the range and the reflectances, wrong wraps included. Every set
    shares out the sensor's own total exposure, so with more frequencies each gets less light. It has the
    sensor's steps, and the waveform of the sensor's nearest frequency.

    Args:
        candidates_hz: the frequencies to choose from; by default the sensor's, and twelve from 10 to 150 MHz.
        counts: how many frequencies a set may have; by default 1, 2, and 3 if the sensor has as many.
    """
    given = sensor.sensor if isinstance(sensor, Calibration) else sensor
    known, size = given.frequencies_hz, len(given.frequencies_hz)
    if candidates_hz is None:
        usable = MOST_WRAPS * Sensor(CANDIDATES_HZ).wrap_lengths_m >= np.ptp(depth_interval(depth_range_m))
        candidates_hz = [*np.compress(usable, CANDIDATES_HZ), *known]
    pool = np.unique(Sensor(candidates_hz).frequencies_hz)
    if counts is None:
        counts = range(1, min(max(size, 2), _LARGEST_DEFAULT_SET, len(pool)) + 1)
    if not counts or not 1 <= min(counts) <= max(counts) <= len(pool):
        raise InputError(f"a set can have from 1 to {len(pool)} of these frequencies; change the count")
    if (total := sum(math.comb(len(pool), count) for count in set(counts))) > _MOST_SETS:
        raise InputError(
            f"that makes {total:,} sets, over the limit of {_MOST_SETS:,}; give fewer candidates"
        )

    own = predict(sensor, exposure, depth_range_m, reflectances=reflectances)

    def predicted(frequencies: tuple[float, ...], **effort: int) -> Prediction:
        assert exposure.white_e is not None
        waveforms = [given.waveforms[np.abs(known - each).argmin()] for each in frequencies]
        share = size / len(frequencies)
        shared = replace(exposure, white_e=share * exposure.white_e, ambient_e=share * exposure.ambient_e)
        other = Sensor(frequencies, given.phase_steps_rad, waveforms)
        return predict(other, shared, depth_range_m, reflectances=reflectances, **effort)

    sets = [each for count in sorted(set(counts)) for each in combinations(pool.tolist(), count)]
    sets = [each for each in sets if list(each) != sorted(known)]
    errors = []
    for done, frequencies in enumerate(sets, 1):
        errors.append(_mean_error(predicted(frequencies, **_ROUGH)))
        if progress:
            progress(done, len(sets) + _FINALISTS)
    finalists = []
    for done, index in enumerate(np.argsort(errors)[:_FINALISTS], 1):
        finalists.append(predicted(sets[index], **_FINE))
        if progress:
            progress(len(sets) + done, len(sets) + _FINALISTS)
    best = sorted(finalists, key=_mean_error)[:_SHOWN]
    return sorted([own, *best], key=_mean_error)


def _mean_error(prediction: Prediction) -> float:
    return float(prediction.mean_error_m.mean())
