"""Checks that the data types share."""

from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from tofrecon._compute import Resident
from tofrecon.errors import InputError


def gpu_of(values: Any) -> int | None:
    """The number of the GPU that holds a CuPy array; None for anything else."""
    on_gpu = hasattr(values, "__cuda_array_interface__") and hasattr(values, "get")
    return values.device.id if on_gpu else None


def real_array(name: str, values: ArrayLike) -> np.ndarray:
    """`values` as a NumPy array of integers or floats, in its own type. CuPy arrays come to the host.

    Masked values become NaN.
    """
    if type(values) is Resident:
        return cast(np.ndarray, values)
    array = np.asarray(values) if gpu_of(values) is None else cast(Any, values).get()
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold real numbers, not values of type {array.dtype}")
    if isinstance(values, np.ndarray) and np.any(mask := getattr(values, "mask", False)):
        return np.where(mask, np.float32("nan"), array)
    return array


def finite_array(name: str, values: ArrayLike) -> np.ndarray:
    """A float64 copy of `values`, which must all be finite."""
    array = real_array(name, values).astype(float)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinite values; all must be finite")
    return array


def require_shape(name: str, array: np.ndarray, *shapes: tuple[int, ...]) -> None:
    if array.shape not in shapes:
        expected = " or ".join(map(str, shapes))
        raise InputError(f"{name} has shape {array.shape}, but this data needs {expected}")


def depth_interval(values: ArrayLike) -> tuple[float, float]:
    """A checked search interval (near, far) in metres."""
    bounds = finite_array("the depth range", values).ravel()
    if bounds.size != 2:
        raise InputError(f"the depth range has {bounds.size} values; give two, near and far, in metres")
    near, far = map(float, bounds)
    if not 0 <= near < far:
        raise InputError(
            f"the depth range {near:g} to {far:g} m is reversed or negative; use 0 <= near < far"
        )
    return near, far
