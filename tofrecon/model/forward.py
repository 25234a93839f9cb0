"""The forward model: a chain of physical effects from depth and amplitude to raw samples, with derivatives.

A `ForwardModel` is the one description of a camera, for simulation, fitting and calibration alike. It is
immutable, changes none of its inputs, and holds no solver.
"""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.model._checks import real_array, require_shape
from tofrecon.model._light import propagated, returned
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
        """Build the model of all that a capture states. A stored amplitude gives the frequencies' gains."""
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
        """All effects by name, in the order in which the light passes them. A repeated name gets a number."""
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

    @overload
    def __call__(
        self, depth: np.ndarray | Sequence[Any], amplitude: np.ndarray | float = 1.0
    ) -> np.ndarray: ...
    @overload
    def __call__(self, depth: Any, amplitude: Any = 1.0) -> Any: ...
    def __call__(self, depth: Any, amplitude: Any = 1.0) -> Any:
        """The samples (..., F, N, H, W) of radial distances (..., sH, sW). A depth of NaN sends no light.

        The amplitude is a number, or images that broadcast over the depth's leading axes. If either is a
        PyTorch tensor, so are the samples, and they carry its gradients. The effects' values are held fixed.
        """
        # A tensor can only come from a caller who has imported PyTorch.
        tensor = getattr(sys.modules.get("torch"), "Tensor", ())
        if isinstance(depth, tensor) or isinstance(amplitude, tensor):
            from tofrecon.model._tensors import as_tensors, chain_on_tensors

            depth, amplitude = as_tensors(depth, amplitude)
            chain = self.effects, self.waveform, self.optics, self.sensor, self.shape
            factor = self._factor(depth, amplitude)
            return chain_on_tensors(*chain, factor, depth.dtype, depth.device)(depth, amplitude)
        fine, depth, amplitude = self._checked(depth, amplitude)
        if depth.ndim == 2:
            return self._samples(depth, amplitude, fine)
        samples = np.empty((*depth.shape[:-2], *self._frame_shape))
        for at in np.ndindex(depth.shape[:-2]):
            samples[at] = self._samples(depth[at], amplitude[at], fine)
        return samples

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
        """The gradients of Σ weights · samples by the depth and by the amplitude, in the depth's shape."""
        fine, depth, amplitude = self._checked(depth, amplitude)
        weights = real_array("the weights", weights).astype(float)
        require_shape("the weights", weights, (*depth.shape[:-2], *self._frame_shape))
        if depth.ndim == 2:
            return self._gradients(depth, amplitude, weights, fine)
        by_depth, by_amplitude = np.empty((2, *depth.shape))
        for at in np.ndindex(depth.shape[:-2]):
            by_depth[at], by_amplitude[at] = self._gradients(depth[at], amplitude[at], weights[at], fine)
        return by_depth, by_amplitude

    @property
    def _frame_shape(self) -> tuple[int, ...]:
        return len(self.sensor.frequencies_hz), len(self.sensor.phase_steps_rad), *self.shape

    def _factor(self, depth: Any, amplitude: Any) -> int:
        """The depth's resolution over the sensor's, if both shapes are right."""
        shape, given = tuple(depth.shape), tuple(amplitude.shape)
        factor = shape[-1] // self.shape[1] if len(shape) >= 2 else 0
        if not factor or shape[-2:] != (factor * self.shape[0], factor * self.shape[1]):
            raise InputError(
                f"the depth has shape {shape}; its last axes must be {self.shape} or a whole multiple of it"
            )
        if given not in ((), shape) and (
            len(given) > len(shape)
            or given[-2:] not in (shape[-2:], (1, 1))
            or any(side not in (1, full) for side, full in zip(given[::-1], shape[::-1], strict=False))
        ):
            raise InputError(
                f"the amplitude has shape {given}, and the depth {shape}; give a number, "
                "or images that broadcast over the depth's batch axes"
            )
        return factor

    def _checked(self, depth: ArrayLike, amplitude: ArrayLike) -> tuple[Grid, np.ndarray, np.ndarray]:
        """The grid of the depth's points, and both as arrays on it."""
        depth = real_array("the depth", depth).astype(float)
        amplitude = real_array("the amplitude", amplitude)
        fine = Grid(self.sensor, self.shape, 1 / self._factor(depth, amplitude))
        return fine, depth, np.broadcast_to(amplitude, depth.shape) if depth.ndim > 2 else amplitude

    def _light(
        self, depth: np.ndarray, amplitude: np.ndarray, fine: Grid
    ) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """Give one frame's light of amplitude 1, and what `propagated` makes of its actual light."""
        amplitude, phase = returned(np, self.sensor.wavenumbers[:, None, None], depth, amplitude)
        turns = np.exp(1j * phase)
        return turns, *propagated(self.effects, amplitude * turns, fine)

    def _samples(self, depth: np.ndarray, amplitude: np.ndarray, fine: Grid) -> np.ndarray:
        _, lights, directs = self._light(depth, amplitude, fine)
        return self.imaged(self.waveform.samples(lights[-1], directs[-1], fine))

    def _gradients(
        self, depth: np.ndarray, amplitude: np.ndarray, pulls: np.ndarray, fine: Grid
    ) -> tuple[np.ndarray, np.ndarray]:
        turns, lights, directs = self._light(depth, amplitude, fine)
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
        return by_depth, np.isfinite(depth) * (total * turns).real.sum(axis=0)
