"""The normal equations of a Gauss-Newton step in a few global unknowns and one offset a pixel."""

from dataclasses import dataclass, fields

import numpy as np

from tofrecon.calibration._curve import Misfit, dot
from tofrecon.calibration._weights import ratio
from tofrecon.model.posterior import Evidence


def no_evidence(count: int) -> Evidence:
    return Evidence(np.zeros((count, count)), np.zeros(count))


def add_rows(
    total: Evidence, unknowns: np.ndarray, rows: np.ndarray, weights: np.ndarray, residuals: np.ndarray
) -> None:
    """Add Σ weights · (rows δ − residuals)² to `total`. The columns belong to these distinct unknowns."""
    rows = rows * np.sqrt(weights)[:, None]
    total.curvature[np.ix_(unknowns, unknowns)] += rows.T @ rows
    total.pull[unknowns] += (np.sqrt(weights) * residuals) @ rows


def best_step(evidence: Evidence, start: np.ndarray, free: int) -> np.ndarray:
    """The step of least χ² among those that take all but the first `free` unknowns from `start` to 0."""
    step = -start
    rest = evidence.pull[:free] - evidence.curvature[:free, free:] @ step[free:]
    step[:free] = np.linalg.solve(evidence.curvature[:free, :free], rest)
    return step


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The normal equations of some frames, which can be summed over frames.

    Attributes:
        matrix, vector: JᵀJ and Jᵀr of the M global unknowns.
        coupling: (P, M), the block of JᵀJ between each pixel's offset and those.
        pixel_curvature, pixel_pull: (P,), the diagonal of JᵀJ, and Jᵀr, of the offsets.
    """

    matrix: np.ndarray
    vector: np.ndarray
    coupling: np.ndarray
    pixel_curvature: np.ndarray
    pixel_pull: np.ndarray

    @classmethod
    def of(
        cls, misfit: Misfit, weight: np.ndarray, turning: np.ndarray, warming_c: np.ndarray
    ) -> "NormalEquations":
        """Linearize in the drift, and in the harmonics whose derivatives are in the table `turning`."""
        root = np.sqrt(weight)
        tangent, residual = root * misfit.tangent, root * misfit.residual
        jacobian = np.empty((*residual.shape, 1 + turning.shape[-1]))
        jacobian[..., 0] = tangent * warming_c[:, None]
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
    def total(cls, parts: list["NormalEquations"]) -> "NormalEquations":
        return cls(*(np.sum([getattr(part, field.name) for part in parts], axis=0) for field in fields(cls)))

    def reduced(self) -> Evidence:
        """The equations of the global unknowns with the offsets eliminated (the Schur complement)."""
        scaled = ratio(self.coupling, self.pixel_curvature[:, None]).T
        return Evidence(self.matrix - scaled @ self.coupling, self.vector - scaled @ self.pixel_pull)

    def pixel_steps(self, step: np.ndarray) -> np.ndarray:
        """The offsets' steps that go with a step of the global unknowns, by back-substitution."""
        return ratio(self.pixel_pull - self.coupling @ step, self.pixel_curvature)

    def change(self, step: np.ndarray, pixel_steps: np.ndarray) -> float:
        """How the squared residual changes under these steps."""
        by_pixel = self.pixel_curvature * pixel_steps + 2 * (self.coupling @ step - self.pixel_pull)
        return float(step @ (self.matrix @ step - 2 * self.vector) + pixel_steps @ by_pixel)
