"""Fitting the effects to the disagreement between a frame's frequencies."""
