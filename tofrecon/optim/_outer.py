"""Outer functions G, each with a geometry h and the constant L that make L·h − G convex (section 4.2).

A matrix A is dense, sparse, a SciPy `LinearOperator`, or None for the identity. It acts on ρ(u) flattened.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special
from scipy.sparse.linalg import LinearOperator, aslinearoperator, svds

from tofrecon.errors import InputError
from tofrecon.optim._checks import require_positive
from tofrecon.optim._geometry import Burg, Diagonal, Euclidean, Geometry, Linear
from tofrecon.optim._problem import Outer

_Elementwise = Callable[[np.ndarray], np.ndarray]


class _System:
    """A and f, checked against each other."""

    def __init__(self, matrix: Any, data: ArrayLike) -> None:
        self.data = _real("the data", data).ravel()
        if matrix is None:
            matrix = sparse.eye_array(self.data.size)
        if sparse.issparse(matrix):
            matrix = sparse.csr_array(matrix, copy=True)
            matrix.data = _real("the matrix", matrix.data)
        elif not isinstance(matrix, LinearOperator):
            matrix = _real("the matrix", matrix)
        if len(matrix.shape) != 2 or matrix.shape[0] != self.data.size or 0 in matrix.shape:
            raise InputError(
                f"the matrix has shape {matrix.shape}; it needs a row for each of the {self.data.size} data"
            )
        self.matrix, self._transpose = matrix, matrix.T
        self.explicit = not isinstance(matrix, LinearOperator)

    def forward(self, z: np.ndarray) -> np.ndarray:
        return self.matrix @ self._flat(z)

    def adjoint(self, values: np.ndarray, like: np.ndarray) -> np.ndarray:
        return (self._transpose @ values).reshape(like.shape)

    def _flat(self, z: np.ndarray) -> np.ndarray:
        if z.size != self.matrix.shape[1]:
            raise InputError(f"ρ(u) has {z.size} entries; the matrix and data need {self.matrix.shape[1]}")
        return z.reshape(-1)

    def residual_loss(
        self, loss: _Elementwise, derivative: _Elementwise, curvature: float, diagonal: bool | None
    ) -> Outer:
        """G(z) = Σ loss(Az − f), for a loss whose second derivative is at most `curvature`."""

        def value(z: np.ndarray) -> float:
            return loss(self.forward(z) - self.data).sum()

        def gradient(z: np.ndarray) -> np.ndarray:
            return self.adjoint(derivative(self.forward(z) - self.data), z)

        if not (self.explicit if diagonal is None else diagonal):
            return Outer(value, gradient, curvature * self._norm() ** 2 or 1.0, Euclidean())
        if not self.explicit:
            raise InputError("the row-sum rule needs A's entries; give a matrix, or leave `diagonal` out")
        # D − AᵀA is diagonally dominant, hence positive semidefinite.
        weight = abs(self._transpose @ self.matrix).sum(axis=1)
        return Outer(value, gradient, curvature, lambda z, k: Diagonal(weight.reshape(z.shape)))

    def _norm(self) -> float:
        operator = aslinearoperator(self.matrix)
        rows, columns = operator.shape
        if min(rows, columns) <= 20:
            dense = operator @ np.eye(columns) if columns <= rows else operator.T @ np.eye(rows)
            return float(np.linalg.norm(dense, 2))
        rng = np.random.default_rng(0)
        if not (operator @ rng.normal(size=columns)).any():
            return 0.0
        largest = svds(
            operator, 1, v0=rng.normal(size=min(rows, columns)), tol=1e-4, return_singular_vectors=False
        )
        return float(largest[0]) * (1 + 1e-4)  # Lanczos approaches the norm from below


def _real(name: str, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite real numbers; remove or replace the other entries")
    return array.astype(float)


def least_squares(matrix: Any, data: ArrayLike, *, diagonal: bool | None = None) -> Outer:
    """G(z) = ½‖Az − f‖².

    With `diagonal`, the default where A's entries are known, h is ½ Σ dᵢ zᵢ² with dᵢ = Σⱼ |AᵀA|ᵢⱼ, and L = 1.
    Otherwise h is Euclidean and L = ‖A‖².
    """
    return _System(matrix, data).residual_loss(lambda t: 0.5 * t * t, lambda t: t, 1.0, diagonal)


def truncated_quadratic(
    matrix: Any, data: ArrayLike, threshold: float, *, smoothing: float = 0.25, diagonal: bool | None = None
) -> Outer:
    """G(z) = Σ min((Az − f)², threshold²), with the corner rounded. L is twice that of `least_squares`.

    The loss is exact for residuals below (1 − smoothing) · threshold and above threshold / (1 − smoothing).
    Between the two, its slope falls linearly to 0.
    """
    require_positive("the threshold", threshold)
    if not 0 < smoothing < 1:
        raise InputError(f"the smoothing is {smoothing}; give a share between 0 and 1, such as 0.25")
    near, far = (1 - smoothing) * threshold, threshold / (1 - smoothing)
    bend = near / (far - near)

    def loss(t: np.ndarray) -> np.ndarray:
        return np.where(abs(t) <= near, t * t, threshold**2 - bend * np.maximum(far - abs(t), 0) ** 2)

    def derivative(t: np.ndarray) -> np.ndarray:
        return 2 * np.copysign(np.minimum(abs(t), bend * np.maximum(far - abs(t), 0)), t)

    return _System(matrix, data).residual_loss(loss, derivative, 2.0, diagonal)


def kullback_leibler(matrix: Any, data: ArrayLike, *, adaptive: bool = False) -> Outer:
    """G(z) = Σ Az − f + f log(f / Az), for counts f ≥ 0, A ≥ 0 and z > 0. h is Burg's entropy and L = Σ f.

    That L allows only short steps. `adaptive` instead weights the entropy anew at each iterate, by
    zᵏ · Aᵀ(f / Azᵏ) from Jensen's inequality. With ρ(u) = u and no R, that is the Richardson-Lucy iteration.
    """
    system = _System(matrix, data)
    counts = system.data
    if counts.min() < 0 or not counts.any() or (system.explicit and system.matrix.min() < 0):
        raise InputError(
            "the Kullback-Leibler divergence needs A ≥ 0 and f ≥ 0, not all 0; shift or clip them"
        )

    def value(z: np.ndarray) -> float:
        return special.kl_div(counts, system.forward(z)).sum()

    def ratio(z: np.ndarray) -> np.ndarray:
        return counts / np.where(counts > 0, system.forward(z), 1)

    def gradient(z: np.ndarray) -> np.ndarray:
        return system.adjoint(1 - ratio(z), z)

    if adaptive:
        # Clipped, because an operator that works by FFT rounds its zeros to either side.
        return Outer(value, gradient, 1.0, lambda z, k: Burg(np.maximum(z * system.adjoint(ratio(z), z), 0)))
    return Outer(value, gradient, float(counts.sum()), Burg())


def additive(outer: Outer, *, influence: ArrayLike | None = None) -> Outer:
    """G(z) = outer(Σⱼ zᵢⱼ), the additive model of section 4.1: ρ(u)[i, j] = ρᵢⱼ(uⱼ), of shape (m, *u.shape).

    `outer` takes the m sums. Its geometry is shared out among their terms by Jensen's inequality. For a
    quadratic one, `influence` (ρ's shape) may say how much each term can vary, such as |aᵢⱼ| for aᵢⱼ·φ(uⱼ),
    which lengthens the steps. It may be 0 only for constant terms.
    """
    spread = None if influence is None else _real("the influence", influence)
    if spread is not None and (spread.ndim < 2 or spread.min() < 0):
        raise InputError("the influence must have ρ's shape and no negative entry; take absolute values")

    def sums(z: np.ndarray) -> np.ndarray:
        return z.reshape(len(z), -1).sum(axis=1)

    def by_row(values: Any, z: np.ndarray) -> np.ndarray:
        return np.reshape(values, (-1,) + (1,) * (z.ndim - 1))

    def geometry(z: np.ndarray, k: int) -> Geometry:
        whole = outer.geometry if isinstance(outer.geometry, Geometry) else outer.geometry(sums(z), k)
        weight = by_row(whole.weight, z)
        if isinstance(whole, Linear):
            return Linear()
        if isinstance(whole, Burg):
            return Burg(weight * z / by_row(sums(z), z))
        if not isinstance(whole, Diagonal):
            raise InputError("additive can share out only a Euclidean, Diagonal, Burg or Linear geometry")
        if spread is None:
            return Diagonal(weight * z[0].size)
        if spread.shape != z.shape:
            raise InputError(f"the influence has shape {spread.shape}; it must match ρ(u), {z.shape}")
        return Diagonal(weight * by_row(sums(spread), z) / np.where(spread > 0, spread, np.inf))

    return Outer(
        lambda z: outer.value(sums(z)),
        lambda z: np.broadcast_to(by_row(outer.gradient(sums(z)), z), z.shape),
        outer.smoothness,
        geometry,
    )
