"""The paper's synthetic experiments: 16 problems with known minima, and the methods' scores on them."""

from tofrecon.optim.synthetic._benchmark import (
    DEFAULT_METHODS,
    METHODS,
    SyntheticScore,
    run_synthetic,
    score_tables,
)
from tofrecon.optim.synthetic._problems import CASES, SyntheticProblem, synthetic_problem

__all__ = [
    "CASES",
    "DEFAULT_METHODS",
    "METHODS",
    "SyntheticProblem",
    "SyntheticScore",
    "run_synthetic",
    "score_tables",
    "synthetic_problem",
]
