"""The forward model as an operator: a chain of effects from depth and amplitude to samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.model._checks import real_array, require_shape
from tofrecon.model.capture import Capture
from tofrecon.model.effects import (
    Blur,
    Effect,
    Gains,
    Grid,
    Harmonics,
    OffsetPolynomial,
    PhaseOffsets,
    Scattering,
)
from tofrecon.model.posterior import Posterior
from tofrecon.model.sensor import Sensor
from tofrecon.model.source import Source

E = TypeVar("E", bound=Effect)


@dataclass(frozen=True, eq=False)
class ForwardModel:
    """samples = optics(waveform(effects(amplitude · exp(i k depth)))), without noise or background.

    Attributes:
        sensor: its frequencies, steps and stated waveforms. Its offsets do not count: they are an effect.
        shape: the sensor's, (H, W).
        effects: those on the light's phasors, in order.
        waveform: turns that light into samples.
        optics: the linear effects on the samples, in order. The first is K, and the others act on its pixels.
        source: the light source, if it is known.
        posterior: what data have shown of the effects that were fitted.
    """

    sensor: Sensor
    shape: tuple[int, int]
    effects: tuple[Effect, ...] = ()
    waveform: Harmonics = Harmonics()  # noqa: RUF009
    optics: tuple[Effect, ...] = (Blur(),)
    source: Source | None = None
    posterior: Posterior | None = None

    @classmethod
    def of(cls, capture: Capture) -> "ForwardModel":
        """All that the capture states. Of its amplitude, that is how the frequencies' means compare."""
        sensor, frequencies, gains = capture.sensor, len(capture.sensor.frequencies_hz), Gains()
        if capture.amplitude is not None:
            means = capture.amplitude.reshape(frequencies, -1).mean(axis=1)
            gains = Gains(np.log(means / means.mean() + 1e-300))
        offsets = PhaseOffsets(np.zeros(frequencies), sensor.phase_offset_rad)
        glare = [Scattering.of(capture.glare)] if capture.glare and capture.glare.share else []
        blur = Blur(np.array([capture.blur_px / capture.upsample]))
        effects = gains, *filter(None, [capture.cover_glass]), offsets
        return cls(
            sensor.without_offsets(), capture.shape, effects, optics=(blur, *glare), source=capture.source
        )

    @cached_property
    def named(self) -> dict[str, Effect]:
        """All its effects in the light's order, by their names. A second one of a kind gets a number."""
        named: dict[str, Effect] = {}
        for effect in *self.effects, self.waveform, *self.optics:
            names = (effect.name + (f"_{number}" if number > 1 else "") for number in count(1))
            named[next(name for name in names if name not in named)] = effect
        return named

    def with_named(self, changes: Mapping[str, Effect]) -> "ForwardModel":
        """The model with other effects in the place of those with these names."""
        chain: list[Any] = [changes.get(name, effect) for name, effect in self.named.items()]
        at = len(self.effects)
        return replace(self, effects=tuple(chain[:at]), waveform=chain[at], optics=tuple(chain[at + 1 :]))

    def with_effects(self, *effects: Effect) -> "ForwardModel":
        """The model with further effects on the light that the scene returns.

        `Harmonics`, `Blur` and `Scattering` act later, and take the place of the model's own.
        """

        def last(kind: type[E], *others: Any) -> list[Any]:
            return [each for each in (*others, *effects) if isinstance(each, kind)][-1:]

        light = [each for each in effects if not isinstance(each, Harmonics | Blur | Scattering)]
        rest = [each for each in self.optics[1:] if not isinstance(each, Scattering)]
        optics = *(last(Blur) or self.optics[:1]), *last(Scattering, *self.optics), *rest
        return replace(
            self, effects=(*light, *self.effects), waveform=last(Harmonics, self.waveform)[0], optics=optics
        )

    def find(self, kind: type[E]) -> E | None:
        """The first effect of this class that has values."""
        return next(
            (each for each in self.named.values() if isinstance(each, kind) and each.values is not None), None
        )

    @cached_property
    def whole_sensor(self) -> Sensor:
        """The `sensor` with the model's harmonics and phase offsets in it."""
        offsets = np.zeros((len(self.sensor.frequencies_hz), 1, 1))
        for effect in self.effects:
            if isinstance(effect, PhaseOffsets | OffsetPolynomial):
                offsets = offsets + effect.radians(Grid(self.sensor, self.shape))
        sensor = self.waveform.sensor(self.sensor)
        return (
            replace(sensor, phase_offset_rad=offsets[:, 0, 0] if offsets[0].size == 1 else offsets)
            if offsets.any()
            else sensor
        )

    def __call__(self, depth: ArrayLike, amplitude: ArrayLike = 1.0) -> np.ndarray:
        """The samples (F, N, H, W) of radial distances (sH, sW). A depth of NaN sends no light."""
        fine, _, lights, directs = self._light(depth, amplitude)
        return self.imaged(self.waveform.samples(lights[-1], directs[-1], fine))

    def imaged(self, images: np.ndarray) -> np.ndarray:
        """Any light (..., sH, sW), also steady light, as the optics bring it to the sensor's pixels."""
        pixels = Grid(self.sensor, self.shape)
        images = self.optics[0](images, replace(pixels, spacing=self.shape[1] / images.shape[-1]))
        for effect in self.optics[1:]:
            images = effect(images, pixels)
        return images

    def vjp(
        self, depth: ArrayLike, amplitude: ArrayLike, weights: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of Σ weights · samples by the depth and by the amplitude, both (sH, sW)."""
        fine, turns, lights, directs = self._light(depth, amplitude)
        pulls = real_array("the weights", weights).astype(float)
        require_shape("the weights", pulls, (len(turns), len(self.sensor.phase_steps_rad), *self.shape))
        # The optics are linear, so their gradients need no input.
        for effect in self.optics[:0:-1]:
            pulls = effect.vjp(pulls, pulls, replace(fine, spacing=1.0))
        by_light, by_direct = self.waveform.samples_vjp(
            lights[-1], directs[-1], self.optics[0].vjp(pulls, pulls, fine), fine
        )
        for effect, light, direct in zip(self.effects[::-1], lights[-2::-1], directs[-2::-1], strict=True):
            by_light = effect.vjp(light, by_light, fine)
            by_direct = by_direct if effect.diffuse else effect.vjp(direct, by_direct, fine)
        total = (by_light + by_direct).conj()
        by_depth = -(self.sensor.wavenumbers[:, None, None] * (total * lights[0]).imag).sum(axis=0)
        return by_depth, (total * turns).real.sum(axis=0)

    def _light(
        self, depth: ArrayLike, amplitude: ArrayLike
    ) -> tuple[Grid, np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """The grid, the light of amplitude 1, and `propagated`."""
        depth, amplitude = (
            real_array("the depth", depth).astype(float),
            real_array("the amplitude", amplitude),
        )
        factor = depth.shape[-1] // self.shape[1] if depth.ndim == 2 else 0
        if not factor or depth.shape != (factor * self.shape[0], factor * self.shape[1]):
            raise InputError(
                f"the depth has shape {depth.shape}; give {self.shape} or a whole multiple of it"
            )
        require_shape("the amplitude", amplitude, (), depth.shape)
        grid, known = Grid(self.sensor, self.shape, 1 / factor), np.isfinite(depth)
        turns = known * np.exp(1j * self.sensor.wavenumbers[:, None, None] * np.where(known, depth, 0))
        return grid, turns, *propagated(self.effects, np.where(known, amplitude, 0) * turns, grid)


def propagated(
    effects: Sequence[Effect], light: np.ndarray, grid: Grid
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The light before each effect and after the last, and the same without what the diffuse ones add."""
    lights, directs = [light], [light]
    for effect in effects:
        same = directs[-1] is lights[-1]
        lights.append(effect(lights[-1], grid))
        directs.append(directs[-1] if effect.diffuse else lights[-1] if same else effect(directs[-1], grid))
    return lights, directs
