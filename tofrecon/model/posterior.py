"""What data have shown of a model's parameters, as a Gaussian likelihood in information form.

In that form, the evidence of several frames adds. Priors belong to the effects, and are applied when needed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Evidence:
    """A Gaussian likelihood: χ²(x) = xᵀ curvature x − 2 pullᵀ x + a constant.

    Attributes:
        curvature: the information matrix, JᵀJ for whitened residuals.
        pull: the information vector.
    """

    curvature: np.ndarray
    pull: np.ndarray

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.curvature + other.curvature, self.pull + other.pull)

    def __mul__(self, weight: float) -> "Evidence":
        return Evidence(weight * self.curvature, weight * self.pull)

    def integrated(self, mean: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the posterior's mean and covariance under a prior N(mean, root rootᵀ), or a stack."""
        covariance = root @ np.linalg.solve(self._precision(root), root.swapaxes(-1, -2))
        return mean + (covariance @ (self.pull - mean @ self.curvature)[..., None])[..., 0], covariance

    def log_evidence(self, means: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """Give the log marginal likelihood, up to a constant, under each of a stack of such priors."""
        slopes = self.pull - means @ self.curvature
        pulls, size = (slopes[:, None] @ roots)[:, 0], roots.shape[-1]
        # With the information vector as a further row, the Cholesky factor holds it whitened.
        bordered = np.empty((len(means), size + 1, size + 1))
        bordered[:, :size, :size], bordered[:, size, :size] = self._precision(roots), pulls
        bordered[:, :size, size], bordered[:, size, size] = pulls, 1e300
        lower = np.linalg.cholesky(bordered)
        gains = (means * (self.pull + slopes)).sum(axis=1) + np.square(lower[:, size, :size]).sum(axis=1)
        return gains / 2 - np.log(np.einsum("hii->hi", lower)[:, :size]).sum(axis=1)

    def _precision(self, root: np.ndarray) -> np.ndarray:
        return root.swapaxes(-1, -2) @ self.curvature @ root + np.eye(root.shape[-1])

    def convex(self) -> "Evidence":
        """Remove the negative curvature that rounding leaves after an elimination."""
        sizes, directions = np.linalg.eigh(self.curvature)
        least = 1e-14 * np.abs(sizes).max(initial=0)
        return Evidence((directions * np.maximum(sizes, least)) @ directions.T, self.pull)

    def blurred(self, root: np.ndarray) -> "Evidence":
        """Weaken the evidence, as if the data saw x plus a normal error with the covariance root rootᵀ."""
        lost = self.curvature @ self.integrated(0 * self.pull, root)[1]
        return Evidence(self.curvature - lost @ self.curvature, self.pull - lost @ self.pull)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The evidence on a model's fitted effects. The effects themselves hold their priors.

    Attributes:
        sizes: how many values each effect has, by its name, in the order of the evidence.
        log_odds: for each effect, that it is present at all.
    """

    sizes: Mapping[str, int]
    evidence: Evidence
    log_odds: Mapping[str, float] = field(default_factory=dict)

    def on(self, sizes: Mapping[str, int]) -> Evidence:
        """Rearrange the evidence for another list of effects. An unlisted one is taken to be absent."""
        own, total = _places(self.sizes), sum(sizes.values())
        picks = np.zeros((total, len(self.evidence.pull)))
        for name, places in _places(sizes).items():
            if self.sizes.get(name) == len(places):
                picks[places, own[name]] = 1
        return Evidence(picks @ self.evidence.curvature @ picks.T, picks @ self.evidence.pull)

    def about(self, values: Mapping[str, np.ndarray | None]) -> "Posterior":
        """Recentre the evidence, so that it is on departures from these values of the effects."""
        parts = [
            np.zeros(size) if (each := values.get(name)) is None else each
            for name, size in self.sizes.items()
        ]
        curvature = self.evidence.curvature
        return replace(
            self, evidence=Evidence(curvature, self.evidence.pull - curvature @ np.concatenate(parts))
        )

    def __add__(self, other: "Posterior") -> "Posterior":
        """Combine the evidence of both. The log odds are the second's, since only a fit can update them."""
        sizes = {**self.sizes, **other.sizes}
        return Posterior(sizes, self.on(sizes) + other.on(sizes), other.log_odds)

    def __mul__(self, weight: float) -> "Posterior":
        return replace(self, evidence=self.evidence * weight)


def _places(sizes: Mapping[str, int]) -> dict[str, np.ndarray]:
    ends = np.cumsum(list(sizes.values()))
    return {name: np.arange(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
