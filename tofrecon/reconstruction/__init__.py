"""Depth from a capture."""
