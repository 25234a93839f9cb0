"""Fitting a sensor to frames at known distances, to views of a checkerboard, or to ordinary scenes."""

from tofrecon.calibration._checkerboard import calibrate_from_board
from tofrecon.calibration._coverage import distances_to_add
from tofrecon.calibration._fit import calibrate
from tofrecon.calibration._precision import Precision
from tofrecon.calibration._refit import OffsetFit, refit_offsets
from tofrecon.calibration._report import BoardFit, CalibrationFit, ErrorBudget, FrequencyFit
from tofrecon.calibration._scenes import calibrate_from_scenes
from tofrecon.calibration._sweep import with_conditions
from tofrecon.model.calibration import Calibration
from tofrecon.model.checkerboard import Checkerboard
from tofrecon.model.distance_error import DistanceError

__all__ = [
    "BoardFit",
    "Calibration",
    "CalibrationFit",
    "Checkerboard",
    "DistanceError",
    "ErrorBudget",
    "FrequencyFit",
    "OffsetFit",
    "Precision",
    "calibrate",
    "calibrate_from_board",
    "calibrate_from_scenes",
    "distances_to_add",
    "refit_offsets",
    "with_conditions",
]
