"""The default method's descent under a blurred K.

A blur lets the brightness beside an edge make up for the edge's place, which traps a plain descent. So the
first steps trust the data less in all but the depth: the brightness stays smooth, and the edges have to move.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tofrecon.optim import OptimizeResult, descend
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.blurred_term import BlurredFit, BlurredTerm
from tofrecon.reconstruction.kernels.moves import BlurredMoves
from tofrecon.reconstruction.kernels.prior import Prior, Smoother
from tofrecon.reconstruction.methods.auto.model_error import noise_share

_GRADUATED_STEPS, _EXACT_STEPS, _INNER_ITERATIONS = 10, 4, 12
STEPS = _GRADUATED_STEPS + _EXACT_STEPS
# The first step raises the noise to this share of the amplitude, with limits on the variance's growth.
_FIRST_NOISE, _DOUBT_LIMITS = 0.2, (4.0, 16.0)
# It takes η as this share of itself, and roughness of this many ε for noise.
_FIRST_SHADING, _FIRST_LENIENCY = 0.2, 4.0
# The brightness takes gradient steps on an ill-conditioned problem, and carries on this share of the last.
_MOMENTUM = 0.7
# After a move, the pixels around it adapt. The moves anticipate that by taking this share of the curvature.
_MOVE_CURVATURE = 0.6
_MOVE_PERIOD = 2


@dataclass(frozen=True, eq=False)
class BlurredIterate:
    surface: Any
    fit: BlurredFit
    energy: float


class BlurredDescent:
    """`done` is the number of steps that the job has reported so far, and `total` that of all."""

    def __init__(self, job: Job, data: BlurredTerm, prior: Prior, done: int, total: int) -> None:
        self._data, self._prior = data, prior
        self._report = lambda k: job.progress(done + k, total)
        self._first_doubt = float(np.clip((_FIRST_NOISE / noise_share(job)) ** 2, *_DOUBT_LIMITS))
        self._smoother = Smoother(prior, job.bounds)
        self.moves = BlurredMoves(data, prior, job.bounds, _MOVE_CURVATURE)
        self._model = prior.planes.zeros(layout.MODEL_FIELDS)
        self._velocity = prior.planes.zeros()[:, 0]

    def run(self, surface: Any) -> OptimizeResult[BlurredIterate]:
        for k in range(_GRADUATED_STEPS):
            surface = self._step(surface, self._data.fit(surface), k)
        anchor = None

        def step(x: BlurredIterate, k: int) -> BlurredIterate:
            nonlocal anchor
            retry, anchor = x is anchor, x
            if retry:
                self._velocity[...] = 0
            return self._evaluate(self._step(x.surface, x.fit, _GRADUATED_STEPS + k, move=not retry))

        return descend(
            step,
            self._evaluate(surface),
            lambda x: x.energy,
            max_iterations=_EXACT_STEPS,
            patience=_EXACT_STEPS,
        )

    def _evaluate(self, surface: Any) -> BlurredIterate:
        fit = self._data.fit(surface)
        energy = self._data.planes.total(fit.planes, layout.FIT_ENERGY) + self._prior.energy(surface)
        return BlurredIterate(surface, fit, energy)

    def _step(self, surface: Any, fit: BlurredFit, k: int, move: bool = True) -> Any:
        self._report(k)
        remaining = max(0.0, 1 - k / _GRADUATED_STEPS)
        doubt = self._first_doubt**remaining
        prior = replace(self._prior, shading=self._prior.shading * _FIRST_SHADING**remaining)
        self._data.linearize(surface, fit, self._model)
        self._model[:, layout.BRIGHTNESS_CURVATURE :] /= doubt
        self._smoother.prior = prior
        smoothed = self._smoother(surface, self._model, _INNER_ITERATIONS, _FIRST_LENIENCY / 2**k, shade=True)
        smoothed[:, layout.BRIGHTNESS] += _MOMENTUM * self._velocity
        self._velocity = smoothed[:, layout.BRIGHTNESS] - surface[:, layout.BRIGHTNESS]
        if not move or k % _MOVE_PERIOD:
            return smoothed
        self.moves.prior = replace(prior, strength=prior.strength * doubt)
        moved = self.moves.sweep(smoothed, staggered=(STEPS - 1 - k) // _MOVE_PERIOD % 2 == 1)
        self._velocity *= moved[:, layout.BRIGHTNESS] == smoothed[:, layout.BRIGHTNESS]
        return moved
