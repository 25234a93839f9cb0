"""Stand in for a camera: record hand-held views of a 9x6 board of 60 mm squares, and then a wall at 1.5 m.

python calibration/board_views.py OUTPUT_FOLDER
"""

import argparse
from dataclasses import replace
from pathlib import Path

import tofrecon
from tofrecon.calibration import Checkerboard
from tofrecon.model import Camera
from tofrecon.simulation import Exposure, imperfect_sensor, simulate_board_views, simulate_sweep

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
folder = parser.parse_args().folder

sensor = imperfect_sensor(tofrecon.Sensor([80e6, 60e6]), (120, 160))
lens = replace(Camera.pinhole(130, 130, 81, 58), distortion=(-0.25, 0.09, 0, 0))
views = simulate_board_views(sensor, Checkerboard(9, 6, 0.06), lens, views=16)
wall = simulate_sweep(sensor, [1.5], camera=lens, noise=Exposure(amplitude_e=400)).frame(0)

# Neither file says anything of the lens or of a distance.
tofrecon.write_capture(views, folder / "views.h5")
tofrecon.write_capture(replace(wall, camera=None, wall_distance_m=None), folder / "wall.h5")
