"""The effects stage: fitting and removing multipath and the camera's flaws. `removal.py` is the entry."""
