from ._branch import BranchAndBound as BranchAndBound
from ._descent import OptimizeResult as OptimizeResult, Stop as Stop, descend as descend
from ._first_order import first_order_baseline as first_order_baseline
from ._geometry import (
    Burg as Burg,
    Diagonal as Diagonal,
    Euclidean as Euclidean,
    Geometry as Geometry,
    Linear as Linear,
)
from ._global import global_baseline as global_baseline
from ._grid import GridSearch as GridSearch
from ._lifted import Lifting as Lifting
from ._minimize import minimize as minimize
from ._outer import (
    additive as additive,
    kullback_leibler as kullback_leibler,
    least_squares as least_squares,
    truncated_quadratic as truncated_quadratic,
)
from ._penalty import GradientPenalty as GradientPenalty, total_variation as total_variation
from ._problem import Majorizer as Majorizer, Outer as Outer, Problem as Problem
