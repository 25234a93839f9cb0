"""The estimates that one frame lends to the next, as long as they show mostly the same scene."""

from dataclasses import dataclass, replace

import numpy as np

from tofrecon.model.noise_estimation import NoiseEstimate
from tofrecon.reconstruction.effects.removal import SceneEffects
from tofrecon.reconstruction.motion.views import View
from tofrecon.reconstruction.signal.analysis import Agreement, Signal

# A noise model holds for other scenes whose level and amplitude differ by up to this share of the amplitude.
# That is unless some part of the image has this multiple of the model's variance.
_LIKE_LIGHT, _MOST_LOCAL_NOISE = 0.2, 3.0


@dataclass(frozen=True, eq=False)
class Keyframe:
    """A frame's noise, the agreement of its frequencies, and its multipath. It holds no pixel's wrap.

    Attributes:
        scene: None if each frame is to fit its own.
        is_restless: whether its exposures disagree.
        cell_noise: that of its `view`.
    """

    noise: NoiseEstimate
    agreement: Agreement
    scene: SceneEffects | None
    is_restless: bool
    view: View
    cell_noise: np.ndarray

    @classmethod
    def of(cls, view: View, signal: Signal, scene: SceneEffects | None, is_restless: bool) -> "Keyframe":
        cell_noise = view.cell_noise(signal.variance) * signal.unit**2
        return cls(
            signal.noise, Agreement(signal.gains, signal.mismatch), scene, is_restless, view, cell_noise
        )

    def noise_for(self, view: View) -> NoiseEstimate | None:
        """Its noise, if that mostly follows from the level and the other frame is lit alike."""
        if view.means.shape != self.view.means.shape or np.max(self.noise.scale) > _MOST_LOCAL_NOISE:
            return None
        is_alike = (np.abs(view.light - self.view.light) <= _LIKE_LIGHT * self.view.light[1]).all()
        return replace(self.noise, scale=float(np.mean(self.noise.scale))) if is_alike else None
