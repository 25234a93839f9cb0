"""What is expected before any data, for sweeps and boards alike."""

import numpy as np

# Only a duty cycle other than one half gives even harmonics.
_EVEN_SHARE = 0.2
_FREEDOM = 3.0


def harmonic_sizes(count: int) -> np.ndarray:
    """The standard deviations of Re and Im of harmonics 2 to `count`. A triangle's n-th is 1 / n²."""
    orders = np.arange(2, count + 1).repeat(2)
    return np.where(orders % 2, 1, _EVEN_SHARE) / orders**2.0


def heavy_tailed(usual: np.ndarray | float, value: np.ndarray | float) -> np.ndarray:
    """The standard deviation with which a Gaussian prior acts as Student's t does at this value."""
    return np.sqrt((_FREEDOM * usual**2 + np.square(value)) / (_FREEDOM + 1))
