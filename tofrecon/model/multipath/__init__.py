"""Light that reaches a surface by way of other surfaces."""

from tofrecon.model.multipath._light import ROOM_SHARE, IndirectLight, indirect_light
from tofrecon.model.multipath._patches import Patches

__all__ = ["ROOM_SHARE", "IndirectLight", "Patches", "indirect_light"]
