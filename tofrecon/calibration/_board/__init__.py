"""Calibration from views of a checkerboard. `fit.py` calls the stages in order.

These modules import OpenCV, so only `calibrate_from_board` imports them, once it has found it.
"""
