"""Weights and means that withstand outliers and missing data, for all fits."""

import numpy as np

from tofrecon.model.noise import chi_squared_median

# A residual of this many standard deviations halves an observation's weight.
_OUTLIER_SIGMAS = 5.0
# The fewest degrees of freedom with which Student's t still has a variance.
_STUDENT_FREEDOM = 3.0


def robust_weight(squared_sigmas: np.ndarray) -> np.ndarray:
    """A redescending M-estimator's weight: 1 for a residual that noise explains, and 0 for an outlier."""
    return 1 / (1 + (squared_sigmas / _OUTLIER_SIGMAS**2) ** 2)


def robust_mean(squares: np.ndarray) -> float:
    """The mean of squared normal deviates, without outliers."""
    typical = np.median(squares) / chi_squared_median(1)
    return float(squares[robust_weight(ratio(squares, typical)) > 0.5].mean())


def directions(phasors: np.ndarray) -> np.ndarray:
    """The phasors scaled to length 1, or 0. A few bright outliers cannot dominate their sum."""
    return ratio(phasors, np.abs(phasors))


def ratio(numerator: np.ndarray | float, denominator: np.ndarray | float) -> np.ndarray:
    """The quotient, and 0 where the denominator is not positive because there are no data."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def student_deviation(usual: np.ndarray | float, value: np.ndarray | float) -> np.ndarray:
    """The standard deviation with which a normal prior acts as Student's t does at this value.

    This is the reweighting of Lange, Little and Taylor, "Robust Statistical Modeling Using the t
    Distribution", 1989.
    """
    return np.sqrt((_STUDENT_FREEDOM * usual**2 + np.square(value)) / (_STUDENT_FREEDOM + 1))
