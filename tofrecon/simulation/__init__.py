"""Raw captures and calibration sweeps from known scenes and sensors."""

from tofrecon.simulation._board import simulate_board_views
from tofrecon.simulation._capture import PAPER_SENSOR, simulate
from tofrecon.simulation._imperfect import imperfect_sensor
from tofrecon.simulation._readout import Exposure
from tofrecon.simulation._sweep import simulate_sweep

__all__ = [
    "PAPER_SENSOR",
    "Exposure",
    "imperfect_sensor",
    "simulate",
    "simulate_board_views",
    "simulate_sweep",
]
