"""Fitting a sensor's waveforms, offsets and noise to frames taken at known distances."""

from tofrecon.calibration._coverage import distances_to_add
from tofrecon.calibration._fit import calibrate
from tofrecon.calibration._refit import OffsetFit, refit_offsets
from tofrecon.calibration._report import CalibrationFit, FrequencyFit
from tofrecon.calibration._sweep import with_conditions
from tofrecon.model.calibration import Calibration

__all__ = [
    "Calibration",
    "CalibrationFit",
    "FrequencyFit",
    "OffsetFit",
    "calibrate",
    "distances_to_add",
    "refit_offsets",
    "with_conditions",
]
