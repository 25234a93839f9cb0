"""Indirect light in the fit: a few numbers for the frame, and a smooth remainder for each surface.

    excess = 1 + (s₀ matte + s₁ beyond + s₂ room + s₃ early) / (shading × intensity) + remainder

s₀ is 1 over the source's `white_amplitude`. `early` stands for what no gathering from the image finds: the
hidden faces of furniture, and the source's reflection in glossy ones.
"""

import numpy as np

from tofrecon._compute import Backend
from tofrecon.model import Source
from tofrecon.model._phasors import squared
from tofrecon.model.multipath import ROOM_SHARE, Patches, indirect_light
from tofrecon.reconstruction.effects.fitting.selection import Term

# The prior: the brightest tenth of a scene has this albedo, and the image's corners get half of the light.
BRIGHT_ALBEDO = 0.6
_FALLOFF, _FALLOFF_SPREAD = np.array([0.0, 0.7]), np.array([0.3, 0.4])
# s₀ to s₃, in units of the first guess at s₀.
_SHARES, _SHARE_SPREAD = np.array([1.0, 1.15, ROOM_SHARE, 0.027]), np.array([0.3, 0.4, 0.07, 0.01])
_MEASURED_SPREAD = 0.1
# Standard deviations of the remainder: as a share of the prediction, of the glossy light, and of hidden light
# as bright as the view. That arrives with any of `_DELAYS`, each spread by a share of itself.
_MATTE_ERROR, _GLOSS_ERROR, _HIDDEN_ERROR = 0.18, 0.6, 0.02
# Delays count in the scene's mean distance.
_EARLY, _DELAYS, _DELAY_WIDTH = 0.12, np.geomspace(0.04, 1.2, 7), 0.2


class Bounces(Term):
    """s₀ to s₃, and the falloff's two terms at the image's corner. Arrays are over the flat cells.

    Args:
        unit: turns a phasor's length into the samples' unit.
    """

    def __init__(
        self, backend: Backend, k: np.ndarray, source: Source | None, unit: float, demand: float
    ) -> None:
        spread = np.r_[_SHARE_SPREAD, _FALLOFF_SPREAD * (_MEASURED_SPREAD if source else 1)]
        super().__init__(np.r_[_SHARES, 0, 0], spread, np.arange(6) < 4, demand)
        self._backend, self._k, self._source, self._unit = backend, k, source, unit
        self._guess = unit / source.white_amplitude if source and source.white_amplitude else 0.0
        self.measured = bool(self._guess)
        if self.measured:
            self.spread[0] = _MEASURED_SPREAD

    def gather(self, patches: Patches, seen: np.ndarray, direct: np.ndarray, usable: np.ndarray) -> None:
        """Predict from phasors (F, n) without their own distance's phase, and the direct amplitudes."""
        count, shape = len(seen), patches.distance_m.shape
        off_axis = 1 - patches.rays[2].ravel() ** 2
        self._corner = max(float(off_axis.max()), 1e-6) ** np.array([1, 2])
        self._off_axis = (np.stack([off_axis, off_axis**2]) / self._corner[:, None]).astype(np.float32)
        self._falloff = _FALLOFF if self._source is None else self._source.falloff * self._corner
        self._shading = patches.shading.ravel()
        # With one frequency the guess is all there is, so it is renewed as the direct light gets clearer.
        if not self._guess or (count == 1 and not self.measured):
            white = direct * self._dimming() / self._shading
            facing = usable & (patches.cosine.ravel() > 0.4)
            self._guess = BRIGHT_ALBEDO / float(np.quantile(white[facing if facing.any() else usable], 0.9))
        light = indirect_light(
            self._backend, patches, (seen * usable).reshape(count, *shape), self._k.ravel()
        )
        area = patches.area.ravel() * usable
        brightness, distance = (
            float(image @ area / area.sum())
            for image in (np.sqrt(squared(seen)).mean(axis=0), patches.distance_m.ravel())
        )
        self._hidden = brightness * (0.3 + light.unseen.ravel())
        early = light.enclosed * self._hidden / (1 - 1j * self._k * _EARLY * distance)
        self._matte = np.stack(
            [part.reshape(count, -1) for part in (light.matte, light.beyond, light.room, early)]
        )
        self._glossy = light.glossy.reshape(count, -1) * (1 / direct)
        phases = self._k.T * _DELAYS[:, None] * distance
        self._delayed = np.exp(1j * phases - 0.5 * (_DELAY_WIDTH * phases) ** 2).astype(np.complex64)[
            ..., None
        ]

    def predicted(self) -> np.ndarray:
        """(F, n). It also sets what `columns` and `remainders` start from."""
        self._scale = self._guess * self._dimming() / self._shading
        self._predicted = np.tensordot(self.values[:4].astype(np.complex64), self._matte, 1) * self._scale
        return self._predicted

    def columns(self, at: np.ndarray) -> np.ndarray:
        falloff = self._predicted[:, at] * self._off_axis[:, None, at]
        return np.concatenate([self._matte[..., at] * self._scale[at], falloff])

    def remainders(self, at: np.ndarray | slice) -> np.ndarray:
        """(m, F, n): the remainder is their sum with weights of variance 1."""
        level = float(max(self.values[0], 0.1))
        hidden = self._delayed * (_HIDDEN_ERROR * level * self._hidden[at] * self._scale[at])
        errors = _MATTE_ERROR * self._predicted[:, at], _GLOSS_ERROR * min(level, 1) * self._glossy[:, at]
        return np.concatenate([errors, hidden])

    def source(self) -> Source:
        falloff = (self._falloff + self.values[4:]) / self._corner
        return Source(self._unit / (self._guess * max(float(self.values[0]), 1e-3)), tuple(falloff))

    def _dimming(self) -> np.ndarray:
        """1 over the source's intensity."""
        return np.exp(((self._falloff + self.values[4:]).astype(np.float32) @ self._off_axis).clip(-3, 3))
