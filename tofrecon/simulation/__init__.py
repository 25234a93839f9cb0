"""Raw captures and calibration sweeps from known scenes and sensors, and what a sensor will achieve."""

from tofrecon.simulation._board import simulate_board_views
from tofrecon.simulation._capture import PAPER_SENSOR, simulate
from tofrecon.simulation._exposure import Exposure
from tofrecon.simulation._imperfect import imperfect_sensor
from tofrecon.simulation._prediction import Prediction, predict
from tofrecon.simulation._ranking import rank_frequencies
from tofrecon.simulation._renderings import Phasors, Transient
from tofrecon.simulation._sweep import simulate_sweep

__all__ = [
    "PAPER_SENSOR",
    "Exposure",
    "Phasors",
    "Prediction",
    "Transient",
    "imperfect_sensor",
    "predict",
    "rank_frequencies",
    "simulate",
    "simulate_board_views",
    "simulate_sweep",
]
