"""Nonconvex majorization-minimization for G(ρ(u)) + R(u)."""

from typing import TYPE_CHECKING

from tofrecon._lazy import lazy_exports

if TYPE_CHECKING:
    from tofrecon.optim._descent import OptimizeResult, Stop, descend
    from tofrecon.optim._geometry import Burg, Diagonal, Euclidean, Geometry, Linear
    from tofrecon.optim._minimize import minimize
    from tofrecon.optim._problem import Majorizer, Outer, Problem

__all__ = [
    "Burg",
    "Diagonal",
    "Euclidean",
    "Geometry",
    "Linear",
    "Majorizer",
    "OptimizeResult",
    "Outer",
    "Problem",
    "Stop",
    "descend",
    "minimize",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "._descent": ["OptimizeResult", "Stop", "descend"],
        "._geometry": ["Burg", "Diagonal", "Euclidean", "Geometry", "Linear"],
        "._minimize": ["minimize"],
        "._problem": ["Majorizer", "Outer", "Problem"],
    },
)
