"""The one fit of all effects that a capture leaves unknown, since each can pass for another.

With F frequencies a cell has 2F numbers, and its depth and amplitude take two. The rest, and the bends of
what would otherwise be planes, are the evidence. A step linearizes them, and moves to their estimate.
"""

from dataclasses import replace

import numpy as np

from tofrecon._compute import Backend
from tofrecon.model._phasors import squared, turns
from tofrecon.model.effects import Gains, Multipath
from tofrecon.reconstruction.effects import evidence
from tofrecon.reconstruction.effects.cell_model import GAINS, MULTIPATH, REMAINDER, CellModel
from tofrecon.reconstruction.effects.cells import Cells
from tofrecon.reconstruction.effects.geometry import Geometry
from tofrecon.reconstruction.effects.illumination import Illumination
from tofrecon.reconstruction.effects.linearization import Linearization
from tofrecon.reconstruction.effects.posterior import posterior
from tofrecon.reconstruction.effects.start import Bounds, started, unwrapped
from tofrecon.reconstruction.effects.surfaces import smooth_patches
from tofrecon.reconstruction.effects.unknowns import Unknowns

_ROUNDS, _STEPS = 2, 2
# Beyond this misfit, the model has met something that it does not know.
_INEXPLICABLE = 60.0
# For the normals, a depth counts as this share of itself and of its bias off. Less would let an error in a
# normal grow from round to round.
_NORMAL_ERROR, _NORMAL_SHARE = 2e-3, 0.3


class Fit:
    """The model of one frame's cells, and the posterior that has led to it.

    Attributes:
        multipath_chance: that there is any.
        log_odds: that each unknown effect of the camera is there, by its index in the model's chain.
        misfit: 1 if noise and indirect light explain what the model leaves, and else their multiple.
    """

    def __init__(
        self,
        backend: Backend,
        cells: Cells,
        unknowns: Unknowns,
        gains: np.ndarray,
        bounds: Bounds,
        thorough: bool,
    ) -> None:
        self.backend, self.cells, self.unknowns = backend, cells, unknowns
        self.multipath_chance, self.misfit = unknowns.multipath_chance, 1.0
        self.model, self.geometry, self._bounds = started(
            backend, CellModel.of(cells, unknowns, gains), unknowns, bounds
        )
        self._strengths, self._least_variance = Multipath.usual_values(), np.zeros_like(cells.noise)
        for done in range(_ROUNDS):
            # Without the camera's effects, the model is nearly linear, which will do for a quick fit.
            if done and self.explains and (self._has_found_nothing or not (thorough or unknowns.free)):
                break
            if done and (thorough or not self.explains):
                self._unwrap()
            # It shows how much light is hidden. Later misfits have that light in their model already.
            self._first_misfit = self.misfit
            self._gather()
            doubts_camera = thorough or not done or self._has_found_flaws or not self.explains
            for _ in range(_STEPS if thorough else 1):
                self._step(unknowns.free if doubts_camera else [])
                if self._has_found_nothing:
                    break
            self.misfit = evidence.misfit_of(self.model, self.linear)

    def refine(self, cells: Cells) -> None:
        """Go on with the camera as it is, on finer cells. They follow the light into creases."""
        rows, columns = (np.arange(count) * cells.size // self.cells.size for count in cells.noise.shape)

        def enlarged(images: np.ndarray) -> np.ndarray:
            return images.take(rows, axis=-2, mode="clip").take(columns, axis=-1, mode="clip")

        model, self._least_variance = self.model, enlarged(self.shared_variance)
        start = CellModel.of(cells, self.unknowns, np.exp(model.values(GAINS)))
        light = Multipath(np.ones(1), components=enlarged(model.excess - 1)[None])
        effects = *start.effects[:REMAINDER], light, *model.effects[REMAINDER + 1 :]
        start = replace(start, effects=effects, waveform=model.waveform, scattering=model.scattering)
        self.model, self.cells = start.at(enlarged(model.depth), start.amplitude).refined(), cells
        geometry = Geometry.of(cells, self.unknowns.lens, self.geometry.period_m)
        self.geometry = replace(geometry, values=self.geometry.values, deviations=self.geometry.deviations)
        self._unwrap()
        self._gather()
        self._step([])

    @property
    def shared_variance(self) -> np.ndarray:
        """(h, w): what the posterior leaves in each cell's depth."""
        shifts = self.linear.shifts
        variance = ((self.posterior.covariance.astype(np.float32) @ shifts) * shifts).sum(axis=0)
        return np.maximum(variance.reshape(self.cells.noise.shape), self._least_variance)

    @property
    def explains(self) -> bool:
        return self.misfit < _INEXPLICABLE

    @property
    def information(self) -> float:
        """How much the data narrow the prior of the camera's values, in nats."""
        return evidence.information(*self._on_camera)

    @property
    def multipath_strength(self) -> float:
        """That of the light from the visible surfaces, over the usual; at most 1."""
        return float(np.clip(self.model.values(MULTIPATH)[0] / Multipath.usual_values()[0], 0, 1))

    @property
    def multipath_shown(self) -> float:
        """From 0, if the data leave the odds of multipath as they were, to 1 if they double them."""
        before, after = self.unknowns.multipath_chance, self.multipath_chance
        if before == 1:
            return 1.0
        before = max(before, 0.5)
        return float(np.log2(np.clip((1 - before) * after / (before * (1 - after) + 1e-12), 1, 2)))

    @property
    def _has_found_nothing(self) -> bool:
        """Then the model is as it started, and another step would only repeat the last."""
        return not (self.multipath_chance or self._has_found_flaws)

    @property
    def _has_found_flaws(self) -> bool:
        return any(self.model.values(index).any() for index in self.unknowns.free)

    def _unwrap(self) -> None:
        model = self.model
        noise = model.variance.mean(axis=0) * model.amplitude**2
        self.model = unwrapped(self.backend, model, model.direct, noise, self._bounds, self.multipath_chance)

    def _gather(self) -> None:
        """Predict the indirect light from the surfaces as they now seem."""
        model, k, usable = self.model, self.cells.wavenumbers, self.cells.usable
        distance = self.geometry.distances(model.depth)
        seen = model.returned * turns(-k * model.depth) * usable
        bias = squared(seen / model.amplitude - 1).mean(axis=0).clip(0, 1) * usable / (k**2).mean()
        deviation = np.sqrt(model.depth_variance + _NORMAL_SHARE**2 * bias + (_NORMAL_ERROR * distance) ** 2)
        self.patches = smooth_patches(
            self.backend, distance, deviation, self.geometry.ray_image(distance.shape)
        )
        self._noise_m = distance - self.patches.distance_m
        self.light = Illumination.gathered(
            self.backend,
            self.patches,
            seen,
            model.amplitude,
            k.ravel(),
            self.unknowns.source,
            self._strengths,
            self._first_misfit,
        )
        values, chance = self._strengths * self.multipath_chance, self.unknowns.multipath_chance
        model = model.replaced(MULTIPATH, Multipath(values, components=self.light.components, chance=chance))
        self._settle(model, np.zeros(len(self.light.spectra) * len(self.light.anchors)))

    def _settle(self, model: CellModel, remainder: np.ndarray) -> None:
        further = Multipath(
            np.ones(1), components=(self.light.remainder(remainder) * model.inverse_multipath)[None]
        )
        self.model, self._remainder = model.replaced(REMAINDER, further).refined().refined(), remainder

    def _step(self, free: list[int]) -> None:
        model = self.model
        # At a cell's own noisy depth, any effect that compresses the depths would seem to flatten the planes.
        calm = model.at(model.depth - self._noise_m, model.amplitude)
        self.linear = Linearization(
            calm, free, self.geometry, self.light, self._remainder, self.multipath_chance
        )
        terms = []
        if self.cells.disagreement.count:
            terms.append(evidence.disagreement_rows(model, self.linear))
        if self.geometry.triples.size:
            terms.append(evidence.plane_rows(model, self.linear, self.geometry, self.patches, calm.depth))
        data = evidence.weighed(terms, self.linear, model)
        self.posterior = posterior(data, self.linear.scene, self.linear.camera)

        geometry, gains, strengths, remainder, *camera, nuisances = self.linear.split(self.posterior.estimate)
        self.geometry = self.geometry.with_values(geometry)
        self.multipath_chance = float(self.posterior.scene_chances[-1][1:].sum())
        if free == self.unknowns.free:
            self._on_camera = data, self.linear
            self.log_odds = dict(zip(free, self.posterior.camera_log_odds, strict=False))
        if self.multipath_chance > 0.01:
            self._strengths = strengths / self.multipath_chance
        model = model.replaced(GAINS, Gains(gains - gains.mean()))
        for index, values in zip((MULTIPATH, *free), (strengths, *camera), strict=True):
            model = model.replaced(index, model.chain[index].with_values(values))
        self._settle(
            replace(model, waveform=replace(model.waveform, coherence=float(nuisances[0].clip(0, 1)))),
            remainder,
        )
