"""The data term on raw measurements: their misfit to ρ(depth), with the amplitude solved for in each pixel.

This is the driver of the kernels in `_data.py`. It keeps its own copy of the measurements on the device, in
the planes that `_layout.py` names.
"""

from typing import Any, NamedTuple

import numpy as np

from tofrecon._compute import Backend, Planes, fused
from tofrecon._compute.layout import BORDER
from tofrecon.model import Sensor
from tofrecon.optim.lifting import IntervalQuadratics
from tofrecon.reconstruction.kernels import _data, _layout as layout
from tofrecon.reconstruction.kernels.intervals import intervals_for
from tofrecon.reconstruction.signal.analysis import Signal

# A weight or a scale that stands in for infinity, and is finite in float32.
_FIXED = 1e20
# How far a pixel's amplitude may stray from its neighbourhood's, as a share of that.
_AMPLITUDE_SPREAD = 0.5
# The grid search of `decode` has so many steps in the shortest wrap.
_DECODE_STEPS_PER_WRAP = 64


class DataFit(NamedTuple):
    """A data term evaluated at a surface: the planes `fit`, and whatever else `linearize` needs."""

    planes: Any
    local: Any = None


class DataTerm:
    """Per pixel, misfit(m) = min over a ≥ 0 of ‖value − a · weight · m‖² + prior_weight (a − amplitude)².

    The model m is ρ(depth), or its mean over a block. `weights` and `values` have one image a channel.
    """

    def __init__(
        self,
        backend: Backend,
        sensor: Sensor,
        values: np.ndarray,
        weights: np.ndarray,
        amplitude: Any = 1.0,
        prior_weight: Any = _FIXED,
    ) -> None:
        shape = values.shape[-2], values.shape[-1]
        self.backend, self.sensor, self.planes = backend, sensor, Planes(backend, shape)
        self.channels = values.shape[0] * values.shape[1]
        self.table = backend.to_device(response_table(sensor, np.zeros(len(values))))
        self.observed = self.planes.zeros(layout.CHANNELS + layout.CHANNEL_FIELDS * self.channels)
        view = self.planes.view(self.observed)
        view[layout.AMPLITUDE] = backend.to_device(amplitude)
        view[layout.PRIOR_WEIGHT] = backend.to_device(prior_weight)
        view[layout.ROBUST_SCALE] = _FIXED
        self.field(layout.VALUE)[...] = backend.to_device(values).reshape(-1, *shape)
        self.field(layout.WEIGHT)[...] = backend.to_device(np.broadcast_to(weights, values.shape)).reshape(
            -1, *shape
        )
        turns = sensor.phase_offset_rad / (2 * np.pi) % 1
        self.uniform = turns.ndim == 1
        if turns.any():
            turns = turns[:, None, None] if self.uniform else turns
            factor = 1 if self.uniform else shape[0] // turns.shape[1]
            turns = turns.repeat(values.shape[1], axis=0).repeat(factor, axis=1).repeat(factor, axis=2)
            self.field(layout.OFFSET)[...] = backend.to_device(turns)

    @classmethod
    def weighted(cls, backend: Backend, signal: Signal, variance: np.ndarray | None = None) -> "DataTerm":
        """Build the term whose misfit is a frame's χ². A `variance` replaces the signal's own."""
        variance = signal.variance if variance is None else variance
        if signal.known_amplitude is not None:
            return cls(
                backend, signal.sensor, *_whitened(signal.measurements, variance, signal.known_amplitude)
            )
        values, weights = _whitened(signal.measurements, variance, signal.gains[:, None, None])
        prior_weight = 1 / ((_AMPLITUDE_SPREAD * signal.amplitude) ** 2 + 0.1 * signal.variance)
        return cls(backend, signal.sensor, values, weights, signal.amplitude, prior_weight)

    def plane(self, index: int) -> Any:
        """A writable view (H, W) of the amplitude, its prior's weight or the robust scale."""
        return self.planes.view(self.observed)[index]

    def field(self, index: int) -> Any:
        """A writable view (channels, H, W) of the values, the weights or the offsets."""
        return self.planes.view(self.observed)[layout.CHANNELS + index :: layout.CHANNEL_FIELDS]

    def correct(self, gains: np.ndarray, phases_rad: np.ndarray) -> None:
        """Give the model a further gain and phase for each frequency and pixel, (F, H, W)."""
        per_frequency = self.channels // len(gains)
        gains, turns = (
            self.backend.to_device(a.repeat(per_frequency, axis=0)) for a in (gains, phases_rad / (2 * np.pi))
        )
        self.field(layout.WEIGHT)[...] *= gains
        self.field(layout.OFFSET)[...] += 1 + turns
        self.uniform = False

    def lifting_cost(self, bounds: tuple[float, float], intervals: int) -> IntervalQuadratics:
        """Approximate each pixel's misfit over the whole range by a parabola in each interval."""
        coefficients = self.planes.zeros(3 * intervals)
        self._scan(_data.fit_cost, bounds, intervals, coefficients)
        return IntervalQuadratics(bounds, self.planes, coefficients)

    def decode(self, bounds: tuple[float, float]) -> Any:
        """Find each pixel's depth of least misfit, by a grid search."""
        depth = self.planes.zeros()
        self._scan(_data.decode, bounds, intervals_for(self.sensor, bounds, _DECODE_STEPS_PER_WRAP), depth)
        return self.planes.view(depth)[0].clip(*bounds)

    def measure(self, depth: Any) -> Any:
        """weight · ρ(depth), shaped (channels, H, W)."""
        out = self.planes.zeros(self.channels)
        self.backend.launch(_data.measure, self.planes.shape, *self.arguments, self.planes.pack(depth), out)
        return self.planes.view(out)

    def flat_surface(self, depth: np.ndarray, brightness: np.ndarray | None = None) -> Any:
        """The planes `surface` of a depth image at any resolution, without slopes."""
        planes = Planes(self.backend, (depth.shape[0], depth.shape[1]))
        surface = planes.zeros(layout.SURFACE_FIELDS)
        planes.view(surface)[layout.DEPTH] = self.backend.to_device(depth)
        if brightness is not None:
            planes.view(surface)[layout.BRIGHTNESS] = self.backend.to_device(brightness)
        return surface

    def reweigh(self, factors: np.ndarray) -> None:
        """Multiply each pixel's χ² by an image (H, W)."""
        roots = self.backend.to_device(np.sqrt(factors))
        self.field(layout.VALUE)[...] *= roots
        self.field(layout.WEIGHT)[...] *= roots

    def fit(self, surface: Any) -> DataFit:
        """Evaluate a surface at any multiple of the resolution. Without upsampling, linearize it too."""
        fit, shape, factor = (
            self.planes.zeros(layout.FIT_MODELS + self.channels),
            self.planes.shape,
            self._factor(surface),
        )
        if factor > 1:
            self.backend.launch(_data.fit_blocks, shape, factor, *self.arguments, surface, fit)
            return DataFit(fit)
        model = self.planes.zeros(layout.MODEL_FIELDS)
        self.backend.launch(_data.fit_pixels, shape, *self.arguments, surface, fit, model)
        return DataFit(fit, model)

    def linearize(self, surface: Any, fit: DataFit) -> Any:
        """Give the planes `model`: the data term's quadratic majorizer at this surface."""
        if fit.local is not None:
            return fit.local
        factor = self._factor(surface)
        fine = Planes(self.backend, (factor * self.planes.shape[0], factor * self.planes.shape[1]))
        model = fine.zeros(layout.MODEL_FIELDS)
        self.backend.launch(_data.linearize, fine.shape, factor, *self.arguments, surface, fit.planes, model)
        return model

    def local_model(self, depth: Any) -> Any:
        """The planes `model` for a depth image at this resolution."""
        return self.fit(self.flat_surface(depth)).local

    def _factor(self, surface: Any) -> int:
        return (len(surface) - 2 * BORDER) // self.planes.shape[0]

    @property
    def arguments(self) -> tuple[Any, Any, int]:
        """What a kernel needs to evaluate the misfit."""
        return self.observed, self.table, self.channels

    def _scan(self, kernel: Any, bounds: tuple[float, float], count: int, out: Any) -> None:
        grid = float(bounds[0]), (bounds[1] - bounds[0]) / count, count
        self.backend.launch(kernel, self.planes.shape, *self.arguments, self.uniform, *grid, out)


@fused
def _whitened(
    measurements: np.ndarray, variance: np.ndarray, gains: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values and the weights, which are 0 for a missing measurement."""
    root = 1 / np.sqrt(2 * variance)
    return np.nan_to_num(measurements) * root, ~np.isnan(measurements) * root * gains[:, None]


def response_table(sensor: Sensor, offsets_rad: np.ndarray) -> np.ndarray:
    """Tabulate ρ over one period as the kernels' `table`, with each frequency's phase offset built in."""
    phases = 2 * np.pi * np.arange(layout.TABLE_STRIDE - 1) / layout.TABLE_SIZE
    angles = phases + sensor.phase_steps_rad[:, None]
    rho = sensor.differences(
        [g(angles + offset) for g, offset in zip(sensor.waveforms, offsets_rad, strict=True)]
    )
    rates = np.repeat(1 / sensor.wrap_lengths_m, rho.shape[1])
    return np.column_stack([rates, rho.reshape(len(rates), -1)])
