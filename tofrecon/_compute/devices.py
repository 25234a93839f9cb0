"""Choosing a back end."""

from typing import Any

from tofrecon._compute.backend import Backend
from tofrecon._compute.cpu import CpuBackend
from tofrecon.errors import InputError

DEVICES = ("auto", "cpu", "cuda")


def backend_for(device: str) -> Backend:
    if device not in DEVICES:
        raise InputError(f"there is no device {device!r}; choose from {', '.join(DEVICES)}")
    return CpuBackend()


def backend_of(array: Any) -> Backend:
    """The back end on whose device `array` lives."""
    return backend_for("cuda" if hasattr(array, "__cuda_array_interface__") else "cpu")
