"""Accurate depth from raw continuous-wave time-of-flight data."""

from typing import TYPE_CHECKING

from tofrecon._lazy import lazy_exports
from tofrecon._version import __version__
from tofrecon.errors import DataWarning, InputError

if TYPE_CHECKING:
    from tofrecon.calibration import calibrate
    from tofrecon.evaluation import compare
    from tofrecon.io import (
        read_calibration,
        read_capture,
        read_result,
        read_scene,
        write_calibration,
        write_capture,
        write_result,
    )
    from tofrecon.model import Capture, Result, Sensor, Status
    from tofrecon.reconstruction import reconstruct
    from tofrecon.simulation import simulate

__all__ = [
    "Capture",
    "DataWarning",
    "InputError",
    "Result",
    "Sensor",
    "Status",
    "__version__",
    "calibrate",
    "compare",
    "read_calibration",
    "read_capture",
    "read_result",
    "read_scene",
    "reconstruct",
    "simulate",
    "write_calibration",
    "write_capture",
    "write_result",
]

__getattr__ = lazy_exports(
    __name__,
    {
        ".calibration": ["calibrate"],
        ".evaluation": ["compare"],
        ".io": [
            "read_calibration",
            "read_capture",
            "read_result",
            "read_scene",
            "write_calibration",
            "write_capture",
            "write_result",
        ],
        ".model": ["Capture", "Result", "Sensor", "Status"],
        ".reconstruction": ["reconstruct"],
        ".simulation": ["simulate"],
    },
)
