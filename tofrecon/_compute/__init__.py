"""Where kernels run. Drivers are written against `Backend`, and kernels in the language of `lanes.py`."""

from tofrecon._compute.backend import Backend
from tofrecon._compute.devices import backend_for, backend_of
from tofrecon._compute.fusion.images import Blank, Table, moved, places, sides
from tofrecon._compute.fusion.program import fill, filled, fused, is_large, resident
from tofrecon._compute.layout import pitch_of
from tofrecon._compute.planes import Planes
from tofrecon._compute.residence import (
    Resident,
    frozen,
    on_host,
    on_host_together,
    put,
    where_resident,
    writable,
)

__all__ = [
    "Backend",
    "Blank",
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
    "on_host_together",
    "pitch_of",
    "places",
    "put",
    "resident",
    "sides",
    "where_resident",
    "writable",
]
