"""Whether a sweep's distances show all of the waveform, and which to add if not."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import DataWarning, InputError
from tofrecon.model import Sensor
from tofrecon.model._checks import finite_array

# With N steps, the wiggling error repeats N times a period. These are the widest gaps between distances, as
# shares of that repeat, that allow a fit of the error's first two harmonics, and of its first alone.
_GOOD_GAP, _WIDEST_GAP = 0.21, 0.3
# The share of a period that a sweep may leave out. Beyond it, the fit relies on exact phase steps.
_WIDEST_UNVISITED = 0.3
# The distances from which additions are chosen. They are 4 mm apart at 100 MHz.
_CANDIDATES = 400
# Phases count as the same point of the waveform within a quarter of a degree.
_BINS = 1440


def distances_to_add(sensor: Sensor, distances_m: ArrayLike) -> np.ndarray:
    """The radial distances, in order, that would complete a sweep; none if it is complete.

    Given a single distance, the nearest that can be set up, it plans the smallest sweep.
    """
    known = finite_array("distances_m", distances_m).ravel()
    if not known.size:
        raise InputError("give at least one distance, the nearest that can be set up")
    span = max(np.ptp(known), sensor.wrap_lengths_m.max())
    candidates = np.round(known.min() + span * np.linspace(0, 1, _CANDIDATES), 3)
    added: list[float] = []
    # Each round adds the candidate that lies farthest inside the gaps that are still too wide.
    while len(added) < _CANDIDATES:
        depth_in_gaps = np.zeros(_CANDIDATES)
        for wavenumber in sensor.wavenumbers:
            for steps, limit in _criteria(sensor):
                seen = _seen(wavenumber * np.append(known, added), steps)
                if _widest_gap(seen) > limit:
                    room = np.abs(_wrapped(wavenumber * candidates[:, None] + steps[0] - seen)).min(axis=1)
                    depth_in_gaps += (room / limit) ** 2
        if not depth_in_gaps.any():
            break
        added.append(candidates[np.argmax(np.round(depth_in_gaps, 2))])
    return np.sort(added)


def check_coverage(sensor: Sensor, distances_m: np.ndarray) -> None:
    """Refuse a sweep that cannot determine the waveform, and warn of one that barely can."""
    own_phase, unvisited = _criteria(sensor)[1]
    phases = sensor.wavenumbers[:, None] * distances_m.ravel()
    gaps = relative_gaps(sensor, distances_m)
    arcs = np.array([_widest_gap(_seen(phase, own_phase)) / unvisited for phase in phases])
    worst = int(np.argmax(gaps if gaps.max() > 1 else arcs))
    if max(gaps[worst], arcs[worst]) <= 1:
        return
    additions = ", ".join(f"{distance:.3f}" for distance in distances_to_add(sensor, distances_m))
    period = f"the {sensor.wrap_lengths_m[worst]:.2f} m period of {sensor.frequencies_hz[worst] / 1e6:g} MHz"
    if arcs[worst] > 1:
        cause = f"the sweep covers only {1 - arcs[worst] * _WIDEST_UNVISITED:.0%} of {period}"
    else:
        cause = f"the sweep's distances fall on too few different points of {period}"
    if gaps[worst] * _GOOD_GAP > _WIDEST_GAP:
        raise InputError(f"{cause}, too little to fit the waveform; add frames at {additions} m")
    warnings.warn(f"{cause}; for a safer fit add frames at {additions} m", DataWarning, stacklevel=3)


def relative_gaps(sensor: Sensor, distances_m: np.ndarray) -> np.ndarray:
    """(F,): the widest gap that the distances leave in each waveform, over the widest that is good."""
    steps, good = _criteria(sensor)[0]
    return np.array([_widest_gap(_seen(k * distances_m.ravel(), steps)) / good for k in sensor.wavenumbers])


def _criteria(sensor: Sensor) -> list[tuple[np.ndarray, float]]:
    """The two tests of coverage, with all steps and with one: the steps, and the widest gap in radians."""
    steps = sensor.phase_steps_rad
    return [(steps, 2 * np.pi * _GOOD_GAP / len(steps)), (np.zeros(1), 2 * np.pi * _WIDEST_UNVISITED)]


def _seen(phases: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The distinct points at which these phases and steps sample the waveform, in order."""
    return np.unique(np.rint((phases[:, None] + steps) * _BINS / (2 * np.pi)) % _BINS) * 2 * np.pi / _BINS


def _widest_gap(seen: np.ndarray) -> float:
    return float(np.diff(seen, append=seen[0] + 2 * np.pi).max())


def _wrapped(angle: np.ndarray) -> np.ndarray:
    return (angle + np.pi) % (2 * np.pi) - np.pi
