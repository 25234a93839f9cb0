"""Global minimization of any per-pixel cost plus total variation, by sublabel-accurate lifting."""

from tofrecon.optim.lifting.costs import IntervalQuadratics
from tofrecon.optim.lifting.solver import LiftingResult, LiftingState, solve_lifted

__all__ = ["IntervalQuadratics", "LiftingResult", "LiftingState", "solve_lifted"]
