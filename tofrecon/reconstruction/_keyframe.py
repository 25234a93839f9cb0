"""The estimates that one frame lends to the next, as long as they show the same scene."""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon.model import Capture
from tofrecon.model._filters import cell_sums
from tofrecon.model.noise_estimation import NoiseEstimate
from tofrecon.reconstruction.effects.removal import SceneEffects
from tofrecon.reconstruction.signal.analysis import Agreement, Signal

_CELL = 8
# A cell has changed once its samples are this far from another frame's: in standard deviations, beyond this
# share of their amplitude.
_SIGMAS, _DRIFT = 3.0, 0.02
# A noise model holds for other scenes whose level and amplitude differ by up to this share of the amplitude.
# That is unless some part of the image has this multiple of the model's variance.
_LIKE_LIGHT, _MOST_LOCAL_NOISE = 0.2, 3.0


@dataclass(frozen=True, eq=False)
class Keyframe:
    """A frame's noise, the agreement of its frequencies, and its multipath. It holds no pixel's wrap.

    Attributes:
        moves: whether its exposures disagree.
        summary: of its samples, from `summarized`.
        tolerance: (h, w), the mean squared change of a cell's sums that noise and drift explain.
    """

    noise: NoiseEstimate
    agreement: Agreement
    scene: SceneEffects
    moves: bool
    summary: np.ndarray
    tolerance: np.ndarray

    @classmethod
    def of(cls, summary: np.ndarray, signal: Signal, scene: SceneEffects, moves: bool) -> "Keyframe":
        noise = 2 * cell_sums(signal.variance.astype(float), _CELL) * signal.unit**2
        tolerance = _SIGMAS**2 * noise + _DRIFT**2 * summary.var(axis=1).mean(axis=0)
        return cls(signal.noise, Agreement(signal.gains, signal.mismatch), scene, moves, summary, tolerance)

    def changed_share(self, summary: np.ndarray, other: np.ndarray | None = None) -> float:
        """The share of the cells in which a frame differs from this one, or from `other`."""
        other = self.summary if other is None else other
        if not summary.shape == other.shape == self.summary.shape:
            return 1.0
        return float(np.mean(np.square(summary - other).mean(axis=(0, 1)) > self.tolerance))

    def noise_for(self, summary: np.ndarray) -> NoiseEstimate | None:
        """Its noise, if that mostly follows from the level and the other frame is lit alike."""
        if summary.shape != self.summary.shape or np.max(self.noise.scale) > _MOST_LOCAL_NOISE:
            return None
        own, other = (np.array([each.mean(), each.std(axis=1).mean()]) for each in (self.summary, summary))
        is_alike = (np.abs(other - own) <= _LIKE_LIGHT * own[1]).all()
        return replace(self.noise, scale=float(np.mean(self.noise.scale))) if is_alike else None


def summarized(frame: Capture) -> np.ndarray:
    """(F, N, h, w): the sums of the samples over cells. A missing sample counts as 0."""
    with np.errstate(over="ignore", invalid="ignore"):
        samples = frame.samples.astype(np.float32, copy=False)
        sums = cell_sums(samples, _CELL)
        if not np.isfinite(sums).all():
            sums = cell_sums(np.where(np.isfinite(samples), samples, np.float64(0)), _CELL)
    return sums.astype(float)
