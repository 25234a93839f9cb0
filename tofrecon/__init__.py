"""Accurate depth from raw continuous-wave time-of-flight data."""

from typing import TYPE_CHECKING

from tofrecon._lazy import lazy_exports
from tofrecon._version import __version__
from tofrecon.errors import DataWarning, InputError

if TYPE_CHECKING:
    from tofrecon.io import read_capture, read_result, write_capture, write_result
    from tofrecon.model import Capture, Result, Sensor, Status
    from tofrecon.reconstruction import reconstruct

__all__ = [
    "Capture",
    "DataWarning",
    "InputError",
    "Result",
    "Sensor",
    "Status",
    "__version__",
    "read_capture",
    "read_result",
    "reconstruct",
    "write_capture",
    "write_result",
]

__getattr__ = lazy_exports(
    __name__,
    {
        ".io": ["read_capture", "read_result", "write_capture", "write_result"],
        ".model": ["Capture", "Result", "Sensor", "Status"],
        ".reconstruction": ["reconstruct"],
    },
)
