"""Checks of the phases: against each other across the frequencies, and against brightness and range."""

from fractions import Fraction
from itertools import combinations
from math import gcd

import numpy as np

from tofrecon.io._foreign.plausibility.samples import FEWEST_PATCHES, harmonic_share
from tofrecon.model import Capture, Sensor
from tofrecon.model.sensor import fundamentals

_LARGEST_TERM = 15
_SIMPLE_RATIOS = sorted(((a, b) for a in range(1, 9) for b in range(1, 9) if gcd(a, b) == 1), key=sum)
_DOUBTFUL_SCATTER, _WRONG_SCATTER = 0.15, 0.4
# The standard deviation of the phase error over a cramped, bright room, where multipath is strongest.
_MOST_MULTIPATH_RAD = 0.3
_FARTHEST_M = 40.0
_ROOM_M = 10.0
_NEAREST_M = np.array([0.2, 0.4, 0.7, 1.1, 1.7, 2.5, 4, 7, 15, 1e3], np.float32)
# With more, the arctangent is too far from the true phase to be judged.
_MOST_HARMONICS = 0.05
# The spread of log brightness under which it tells nothing, and the correlation with distance that counts.
_EVEN_LIGHT, _BRIGHTENING = 0.1, 0.3
_MIRRORED = (
    "most of the scene lies outside the depth range, and its mirror image inside; check the range, the sign "
    "of the steps, and the sensor's phase offset, which `tofrecon calibrate` finds"
)
_NEGATE = "the phase steps seem to have the opposite sign; if so, import them with --negate-steps switched"


def phase_problem(patches: np.ndarray, frame: Capture) -> str | None:
    """Advice if the phases show a wrong frequency or sign. The patches are free of known offsets."""
    sensor = frame.sensor
    # A sweep is recorded precisely because its offsets and sign are not known yet.
    is_sweep = frame.reference_distance_m is not None or frame.wall_distance_m is not None
    if is_sweep or harmonic_share(sensor) > _MOST_HARMONICS:
        return None
    turn = np.exp(-1j * np.angle(fundamentals(sensor)))[:, None, None, None]
    phasors = sensor.phasors(patches) * turn
    # The left and the right half of a patch see the same surface through independent noise.
    halves = np.stack([phasors[:, :, :2].mean(axis=(1, 2)), phasors[:, :, 2:].mean(axis=(1, 2))], axis=1)
    halves = halves[..., (np.abs(halves) > 0).all(axis=(0, 1))]
    if halves.shape[-1] < 4 * FEWEST_PATCHES:
        return None
    amplitude = np.abs(halves).mean(axis=(0, 1))
    bright = halves[..., amplitude >= np.median(amplitude)]
    for pair in _simplest_pairs(sensor.frequencies_hz):
        if problem := _pair_problem(bright[pair], sensor.frequencies_hz[pair]):
            return problem
    # Offsets for each pixel come from a sweep, which also settles the sign.
    offsets = sensor.phase_offset_rad.reshape(len(halves), -1)
    return None if np.ptp(offsets, axis=1).any() else _sign_problem(halves, frame)


def _simplest_pairs(frequencies_hz: np.ndarray) -> list[list[int]]:
    """Each frequency with its partner of the simplest ratio, since large terms magnify phase errors."""

    def size(pair: tuple[int, int]) -> float:
        terms = _terms(frequencies_hz[list(pair)])
        return sum(terms) if terms else np.inf

    pairs = list(combinations(range(len(frequencies_hz)), 2))
    chosen = {min((pair for pair in pairs if i in pair), key=size) for i in set(sum(pairs, ()))}
    return list(map(list, sorted(chosen)))


def _terms(frequencies_hz: np.ndarray) -> tuple[int, int] | None:
    """The ratio of two frequencies as small whole numbers p and q; None if there are none."""
    ratio = Fraction(frequencies_hz[0] / frequencies_hz[1]).limit_denominator(_LARGEST_TERM)
    p, q = ratio.numerator, ratio.denominator
    return (p, q) if abs(p / q * frequencies_hz[1] / frequencies_hz[0] - 1) <= 1e-4 else None


def _pair_problem(halves: np.ndarray, frequencies_hz: np.ndarray) -> str | None:
    """Advice if the phases do not fit their two frequencies.

    For frequencies in the ratio p : q, q φ₁ − p φ₂ is the same at any distance, and 0 once calibrated.
    """
    if (terms := _terms(frequencies_hz)) is None:
        return None
    (p, q), phases = terms, np.angle(halves)
    pair = f"the phases at {frequencies_hz[0] / 1e6:g} and {frequencies_hz[1] / 1e6:g} MHz"
    offset, scatter = _disagreement(phases, p, q)
    mismatch = f"{pair} do not change as {p} to {q} across the image"
    excess = 1 - (1 - scatter) / _multipath_coherence(np.abs(halves), p, q)
    # Multipath can mimic another ratio, but neither a swap nor a reversal.
    ratios = [(q, p), (p, -q)] * (scatter > _DOUBTFUL_SCATTER) + _SIMPLE_RATIOS * (excess > _DOUBTFUL_SCATTER)
    for a, b in ratios:
        # Smaller terms also magnify every phase error less, so they must have more to explain.
        is_comparable = 2 * (a**2 + b**2) >= p**2 + q**2
        if (is_comparable or excess > _WRONG_SCATTER) and _disagreement(phases, a, b)[1] < scatter / 8:
            if b < 0:
                return f"{pair} run in opposite directions; check the order of each frequency's phase steps"
            finding = "they seem to be swapped" if (a, b) == (q, p) else f"they fit {a} to {b}"
            return f"{mismatch}: {finding}; check --frequencies and --axes"
    if excess > _WRONG_SCATTER:
        return f"{mismatch}; check --frequencies, --steps and --axes, or apply a calibration"
    if scatter < _WRONG_SCATTER / 2 and abs(offset) > np.pi / 2:
        return (
            f"{pair} disagree about the distance throughout the image, as a sensor's own phase offsets or "
            "strong multipath make them. The default method estimates both, except for a common shift in "
            "distance; `tofrecon calibrate` finds the offsets for every method"
        )
    return None


def _disagreement(phases: np.ndarray, p: int, q: int) -> tuple[float, float]:
    """The mean of q φ₁ − p φ₂, and its scatter beyond noise, from 0 to 1; NaN where noise hides it."""
    left, right = np.exp(1j * (q * phases[0] - p * phases[1]))
    mean = np.mean(left + right) / 2
    shared = np.mean(left * right.conj()).real
    shared -= 3 * (1 - shared) / np.sqrt(left.size)
    return float(np.angle(mean)), float(max(1 - abs(mean) / np.sqrt(shared), 0)) if shared > 0.36 else np.nan


def _multipath_coherence(amplitudes: np.ndarray, p: int, q: int) -> float:
    """The length to which multipath and stray light alone may shrink the mean of exp(i (q φ₁ − p φ₂)).

    Such light multiplies each phasor by a complex factor, whose log-magnitude varies about as much as its
    angle. So the ratio of the two amplitudes shows the size of the phase errors, whatever the frequencies.
    """
    variance = np.var(np.log(amplitudes[0] / amplitudes[1]))
    # An error that both phases have counts q − p times.
    return float(np.exp(-min((p**2 + q**2) * variance, ((q - p) * _MOST_MULTIPATH_RAD) ** 2) / 2))


def _sign_problem(halves: np.ndarray, frame: Capture) -> str | None:
    """Advice to negate the steps, if the scene gets brighter with distance.

    The other sign mirrors each distance within the unambiguous range, and fits the samples as well. Only the
    inverse-square law can tell. An unstated phase offset may also wrap the far part of the scene to the
    front, so the stated sign is tried with every offset.
    """
    period = frame.sensor.unambiguous_range_m
    if period > _FARTHEST_M * (1 if len(halves) > 1 else 10):
        return None
    left, right = (_distances(halves[:, side], frame.sensor) for side in (0, 1))
    sure = np.abs(left - right) < 0.02 * period
    if sure.sum() < max(4 * FEWEST_PATCHES, sure.size / 3):
        return None
    distance = (left + right)[sure] / 2
    brightness = np.log(np.abs(halves[..., sure]).mean(axis=(0, 1)))
    if frame.depth_range_m:
        near, far = frame.depth_range_m
        inside, mirrored = (np.mean((sign * distance - near) % period <= far - near) for sign in (1, -1))
        is_suspect = inside < 0.5 and mirrored > 0.95
    else:
        # Where the range is longer than a room, a scene wholly at its far end is suspect in itself.
        is_suspect = period > _ROOM_M and np.mean(distance > 0.6 * period) > 0.9
    if brightness.std() < _EVEN_LIGHT:
        return _MIRRORED if is_suspect and frame.depth_range_m and len(halves) > 1 else None
    if np.corrcoef(brightness, distance)[0, 1] > _BRIGHTENING and (
        is_suspect
        or _albedo_spread(brightness, -distance, period) < 0.8 * _least_spread(brightness, distance, period)
    ):
        return f"the scene gets brighter with distance, not darker: {_NEGATE}"
    return None


def _distances(phasors: np.ndarray, sensor: Sensor) -> np.ndarray:
    """The distance that suits each patch best, on a grid over the unambiguous range."""
    period = sensor.unambiguous_range_m
    if len(phasors) == 1:
        return np.angle(phasors[0]) % (2 * np.pi) / sensor.wavenumbers[0]
    count = int(np.clip(32 * period / sensor.wrap_lengths_m.min(), 128, 512))
    grid = (np.arange(count) + 0.5) * period / count
    expected = np.exp(1j * sensor.wavenumbers[:, None] * grid)
    seen, expected = (np.concatenate([z.real, z.imag]).astype(np.float32) for z in (phasors, expected))
    return grid[np.argmax(seen.T @ expected, axis=1)]


def _albedo_spread(log_brightness: np.ndarray, distance_m: np.ndarray, period_m: float) -> float:
    """The least variance of log(brightness × distance²), wherever the scene may start and wrap."""
    starts = period_m * np.r_[np.arange(0.01, 4, 1 / 12), 6, 1e3][:, None]
    unwrapped = starts + (distance_m - starts) % period_m
    return float(np.var(log_brightness + 2 * np.log(unwrapped), axis=1).min())


def _least_spread(log_brightness: np.ndarray, distance_m: np.ndarray, period_m: float) -> float:
    """The least variance of log(brightness × distance²), if all distances may be off by a constant."""
    order = np.sort(distance_m)
    gaps = np.diff(order, prepend=order[-1] - period_m)
    nearest = np.r_[order[np.argsort(gaps)[-4:]], order[:: len(order) // 16]]
    behind = ((distance_m - nearest[:, None]) % period_m).astype(np.float32)
    squares = 2 * np.log(behind + _NEAREST_M[:, None, None])
    return float(np.var(log_brightness.astype(np.float32) + squares, axis=-1).min())
