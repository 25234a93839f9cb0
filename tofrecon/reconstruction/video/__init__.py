"""Estimates that need several frames: the camera, its noise and its fixed pattern. `_video.py` owns them."""
