"""Depth from a capture: the default method, the paper's, and the per-pixel ones."""

from tofrecon.reconstruction._reconstruct import METHODS, reconstruct, wrapped_depths

__all__ = ["METHODS", "reconstruct", "wrapped_depths"]
