"""The normal equations of a Gauss-Newton step in a few global unknowns and one offset a pixel."""

from dataclasses import dataclass, fields

import numpy as np

from tofrecon.calibration._curve import Misfit, dot
from tofrecon.calibration._weights import ratio


@dataclass(frozen=True, eq=False)
class Quadratic:
    """δᵀ `matrix` δ − 2 δᵀ `vector`, a function of the step δ in the global unknowns."""

    matrix: np.ndarray
    vector: np.ndarray

    @classmethod
    def zero(cls, count: int) -> "Quadratic":
        return cls(np.zeros((count, count)), np.zeros(count))

    def include(
        self, unknowns: np.ndarray, rows: np.ndarray, weights: np.ndarray, misses: np.ndarray
    ) -> None:
        """Add Σ weights · (rows δ − misses)², whose columns belong to these distinct unknowns."""
        rows = rows * np.sqrt(weights)[:, None]
        self.matrix[np.ix_(unknowns, unknowns)] += rows.T @ rows
        self.vector[unknowns] += (np.sqrt(weights) * misses) @ rows

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.matrix + other.matrix, self.vector + other.vector)

    def minimizer(self, start: np.ndarray, free: int) -> np.ndarray:
        """The best step that takes all but the first `free` unknowns from `start` to 0."""
        step = -start
        rest = self.vector[:free] - self.matrix[:free, free:] @ step[free:]
        step[:free] = np.linalg.solve(self.matrix[:free, :free], rest)
        return step


@dataclass(frozen=True, eq=False)
class Equations:
    """The linearized, weighted squared residual of some frames. It adds over frames."""

    matrix: np.ndarray
    vector: np.ndarray
    coupling: np.ndarray
    pixel_stiffness: np.ndarray
    pixel_pull: np.ndarray

    @classmethod
    def of(cls, misfit: Misfit, weight: np.ndarray, turning: np.ndarray, warmth: np.ndarray) -> "Equations":
        """The unknowns are the drift, which acts through `warmth`, and the columns of the table `turning`."""
        root = np.sqrt(weight)
        tangent, residual = root * misfit.tangent, root * misfit.residual
        jacobian = np.empty((*residual.shape, 1 + turning.shape[-1]))
        jacobian[..., 0] = tangent * warmth[:, None]
        np.multiply(
            turning.take(misfit.node, axis=1), (root * misfit.amplitude)[..., None], jacobian[..., 1:]
        )
        rows = jacobian.reshape(-1, jacobian.shape[-1])
        return cls(
            rows.T @ rows,
            residual.ravel() @ rows,
            np.einsum("ntp,ntpm->pm", tangent, jacobian),
            dot(tangent, tangent).sum(axis=0),
            dot(tangent, residual).sum(axis=0),
        )

    @classmethod
    def total(cls, parts: list["Equations"]) -> "Equations":
        return cls(*(np.sum([getattr(part, field.name) for part in parts], axis=0) for field in fields(cls)))

    def reduced(self) -> Quadratic:
        """With each pixel's offset at its best: the Schur complement."""
        scaled = ratio(self.coupling, self.pixel_stiffness[:, None]).T
        return Quadratic(self.matrix - scaled @ self.coupling, self.vector - scaled @ self.pixel_pull)

    def pixel_steps(self, step: np.ndarray) -> np.ndarray:
        return ratio(self.pixel_pull - self.coupling @ step, self.pixel_stiffness)

    def change(self, step: np.ndarray, pixel_steps: np.ndarray) -> float:
        """How the squared residual changes under these steps."""
        by_pixel = self.pixel_stiffness * pixel_steps + 2 * (self.coupling @ step - self.pixel_pull)
        return float(step @ (self.matrix @ step - 2 * self.vector) + pixel_steps @ by_pixel)
