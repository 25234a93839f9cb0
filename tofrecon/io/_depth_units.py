"""From the numbers in a depth file to metres and holes."""

import warnings
from pathlib import Path

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.model.scene import with_holes

# A median distance outside these limits means a wrong unit far more often than such a scene.
_PLAUSIBLE_M = (0.05, 100.0)
# The largest values of 16-bit integers, of half floats, and of wider integers.
_CODES = (2**15 - 1, 2**16 - 1, 65504, 2**24 - 1, 2**31 - 1, 2**32 - 1)
# No ToF camera sees this far, and renderers put their far clipping plane here or beyond.
_OUT_OF_REACH_M = 50.0


def stored_metres(
    stored: np.ndarray, unit_m: float | None, path: Path, remedy: str | None, *, has_backdrop: bool = True
) -> np.ndarray:
    """A depth file's image in metres, with NaN for each way of saying "no surface".

    With a `remedy` for the message, values that are implausible in the default unit are refused.
    """
    if unit_m is not None and not 0 < unit_m < np.inf:
        raise InputError(f"the unit must be a positive number of metres, not {unit_m}")
    unit = unit_m or (1.0 if stored.dtype.kind == "f" else 1e-3)
    distance = with_holes(np.where(_is_code(stored), np.nan, stored.astype(float) * unit))
    distance = _without_backdrop(distance, path) if has_backdrop else distance
    if unit_m is None and remedy and np.isfinite(distance).any():
        median = np.nanmedian(distance)
        if stored.dtype.itemsize == 1 or not _PLAUSIBLE_M[0] <= median <= _PLAUSIBLE_M[1]:
            raise InputError(
                f"{path} holds {stored.dtype} values around {median / unit:g}, which are hardly "
                f"{'metres' if unit == 1 else 'millimetres'}; {remedy}"
            )
    return distance


def _is_code(stored: np.ndarray) -> np.ndarray:
    """The mask of the pixels at the largest value, if that ends a number type and so means a hole."""
    values = stored.astype(float)
    top = values[np.isfinite(values)].max(initial=0)
    return (values == top) & (top in _CODES)


def _without_backdrop(distance: np.ndarray, path: Path) -> np.ndarray:
    """The distance with holes in place of a renderer's far plane.

    Such a plane is out of reach, and either far behind all else or at one and the same value.
    """
    is_far, is_near = distance >= _OUT_OF_REACH_M, distance < _OUT_OF_REACH_M
    if not is_far.any() or not is_near.any():
        return distance
    nearest, farthest = distance[is_far].min(), distance[is_far].max()
    if nearest < 4 * distance[is_near].max():
        is_far = distance == farthest
        rest = distance[distance < farthest]
        if is_far.mean() < 0.01 or np.median(rest) > min(farthest / 10, _OUT_OF_REACH_M / 2):
            return distance
    warnings.warn(
        f"{path}: {is_far.mean():.1%} of the pixels lie at {distance[is_far].min():g} m or more, far behind "
        "the rest, and are taken to show no surface",
        DataWarning,
        stacklevel=5,
    )
    return np.where(is_far, np.nan, distance)
