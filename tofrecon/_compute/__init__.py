"""Where kernels run. Drivers are written once against `Backend`; only the kernels exist twice."""

from tofrecon._compute.backend import Backend, Kernels
from tofrecon._compute.devices import backend_for, backend_of
from tofrecon._compute.fusion.images import Blank, Table, moved, places, sides
from tofrecon._compute.fusion.program import fill, filled, fused, is_large, resident
from tofrecon._compute.planes import Planes, pitch_of
from tofrecon._compute.residence import Resident, frozen, on_host, put, where_resident, writable

__all__ = [
    "Backend",
    "Blank",
    "Kernels",
    "Planes",
    "Resident",
    "Table",
    "backend_for",
    "backend_of",
    "fill",
    "filled",
    "frozen",
    "fused",
    "is_large",
    "moved",
    "on_host",
    "pitch_of",
    "places",
    "put",
    "resident",
    "sides",
    "where_resident",
    "writable",
]
