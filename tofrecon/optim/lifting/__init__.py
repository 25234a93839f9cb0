"""Global minimization of any per-pixel cost plus total variation, by sublabel-accurate lifting."""

from tofrecon.optim.lifting.costs import IntervalQuadratics
from tofrecon.optim.lifting.polish import Polisher
from tofrecon.optim.lifting.solver import LiftingResult, LiftingState, lifting_bytes, solve_lifted

__all__ = ["IntervalQuadratics", "LiftingResult", "LiftingState", "Polisher", "lifting_bytes", "solve_lifted"]
