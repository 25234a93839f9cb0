"""The forward model on PyTorch's tensors. Only a caller's tensor brings this module in.

It reads each effect's numbers off the NumPy model once, and stands in for the effect with a plain operation:
a product, a sum, a matrix or a table. So the physics stays where it is, and PyTorch differentiates it.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch

from tofrecon.errors import InputError
from tofrecon.model._checks import real_array
from tofrecon.model._light import EffectLike, propagated, returned
from tofrecon.model.effects import Blur, Effect, Grid, Harmonics, Scattering, StrayLight
from tofrecon.model.effects._effect import Factor
from tofrecon.model.effects._harmonics import beyond_cosines, correlated, first_harmonic
from tofrecon.model.glare import _filtered, _responses
from tofrecon.model.imaging import Downsampling
from tofrecon.model.sensor import Sensor
from tofrecon.model.waveform import Sampled, Waveform

# So many cubics follow a smooth waveform to 1e-9, and the corners of a square signal's fall between them.
_CUBICS = 4096

Constant = Callable[[np.ndarray], torch.Tensor]


def as_tensors(depth: Any, amplitude: Any) -> tuple[torch.Tensor, torch.Tensor]:
    """Bring depth and amplitude to the tensors' device, in float64 if a tensor has it, else in float32."""
    given = [each for each in (depth, amplitude) if isinstance(each, torch.Tensor)]
    dtype = torch.float64 if any(each.dtype == torch.float64 for each in given) else torch.float32

    def converted(name: str, values: Any) -> torch.Tensor:
        if not isinstance(values, torch.Tensor):
            values = torch.from_numpy(real_array(name, values).astype(float, order="C"))
        elif values.is_complex() or values.dtype == torch.bool:
            raise InputError(f"{name} must hold real numbers, not values of type {values.dtype}")
        return values.to(given[0].device, dtype)

    return converted("the depth", depth), converted("the amplitude", amplitude)


@lru_cache(16)
def chain_on_tensors(
    effects: tuple[Effect, ...],
    waveform: Harmonics,
    optics: tuple[Effect, ...],
    sensor: Sensor,
    shape: tuple[int, int],
    factor: int,
    dtype: torch.dtype,
    device: torch.device,
) -> Callable[[torch.Tensor, torch.Tensor], torch.Tensor]:
    """The function from depth and amplitude to samples. Cached, so that its numbers go to a GPU once."""

    def constant(values: np.ndarray) -> torch.Tensor:
        kind = dtype.to_complex() if np.iscomplexobj(values) else dtype
        # A tensor that was made during inference could not serve a later step of training.
        with torch.inference_mode(False):
            return torch.tensor(np.ascontiguousarray(values), dtype=kind, device=device)

    fine, pixels, whole = Grid(sensor, shape, 1 / factor), Grid(sensor, shape), waveform.sensor(sensor)
    stages = [stage for effect in effects if (stage := _on_light(effect, fine, constant))]
    lenses = [
        (stage, grid)
        for effect, grid in zip(optics, [fine] + [pixels] * len(optics), strict=False)
        if (stage := _on_samples(effect, grid, constant))
    ]
    waves = [_tabulated(g, constant) for g in beyond_cosines(whole)]
    wavenumbers, steps = (
        constant(each[:, None, None]) for each in (whole.wavenumbers, whole.phase_steps_rad)
    )
    first = constant(first_harmonic(whole))

    def samples(depth: torch.Tensor, amplitude: torch.Tensor) -> torch.Tensor:
        amplitude, phase = returned(torch, wavenumbers, depth, amplitude)
        # PyTorch's complex exponential takes several times as long.
        light = torch.complex(amplitude * phase.cos(), amplitude * phase.sin())
        light, direct = (each[-1] for each in propagated(stages, light, fine))
        coherent = waveform.coherent(light, direct)
        if waves:
            # The gradient of a fainter light's phase would overflow, so it has only its first harmonic.
            coherent = coherent.where(coherent.detach().abs() > torch.finfo(dtype).tiny ** 0.45, 0)
        images = correlated(torch, waves, steps, first, light, coherent)
        for stage, grid in lenses:
            with _full_precision(device):
                images = stage(images, grid)
        return images.contiguous()

    return samples


def _full_precision(device: torch.device) -> AbstractContextManager:
    """Switch off autocast, under which a product of matrices would keep as few as 8 bits of each sample."""
    has_autocast = torch.amp.is_autocast_available(device.type)
    return torch.autocast(device.type, enabled=False) if has_autocast else nullcontext()


@dataclass(frozen=True)
class _Operation:
    function: Callable[[torch.Tensor], torch.Tensor]
    diffuse: bool = False

    def __call__(self, light: torch.Tensor, grid: Grid) -> torch.Tensor:
        return self.function(light)


def _acts_as(effect: Effect, kind: Any) -> bool:
    """Whether an effect acts as this built-in kind does. A user's subclass may not."""
    return type(effect).apply is kind.apply and type(effect).__call__ is kind.__call__


def _on_light(effect: Effect, grid: Grid, constant: Constant) -> EffectLike | None:
    """Give the tensor operation for an effect on the light; None if the effect changes nothing."""
    if effect.values is None:
        return None
    dark = np.zeros((len(grid.sensor.wavenumbers), *(round(n / grid.spacing) for n in grid.shape)), complex)
    if isinstance(effect, Factor) and _acts_as(effect, Factor):
        factor = effect.factor(effect.values, dark, grid)
        return None if (factor == 1).all() else _Operation(constant(factor).mul, effect.diffuse)
    if _acts_as(effect, StrayLight):
        return _Operation(constant(effect(dark, grid)).add, effect.diffuse)
    return _Operation(lambda light: _ThroughNumPy.apply(light, effect, grid, 3), effect.diffuse)


def _on_samples(effect: Effect, grid: Grid, constant: Constant) -> EffectLike | None:
    if isinstance(effect, Blur) and _acts_as(effect, Blur):
        imaging = effect.imaging(grid)
        if not imaging.blur_px:
            return _Operation(partial(_pooled, side=imaging.factor)) if imaging.factor > 1 else None
        down, across = (constant(_matrix(imaging, side)) for side in grid.shape)
        return _Operation(lambda images: down @ images @ across.T)
    if isinstance(effect, Scattering) and _acts_as(effect, Scattering):
        if not (used := effect.known_values != 0).any():
            return None
        shares, widths = effect.known_values[used], np.array(effect.widths_px)[used]
        *bases, responses = _responses(grid.shape, tuple(widths.tolist()))
        operands = *bases, np.tensordot(shares[None], responses, 1)
        return _Scattering(shares, operands=tuple(map(constant, operands)))
    return _Operation(lambda images: _ThroughNumPy.apply(images, effect, grid, 4))


def _pooled(images: torch.Tensor, side: int) -> torch.Tensor:
    return torch.nn.functional.avg_pool2d(images.flatten(0, -4), side).unflatten(0, images.shape[:-3])


def _matrix(imaging: Downsampling, size: int) -> np.ndarray:
    """K along one axis. PyTorch multiplies by it about as fast as it convolves."""
    matrix, (seen, weights) = np.zeros((size, imaging.factor * size)), imaging.band(size)
    np.add.at(matrix, (np.arange(size)[:, None], seen), weights)
    return matrix


@dataclass(frozen=True, eq=False)
class _Scattering(Scattering):
    operands: tuple[torch.Tensor, ...] = field(default=(), kw_only=True)

    def _spread(self, mixtures: np.ndarray, light: Any, grid: Grid) -> Any:
        return _filtered(light, *self.operands)


def _tabulated(g: Waveform, constant: Constant) -> Callable[[torch.Tensor], torch.Tensor]:
    """Any waveform as a table of cubics. They share a spline's knots, and so are the spline."""
    knots = len(g.values) if isinstance(g, Sampled) else 2
    size, within = -(-_CUBICS // knots) * knots, np.linspace(0, 1, 4)
    values = g(2 * np.pi / size * (within[:, None] + np.arange(size)))
    table = constant(np.linalg.solve(np.vander(within), values))

    def wave(phase: torch.Tensor) -> torch.Tensor:
        position = phase * (size / (2 * np.pi))
        start = position.detach().floor()
        t, index = position - start, start.long() % size
        value = table[0].take(index)
        for coefficients in table[1:]:
            value = torch.addcmul(coefficients.take(index), value, t)
        return value

    return wave


class _ThroughNumPy(torch.autograd.Function):
    """A user's effect, by its own `apply` and `vjp`: on the host, on one frame of `axes` axes at a time."""

    @staticmethod
    def forward(context: Any, light: torch.Tensor, effect: Effect, grid: Grid, axes: int) -> torch.Tensor:
        context.save_for_backward(light)
        context.gradient = partial(_framewise, partial(effect.vjp, grid=grid), axes)
        return _framewise(partial(effect, grid=grid), axes, light)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, weights: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return context.gradient(*context.saved_tensors, weights), None, None, None


def _framewise(function: Callable[..., np.ndarray], axes: int, *tensors: torch.Tensor) -> torch.Tensor:
    like = tensors[0]
    # Finite differences need double precision.
    kind = complex if like.is_complex() else float
    frames = [each.numpy(force=True).astype(kind).reshape(-1, *each.shape[-axes:]) for each in tensors]
    results = np.array([function(*frame) for frame in zip(*frames, strict=True)])
    results = results.reshape(*like.shape[:-axes], *results.shape[1:])
    return torch.from_numpy(results if like.is_complex() else results.real).to(like)
