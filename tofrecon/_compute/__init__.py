"""Where kernels run. Drivers are written once against `Backend`; only the kernels exist twice."""

from tofrecon._compute.backend import Backend, Kernels
from tofrecon._compute.devices import backend_for, backend_of
from tofrecon._compute.fusion.images import Table, blank, moved, places, sides
from tofrecon._compute.fusion.program import fused, is_large
from tofrecon._compute.planes import Planes, pitch_of

__all__ = [
    "Backend",
    "Kernels",
    "Planes",
    "Table",
    "backend_for",
    "backend_of",
    "blank",
    "fused",
    "is_large",
    "moved",
    "pitch_of",
    "places",
    "sides",
]
