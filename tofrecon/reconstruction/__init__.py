"""Depth from a capture: the default method, the paper's, and the per-pixel ones."""

from tofrecon.reconstruction._reconstruct import reconstruct, wrapped_depths
from tofrecon.reconstruction._settings import METHODS
from tofrecon.reconstruction._stream import Stream

__all__ = ["METHODS", "Stream", "reconstruct", "wrapped_depths"]
