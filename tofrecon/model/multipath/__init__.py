"""Light that reaches a surface by way of other surfaces."""

from tofrecon.model.multipath._light import IndirectLight, indirect_light
from tofrecon.model.multipath._patches import Patches

__all__ = ["IndirectLight", "Patches", "indirect_light"]
