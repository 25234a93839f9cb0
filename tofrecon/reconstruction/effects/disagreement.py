"""The disagreement between a cell's frequencies: the residuals that no depth or amplitude can explain.

They are the projection of the log phasors onto a null space. This is linear algebra only, with the batched
Cholesky factors that whiten the residuals.
"""

import numpy as np


class Disagreement:
    """The 2F − 2 combinations of log phasors that neither amplitude nor depth can change.

    With one amplitude for all frequencies, only the F − 1 combinations of phases count.
    """

    def __init__(self, wavenumbers: np.ndarray, one_amplitude: bool) -> None:
        count = wavenumbers.size
        lengths, phases = (np.linalg.svd(v.reshape(1, -1))[2][1:] for v in (np.ones(count), wavenumbers))
        self._lengths = lengths[: 0 if one_amplitude else count].astype(np.float32)
        self._phases = phases.astype(np.float32)
        self.count = len(self._lengths) + len(self._phases)

    def __call__(self, logs: np.ndarray) -> np.ndarray:
        """Project complex log phasors (..., F, n) onto the real residuals (..., count, n)."""
        parts = (self._lengths, logs.real), (self._phases, logs.imag)
        return np.concatenate([rows @ np.ascontiguousarray(part) for rows, part in parts], axis=-2)

    def covariance(self, variance: np.ndarray) -> np.ndarray:
        """Give the residuals' covariance (count, count, n) from a log phasor's variance (F, n) per part."""
        rows = np.concatenate([self._lengths, self._phases])
        of_phase = np.arange(self.count) >= len(self._lengths)
        return (rows[:, None] * rows * (of_phase[:, None] == of_phase)[..., None]) @ variance


def cholesky(covariance: np.ndarray) -> np.ndarray:
    """Compute the lower Cholesky factors of many small matrices (m, m, n) at once."""
    lower = np.zeros_like(covariance)
    for i in range(len(lower)):
        for j in range(i + 1):
            rest = covariance[i, j] - (lower[i, :j] * lower[j, :j]).sum(axis=0)
            lower[i, j] = np.sqrt(np.maximum(rest, 1e-6 * covariance[i, i])) if i == j else rest / lower[j, j]
    return lower


def whitened(lower: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Compute lower⁻¹ vectors by forward substitution, for vectors (..., m, n)."""
    result = vectors.copy()
    for i in range(len(lower)):
        for j in range(i):
            result[..., i, :] -= lower[i, j] * result[..., j, :]
        result[..., i, :] /= lower[i, i]
    return result
