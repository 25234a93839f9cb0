"""Nonconvex majorization-minimization for G(ρ(u)) + R(u)."""

from typing import TYPE_CHECKING

from tofrecon._lazy import lazy_exports

if TYPE_CHECKING:
    from tofrecon.optim._branch import BranchAndBound
    from tofrecon.optim._descent import OptimizeResult, Stop, descend
    from tofrecon.optim._first_order import first_order_baseline
    from tofrecon.optim._geometry import Burg, Diagonal, Euclidean, Geometry, Linear
    from tofrecon.optim._global import global_baseline
    from tofrecon.optim._grid import GridSearch
    from tofrecon.optim._lifted import Lifting
    from tofrecon.optim._minimize import minimize
    from tofrecon.optim._outer import additive, kullback_leibler, least_squares, truncated_quadratic
    from tofrecon.optim._penalty import GradientPenalty, total_variation
    from tofrecon.optim._problem import Majorizer, Outer, Problem

__all__ = [
    "BranchAndBound",
    "Burg",
    "Diagonal",
    "Euclidean",
    "Geometry",
    "GradientPenalty",
    "GridSearch",
    "Lifting",
    "Linear",
    "Majorizer",
    "OptimizeResult",
    "Outer",
    "Problem",
    "Stop",
    "additive",
    "descend",
    "first_order_baseline",
    "global_baseline",
    "kullback_leibler",
    "least_squares",
    "minimize",
    "total_variation",
    "truncated_quadratic",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "._branch": ["BranchAndBound"],
        "._descent": ["OptimizeResult", "Stop", "descend"],
        "._first_order": ["first_order_baseline"],
        "._geometry": ["Burg", "Diagonal", "Euclidean", "Geometry", "Linear"],
        "._global": ["global_baseline"],
        "._grid": ["GridSearch"],
        "._lifted": ["Lifting"],
        "._minimize": ["minimize"],
        "._outer": ["additive", "kullback_leibler", "least_squares", "truncated_quadratic"],
        "._penalty": ["GradientPenalty", "total_variation"],
        "._problem": ["Majorizer", "Outer", "Problem"],
    },
)
