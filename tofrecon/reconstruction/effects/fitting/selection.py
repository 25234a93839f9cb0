"""One Gauss-Newton step on all effects together, keeping only those that the data demand."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np


@dataclass(eq=False)
class Term:
    """The parameters of one effect.

    Attributes:
        prior, spread: their Gaussian prior.
        positive: which of them cannot be negative.
        demand: the χ² that the effect must explain to be kept; 0 if it is always there.
        rivalry: the share of the unexplained and the uncertain that it must explain on top. That error
            is alike all over a frame, so no number of cells averages it out.
        limit: the most spreads that a value may reach. Values that are longer than that as a whole are no
            physical effect, but stand in for something else.
        support: what it explained in the last step, over what it must.
    """

    prior: np.ndarray
    spread: np.ndarray
    positive: np.ndarray | bool = False
    demand: float = 0.0
    rivalry: float = 0.0
    limit: float = np.inf
    support: float = 0.0
    values: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.values = self.prior.astype(float)

    @property
    def kept(self) -> bool:
        return not self.demand or self.support >= 1


def step(terms: Sequence[Term], normal: np.ndarray, gradient: np.ndarray, vague: float) -> None:
    """Update the terms from JᵀJ and Jᵀr. A term that is dropped gets the values 0.

    `vague` is the χ² that stays unexplained beyond noise, or that uncertain indirect light stands for.
    """
    values, prior, spread = (
        np.concatenate([getattr(t, a) for t in terms]) for a in ("values", "prior", "spread")
    )
    positive = np.concatenate([np.broadcast_to(term.positive, term.values.shape) for term in terms])
    owner = np.concatenate([np.full(term.values.size, index) for index, term in enumerate(terms)])
    # In units of the spread, which keeps the matrix well conditioned.
    data_normal, data_pull = normal * np.outer(spread, spread), spread * (gradient + normal @ values)
    matrix, pull = data_normal + np.eye(len(values)), data_pull + prior / spread

    def solved(free: np.ndarray) -> tuple[np.ndarray, float]:
        """The best values with the others at 0, and their cost. Negative ones leave one at a time."""
        free = free.copy()
        while True:
            x = np.zeros(len(values))
            x[free] = np.linalg.solve(matrix[np.ix_(free, free)], pull[free])
            if not (positive & (x < 0)).any():
                return x, float(
                    x @ (data_normal @ x - 2 * data_pull) + ((x - prior / spread)[free] ** 2).sum()
                )
            free[np.where(positive, x, 0).argmin()] = False

    free = np.ones(len(values), bool)
    while True:
        best, cost = solved(free)
        optional = [index for index, term in enumerate(terms) if term.demand and free[owner == index].all()]
        for index in optional:
            term = terms[index]
            term.support = (solved(free & (owner != index))[1] - cost) / (term.demand + term.rivalry * vague)
            if np.linalg.norm(best[owner == index] * term.spread) > term.limit * np.linalg.norm(term.spread):
                term.support = 0
        weakest = min(optional, key=lambda index: terms[index].support, default=None)
        if weakest is None or terms[weakest].kept:
            break
        free &= owner != weakest
    for index, term in enumerate(terms):
        term.values = best[owner == index].clip(-term.limit, term.limit) * term.spread


class Nested:
    """An effect whose coefficients are Σ_j basis_j @ values_j, from the simplest form to the freest.

    A free form can imitate other effects, so it must earn its place apart.
    """

    def __init__(self, *forms: tuple[np.ndarray, Term]) -> None:
        self._forms = forms

    @property
    def kept(self) -> bool:
        return any(term.kept for _, term in self._forms)

    def coefficients(self) -> np.ndarray:
        return np.sum([basis @ term.values for basis, term in self._forms], axis=0)

    def _split(self, columns: np.ndarray) -> list[tuple[Term, np.ndarray]]:
        """Each term with its derivatives, from those (coefficients, ...) of the coefficients."""
        flat = np.ascontiguousarray(columns).reshape(len(columns), -1).view(np.float32)
        return [
            (term, (basis.T.astype(np.float32) @ flat).view(np.complex64).reshape(-1, *columns.shape[1:]))
            for basis, term in self._forms
        ]
