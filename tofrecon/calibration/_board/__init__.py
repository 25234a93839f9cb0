"""Calibration from views of a checkerboard. `fit.py` reads as the way from the views to the result.

These modules import OpenCV, so only `calibrate_from_board` imports them, once it has found it.
"""
