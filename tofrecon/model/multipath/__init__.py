"""Predicting multipath from a depth image by radiosity: light that reaches a surface by way of others."""

from tofrecon.model.multipath._light import ROOM_SHARE, IndirectLight, indirect_light
from tofrecon.model.multipath._patches import Patches

__all__ = ["ROOM_SHARE", "IndirectLight", "Patches", "indirect_light"]
