"""The last stage: each pixel's amplitude, uncertainty, confidence and status.

It may set a depth to NaN or clip it to the search range, but never moves it otherwise. The entries are
`assessment.py` for raw samples and `depth_image.py` for a depth camera.
"""
