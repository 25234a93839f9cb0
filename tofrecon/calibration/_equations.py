"""The normal equations of a Gauss-Newton step in a few global unknowns and one offset a pixel."""

from dataclasses import dataclass, fields

import numpy as np

from tofrecon.calibration._curve import Misfit, dot
from tofrecon.calibration._weights import ratio
from tofrecon.model.posterior import Evidence


def no_evidence(count: int) -> Evidence:
    return Evidence(np.zeros((count, count)), np.zeros(count))


def add_rows(
    total: Evidence, unknowns: np.ndarray, rows: np.ndarray, weights: np.ndarray, misses: np.ndarray
) -> None:
    """Add Σ weights · (rows δ − misses)² to `total`. The columns belong to these distinct unknowns."""
    rows = rows * np.sqrt(weights)[:, None]
    total.curvature[np.ix_(unknowns, unknowns)] += rows.T @ rows
    total.pull[unknowns] += (np.sqrt(weights) * misses) @ rows


def best_step(evidence: Evidence, start: np.ndarray, free: int) -> np.ndarray:
    """The step of least χ² among those that take all but the first `free` unknowns from `start` to 0."""
    step = -start
    rest = evidence.pull[:free] - evidence.curvature[:free, free:] @ step[free:]
    step[:free] = np.linalg.solve(evidence.curvature[:free, :free], rest)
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

    def reduced(self) -> Evidence:
        """With each pixel's offset at its best: the Schur complement."""
        scaled = ratio(self.coupling, self.pixel_stiffness[:, None]).T
        return Evidence(self.matrix - scaled @ self.coupling, self.vector - scaled @ self.pixel_pull)

    def pixel_steps(self, step: np.ndarray) -> np.ndarray:
        return ratio(self.pixel_pull - self.coupling @ step, self.pixel_stiffness)

    def change(self, step: np.ndarray, pixel_steps: np.ndarray) -> float:
        """How the squared residual changes under these steps."""
        by_pixel = self.pixel_stiffness * pixel_steps + 2 * (self.coupling @ step - self.pixel_pull)
        return float(step @ (self.matrix @ step - 2 * self.vector) + pixel_steps @ by_pixel)
