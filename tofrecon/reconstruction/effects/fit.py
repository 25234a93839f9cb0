"""The joint fit of multipath and the camera's unknown effects, since each can be mistaken for another.

It works on cells, and changes no sample. A round predicts the indirect light from the current surfaces by
radiosity. Each of its Gauss-Newton steps linearizes the residuals of `evidence.py`, and moves to the Bayesian
model average of `hypotheses.py`. The residuals are of three kinds: how a cell's frequencies disagree about
its depth and amplitude, the curvature of planes, and the shading of surfaces with one albedo.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tofrecon._compute import Backend
from tofrecon.model import ForwardModel, Source
from tofrecon.model._phasors import squared, unit_phasor
from tofrecon.model.posterior import Posterior
from tofrecon.reconstruction._slices import Slices
from tofrecon.reconstruction.effects import evidence, fitted
from tofrecon.reconstruction.effects.cells import Cells
from tofrecon.reconstruction.effects.geometry import CellGeometry
from tofrecon.reconstruction.effects.hypotheses import weighed, without_negative
from tofrecon.reconstruction.effects.illumination import FALLOFF, LIGHT, Illumination
from tofrecon.reconstruction.effects.linearization import (
    GAINS,
    GEOMETRY,
    MULTIPATH,
    NUISANCES,
    Block,
    Linearization,
)
from tofrecon.reconstruction.effects.start import FEWEST_CELLS, Bounds, initial_model, unwrapped
from tofrecon.reconstruction.effects.surfaces import smooth_patches
from tofrecon.reconstruction.effects.unknowns import Unknowns

# Beyond this `misfit`, the frame has an effect that the model lacks, and the fit is not used to correct it.
_INEXPLICABLE = 60.0
# A round is not repeated if it has raised the mean bias by less than this share.
_CONVERGED = 0.08
# Effects that the model average leaves out still move a little when the light is held positive. Below this
# total, they are not worth removing from each frame.
_TRACE_RAD = 1e-3


class Round(NamedTuple):
    """The plan of one round: a prediction of the indirect light, and then some Gauss-Newton steps.

    Attributes:
        cells: about how many cells the frame is split into.
        senders: about how many blocks of them send light.
        anchors: the number of `Illumination.anchors` along the image's longer side.
        unwraps: whether the cells' wraps are chosen anew first.
        refits_camera: whether the camera's effects are fitted too.
    """

    cells: int
    senders: int
    anchors: int
    steps: int
    unwraps: bool = False
    refits_camera: bool = True


class EffectsFit:
    """The state of one frame's fit: the model of its cells, and the evidence for that model.

    Attributes:
        multipath_chance: the probability that the frame has any multipath.
        misfit: the residuals' χ² over what noise and local indirect light explain; at least 1.
        posterior: this frame's own evidence on the camera's effects; None if none is unknown.
    """

    def __init__(self, backend: Backend, cells: Cells, unknowns: Unknowns, bounds: Bounds) -> None:
        self.backend, self.unknowns = backend, unknowns
        self.multipath_chance, self.misfit, self._first_misfit = unknowns.multipath_chance, 1.0, 1.0
        self.model, self.geometry, self._bounds = initial_model(backend, cells, unknowns, bounds)
        self.posterior: Posterior | None = None
        self._earlier: np.ndarray | None = None
        self._least_variance: np.ndarray | float = 0.0
        self._biases_m: list[float] = []

    def run(self, cells: Cells, plan: Round) -> Slices[None]:
        """Run one round on these cells, which may be finer than the last. It yields between slices."""
        yield True
        if cells is not self.cells:
            self._move_to(cells)
        if plan.unwraps or not self.explains:
            self.model = unwrapped(self.backend, self.model, self._bounds, self.multipath_chance)
            yield True
        # The misfit from before the indirect light is modelled measures the light from surfaces out of view.
        if len(self._biases_m) == 1:
            self._first_misfit = self.misfit
        yield from self._predict_multipath(plan)
        for _ in range(plan.steps):
            yield True
            yield from self._step(self.unknowns.free if plan.refits_camera else [])
            if self.has_found_nothing:
                break
        self.misfit = evidence.misfit_of(self.model, self.linear)
        self._biases_m.append(float(np.abs(self.model.bias_m[cells.usable]).mean()))

    @property
    def cells(self) -> Cells:
        return self.model.cells

    @property
    def camera(self) -> ForwardModel:
        """The camera's fitted effects in the capture's unit, with this frame's and all earlier evidence."""
        unit = self.unknowns.unit
        found = self.unknowns.model.with_named(
            {name: each.rescaled(unit) for name, each in self.model.camera.named.items()}
        )
        earlier = self.unknowns.model.posterior
        return replace(
            found, posterior=earlier + self.posterior if earlier and self.posterior else self.posterior
        )

    @property
    def source(self) -> Source:
        """The fitted light source, in the cells' unit of amplitude."""
        return self.light.source_at(self._values)

    @property
    def source_in_capture(self) -> Source | None:
        """The fitted light source in the capture's unit; None unless multipath and amplitudes show it."""
        source, unit = self.source, self.unknowns.capture_unit
        if not (unit and source.white_amplitude and self.multipath_chance > 0.5):
            return None
        return replace(source, white_amplitude=unit * source.white_amplitude)

    @property
    def shared_variance(self) -> np.ndarray:
        """(h, w): the variance in m² that the fitted values' uncertainty causes in each cell's depth."""
        shifts = self.linear.shifts
        variance = ((self._covariance.astype(np.float32) @ shifts) * shifts).sum(axis=0)
        return np.maximum(variance.reshape(self.cells.noise.shape), self._least_variance)

    @property
    def explains(self) -> bool:
        """Whether the model fits well enough to correct the frame."""
        return self.misfit < _INEXPLICABLE

    @property
    def multipath_strength(self) -> float:
        """The strength of the indirect light from visible surfaces, over the usual one; at most 1."""
        return float(np.clip(self._values[LIGHT][0], 0, 1))

    @property
    def has_converged(self) -> bool:
        """Whether the last round has hardly raised the mean bias.

        Multipath rounds off the creases that cause it, so a deep bin shows more of it with each round.
        """
        return len(self._biases_m) > 1 and self._biases_m[-1] <= (1 + _CONVERGED) * self._biases_m[-2]

    @property
    def has_found_flaws(self) -> bool:
        return any(np.any(self.model.camera.named[name].values) for name in self.unknowns.free)

    @property
    def has_found_nothing(self) -> bool:
        """Whether there is neither multipath nor a flaw, so that another step would repeat the last."""
        return not (self.multipath_chance or self.has_found_flaws)

    def _move_to(self, cells: Cells) -> None:
        """Carry the model over to finer cells."""
        rows, columns = (np.arange(count) * cells.size // self.cells.size for count in cells.noise.shape)

        def enlarged(images: np.ndarray) -> np.ndarray:
            return images.take(rows, axis=-2, mode="clip").take(columns, axis=-1, mode="clip")

        model, self._least_variance = self.model, enlarged(self.shared_variance)
        depth = enlarged(model.depth) if cells.depth_m is None else cells.depth_m
        self.model = model.changed(
            cells=cells,
            multipath_factor=enlarged(model.multipath_factor),
            depth=depth,
            amplitude=enlarged(model.amplitude),
        )
        geometry = CellGeometry.of(cells, self.unknowns.lens, self.geometry.period_m)
        self.geometry = replace(geometry, values=self.geometry.values, deviations=self.geometry.deviations)

    def _predict_multipath(self, plan: Round) -> Slices[None]:
        """Predict the indirect light from the current estimate of the surfaces."""
        model, cells, k = self.model, self.cells, self.cells.wavenumbers
        distance = self.geometry.distances(model.depth)
        relative = model.returned * unit_phasor(-k * model.depth) / model.amplitude
        bias = squared(relative - 1).mean(axis=0).clip(0, 1) * cells.usable / (k**2).mean()
        # Without the bias's share, an error in a normal would grow from round to round.
        deviation = np.sqrt(
            model.depth_variance + fitted.NORMAL_SHARE**2 * bias + (fitted.NORMAL_ERROR * distance) ** 2
        )
        self.patches = smooth_patches(
            self.backend, distance, deviation, self.geometry.ray_image(distance.shape)
        )
        self._noise_m = distance - self.patches.distance_m
        self._planar = self.geometry.on_planes(self.patches)
        by_range = evidence.range_factor(model, self._planar, self.patches)
        yield True
        light = yield from Illumination.by_radiosity(
            self.backend,
            cells,
            self.patches,
            relative,
            model.amplitude / by_range,
            self.unknowns.source,
            self._earlier,
            self._first_misfit,
            plan.anchors,
            plan.senders,
        )
        self.light, self._by_range = light, by_range
        self._priors = light.priors(self.unknowns.multipath_chance)
        # Where no earlier round has found any, the light starts at 0, which is exact for a scene without
        # bounces.
        self._values = np.r_[light.falloff, np.asarray(self._priors[0].mean)[LIGHT]]
        if self._earlier is not None:
            self._values[LIGHT.start : light.remainder.start] = self.multipath_chance * self._earlier[LIGHT]
        self.model = model.changed(multipath_factor=1 + light.indirect(self._values))

    def _step(self, free: list[str]) -> Slices[None]:
        """Take one Gauss-Newton step in the scene's unknowns, and in the camera's effects named in `free`."""
        model, smoothed_depth = self.model, self.model.depth - self._noise_m
        self.linear = linear = Linearization(
            model,
            smoothed_depth,
            free,
            self.geometry,
            self.light,
            Block(self._values, self._priors),
            self.multipath_chance,
        )
        yield True
        terms = []
        if self.cells.disagreement.count:
            terms.append(evidence.disagreement_rows(model, linear))
        if self._planar.shape[1] >= FEWEST_CELLS:
            planes = replace(self.geometry, triples=self._planar)
            terms.append(evidence.plane_rows(model, linear, planes, self.patches, smoothed_depth))
            if self.cells.has_amplitude:
                terms.append(
                    evidence.shading_rows(
                        model, linear, self._planar, self.patches, self._by_range, self.light
                    )
                )
        yield True
        (sharp, data), earlier = evidence.summed(terms, linear, model), self.unknowns.model.posterior
        sizes = {name: len(block.values) for name, block in linear.camera.items()}
        if earlier and free:
            known = earlier.on({name: len(block.values) for name, block in linear.scene.items()} | sizes)
            sharp, data = sharp + known, data + known
        yield True
        priors = [[block.priors for block in each.values()] for each in (linear.scene, linear.camera)]
        # By sharp planes alone, the widest kind of multipath would win wherever the model errs at all.
        average = weighed(sharp, data, priors[0], priors[1], sharp_kinds=self.cells.disagreement.count > 0)

        first = linear.places[MULTIPATH].start + LIGHT.start
        estimate = without_negative(average, np.arange(first, first + len(self.light.components)))
        if free:
            own = linear.cameras_own
            traces = (average.estimate[own] == 0) * np.abs(estimate[own]) * linear.strengths
            estimate[own] *= (traces == 0) | (traces.sum() > _TRACE_RAD)
        found = {name: estimate[place] for name, place in linear.places.items()}
        self.geometry, self._covariance = self.geometry.with_values(found[GEOMETRY]), average.covariance
        self._values = found[MULTIPATH]
        self.multipath_chance = float(average.scene_chances[-1][1:].sum())
        if self.multipath_chance > 0.01:
            self._earlier = np.r_[
                self._values[FALLOFF],
                self._values[LIGHT.start : self.light.remainder.start] / self.multipath_chance,
            ]
        found[GAINS] = found[GAINS] - found[GAINS].mean()
        effects = model.camera.named
        camera = model.camera.with_named(
            {name: effects[name].with_values(found[name]) for name in (GAINS, *free)}
        )
        if free:
            camera = replace(
                camera, waveform=replace(camera.waveform, coherence=float(found[NUISANCES][0].clip(0, 1)))
            )
            added = average.on_camera + earlier.on(sizes) * -1 if earlier else average.on_camera
            self.posterior = Posterior(
                sizes, added.convex(), dict(zip(free, average.camera_log_odds, strict=False))
            )
        self.model = model.changed(camera=camera, multipath_factor=1 + self.light.indirect(self._values))
