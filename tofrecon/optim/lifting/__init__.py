"""Any per-pixel cost plus a convex gradient penalty, minimized globally by sublabel-accurate lifting."""

from tofrecon.optim.lifting.convex import ConvexPenalty
from tofrecon.optim.lifting.costs import IntervalQuadratics
from tofrecon.optim.lifting.polish import Polisher
from tofrecon.optim.lifting.solver import LiftingResult, LiftingState, lifting_bytes, solve_lifted

__all__ = [
    "ConvexPenalty",
    "IntervalQuadratics",
    "LiftingResult",
    "LiftingState",
    "Polisher",
    "lifting_bytes",
    "solve_lifted",
]
