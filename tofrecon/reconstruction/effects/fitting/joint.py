"""All effects at once, since each can pass for another."""

import numpy as np

from tofrecon.model._phasors import logarithm, squared, turns
from tofrecon.model.noise import chi_squared_median
from tofrecon.reconstruction.effects.cells import Cells
from tofrecon.reconstruction.effects.fitting import selection
from tofrecon.reconstruction.effects.fitting.bounces import Bounces
from tofrecon.reconstruction.effects.fitting.camera_terms import Gains, Harmonics, Offsets, Tails
from tofrecon.reconstruction.effects.fitting.disagreement import Disagreement, cholesky, whitened
from tofrecon.reconstruction.effects.fitting.selection import Term
from tofrecon.reconstruction.effects.fitting.wraps import refined

Index = np.ndarray | slice
ALL = slice(None)

# A cell's phase is usable from this signal-to-noise ratio.
_LEAST_SNR = 3.0
# No phasor follows the model more closely than this, and a cell's mixing is known to this share.
_MODEL_ERROR, _MIXING_ERROR = 1e-3, 0.7
# A cell sees one surface while its phases vary by less than this, in rad².
_PLAIN = 0.01
_FITTED_CELLS, _TILE = 1600, 8
# As a multiple of the usual squared residual.
_OUTLIER = 2.0
# A step that moves the residuals by less than this share of their variance is the last.
_SETTLED = 0.01
# Dividing by less would turn a wrong prediction into an outlier.
_LEAST_EXCESS = 0.3


class JointFit:
    """The cells' depths, and the terms that explain why their frequencies disagree. Cells are flattened.

        measured = glare + gain × wiggle × exp(i offset) × seen,    seen = amplitude × exp(i k depth) × excess

    Attributes:
        excess: (F, n), 1 plus the indirect light over the direct. `bounces` misses its `remainder`.
        variance: (F, n), of the two parts of a log phasor, from noise; `mixing` is that from uneven depth.
        usable, plain: the cells with a clear signal, and those of them that see one surface.
    """

    def __init__(self, cells: Cells, gains: np.ndarray) -> None:
        self.cells, self.k, self.shape = cells, cells.wavenumbers[:, 0], cells.noise.shape
        self.measured, self._noise = cells.phasors.reshape(len(gains), -1), cells.noise.ravel()
        self._spread = np.minimum(self.k**2 * cells.spread_m2.ravel(), 100)
        self.mixing = (_MIXING_ERROR * 0.5 * self._spread) ** 2
        self.usable = squared(self.measured).mean(axis=0) > _LEAST_SNR**2 * self._noise
        self.plain = self.usable & (self._spread.max(axis=0) < _PLAIN)
        self.disagreement = Disagreement(self.k, cells.one_amplitude)
        self.gains = Gains(gains)
        self.offsets: Offsets | None = None
        self.harmonics: Harmonics | None = None
        self.tails: Tails | None = None
        self.bounces: Bounces | None = None
        self.depth, self.remainder = np.zeros_like(self._noise), np.zeros_like(self.measured)
        rows, columns = np.indices(self.shape).reshape(2, -1)
        sparse = (rows + columns) % max(1, round(self.usable.sum() / _FITTED_CELLS)) == 0
        self._fitted = np.flatnonzero(self.usable & sparse)
        self._tiles = (rows // _TILE * (self.shape[1] // _TILE + 1) + columns // _TILE)[self._fitted]
        self.update()

    def update(self) -> None:
        """Bring `excess`, `seen`, `amplitude`, `variance` and `depth` in line with the terms."""
        self.excess = 1 + self.remainder
        if self.bounces:
            self.excess += self.bounces.predicted()
            self.excess *= np.maximum(_LEAST_EXCESS / (np.abs(self.excess) + 1e-6), 1)
        self._inverse = 1 / self.excess
        clear = self.measured - self.tails.light() if self.tails else self.measured
        self._offsets = self.offsets.phases() if self.offsets else np.zeros_like(self.k)
        fixed = np.exp(self.gains.values).astype(np.float32)[:, None] * turns(self._offsets)
        wiggles = self.harmonics is not None and self.harmonics.coefficients().any()
        # The wiggle depends on the depth that it changes.
        for _ in range(2 if wiggles else 1):
            self._factor = fixed
            if self.harmonics and wiggles:
                self._factor = fixed * self.harmonics.wiggle(self._phase(ALL), self._spread, self._inverse)
            self.seen = clear * (1 / self._factor)
            self.depth = refined(self.seen * self._inverse, self.k, self.depth)
        excess = squared(self.excess)
        self.amplitude = np.sqrt((squared(self.seen).sum(axis=0) + 1e-3 * self._noise) / excess.sum(axis=0))
        self.variance = self._noise / (self.amplitude**2 * excess * squared(self._factor)) + _MODEL_ERROR**2

    def step(self) -> bool:
        """One robust Gauss-Newton step on all terms; whether it has changed next to nothing."""
        at = self._fitted
        covariance = self.disagreement.covariance((self.variance + self.mixing)[:, at])
        noise = np.trace(covariance)
        if self.bounces:
            directions = self.disagreement(self.bounces.remainders(at) * self._inverse[:, at])
            covariance += np.einsum("min,mjn->ijn", directions, directions)
        lower = cholesky(covariance)
        residual = whitened(lower, self.residual(at))
        squares = (residual**2).mean(axis=0)
        usual = max(float(np.median(squares)) / chi_squared_median(len(lower)), 0.05)
        roots = 1 / np.sqrt(1 + squares / (_OUTLIER * usual))
        terms, columns = zip(*self._columns(at), strict=True)
        jacobian = whitened(lower / roots, self.disagreement(np.concatenate(columns)))
        jacobian, residual = jacobian.reshape(len(jacobian), -1), residual * roots
        # In single precision, rounding would outweigh the priors, which alone settle a common gain or shift.
        precise = jacobian.astype(float)
        normal, gradient = precise @ precise.T, precise @ residual.ravel()

        # What no term explains is smooth, so the cells of a tile are far from independent witnesses.
        spread = np.concatenate([term.spread for term in terms])
        change = np.linalg.solve(normal + np.diag(spread**-2), gradient).astype(np.float32)
        left = residual - (change @ jacobian).reshape(residual.shape)
        redundancy = max(
            sum(float((np.bincount(self._tiles, row) ** 2).sum()) for row in left) / left.size, 0.5
        )
        vague = len(lower) * float((1 - noise / np.trace(covariance)).sum())
        vague += max(float((left**2).sum()) - left.size, 0)

        before = np.concatenate([term.values for term in terms])
        selection.step(terms, normal / redundancy, gradient / redundancy, vague / redundancy)
        self.update()
        moved = np.concatenate([term.values for term in terms]) - before
        return float(moved @ normal @ moved) < _SETTLED * usual * residual.size

    def forget_dropped(self) -> None:
        """Leave only the effects that the last step kept."""
        for name in "offsets", "harmonics", "tails", "bounces":
            if (effect := getattr(self, name)) and not effect.kept:
                setattr(self, name, None)

    def residual(self, at: Index = ALL) -> np.ndarray:
        """The disagreement that the terms leave. To first order, it does not count the remainder as one."""
        inverse = self._inverse[:, at]
        logs = logarithm(self.seen[:, at] * turns(-self.k * self.depth[at]) * inverse)
        # Depths that vary within a cell shorten its phasors.
        shortening = 0.5 * np.minimum(self._spread[:, at], 0.5)
        return self.disagreement(logs + self.remainder[:, at] * inverse + shortening)

    def systematic_share(self) -> float:
        """What the residuals of cells two apart have in common, over their variance. Noise has nothing."""
        lower = cholesky(self.disagreement.covariance(self.variance + self.mixing))
        residual = whitened(lower, self.residual()) * (self.usable / (1 + self._spread.max(axis=0) / _PLAIN))
        residual = (residual / np.sqrt(1 + (residual**2).mean(axis=0) / 25)).reshape(-1, *self.shape)
        common = (residual[:, 2:] * residual[:, :-2]).sum() + (residual[..., 2:] * residual[..., :-2]).sum()
        return float(common) / (2 * len(residual) * int(self.usable.sum()))

    def _phase(self, at: Index) -> np.ndarray:
        offsets = np.broadcast_to(self._offsets, self.measured.shape)[:, at]
        return self.k * self.depth[at] + offsets

    def _columns(self, at: np.ndarray) -> list[tuple[Term, np.ndarray]]:
        """Each term with the derivatives (parameters, F, n) of the log phasors."""
        columns: list[tuple[Term, np.ndarray]] = [(self.gains, self.gains.columns(len(at)))]
        if self.offsets:
            columns += self.offsets.columns(at)
        if self.harmonics:
            columns += self.harmonics.columns(self._phase(at), self._spread[:, at], self._inverse[:, at])
        if self.tails:
            # The measured phasor would bring its own noise into the derivative, and bias the fit.
            model = (self._factor * self.excess)[:, at] * turns(self.k * self.depth[at]) * self.amplitude[at]
            columns += self.tails.columns(model, at)
        if self.bounces:
            columns.append((self.bounces, self.bounces.columns(at) * self._inverse[:, at]))
        return columns
