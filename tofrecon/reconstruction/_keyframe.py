"""The estimates that one frame lends to the next, as long as they show mostly the same scene."""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon._compute import Table
from tofrecon.model._filters import from_cells
from tofrecon.model.noise_estimation import NoiseEstimate
from tofrecon.reconstruction.effects.removal import SceneEffects
from tofrecon.reconstruction.motion.views import CELL, Flow, View, shifts_of
from tofrecon.reconstruction.signal.analysis import Agreement, Signal

# A noise model holds for other scenes whose level and amplitude differ by up to this share of the amplitude.
# That is unless some part of the image has this multiple of the model's variance.
_LIKE_LIGHT, _MOST_LOCAL_NOISE = 0.2, 3.0


@dataclass(frozen=True, eq=False)
class Keyframe:
    """A frame's noise, the agreement of its frequencies, and its multipath.

    Attributes:
        unit: that of its signal.
        is_restless: whether its exposures disagree.
        cell_noise: that of its `view`.
        scene: None if each frame is to fit its own.
        wraps: its `wrap_guide`, for frames in which not one cell has changed.
    """

    noise: NoiseEstimate
    agreement: Agreement
    unit: float
    is_restless: bool
    view: View
    cell_noise: np.ndarray
    scene: SceneEffects | None = None
    wraps: np.ndarray | None = None

    @classmethod
    def of(cls, view: View, signal: Signal, is_restless: bool) -> "Keyframe":
        cell_noise = view.cell_noise(signal.variance) * signal.unit**2
        return cls(
            signal.noise, Agreement(signal.gains, signal.mismatch), signal.unit, is_restless, view, cell_noise
        )

    def noise_for(self, view: View, flow: Flow | None = None) -> NoiseEstimate | None:
        """Its noise, if the other frame is lit alike. In another scene, it must follow from the level."""
        light, scale = self.view.light, self.noise.scale
        if (
            view.means.shape != self.view.means.shape
            or (np.abs(view.light - light) > _LIKE_LIGHT * light[1]).any()
        ):
            return None
        if not isinstance(scale, np.ndarray):
            return self.noise
        if flow is None:
            return (
                replace(self.noise, scale=float(scale.mean())) if scale.max() <= _MOST_LOCAL_NOISE else None
            )
        cells = np.indices(self.cell_noise.shape)
        rows, columns = np.rint(CELL * (cells + 0.5) + shifts_of(flow.in_cells(CELL, view.shape), *cells))
        return replace(self.noise, scale=from_cells(Table(scale).at(rows, columns), CELL, view.shape))
