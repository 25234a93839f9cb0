"""The data term on phasors, for phase unwrapping and for the descent without upsampling.

It is cheaper than the one on raw measurements. This is the driver of the kernels in `_phasors.py`, with its
own copy of the phasors on the device.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from tofrecon._compute import Backend, Planes, filled, frozen, fused
from tofrecon.model import Sensor
from tofrecon.reconstruction.kernels import _layout as layout, _phasors
from tofrecon.reconstruction.kernels.data_term import DataFit
from tofrecon.reconstruction.signal.analysis import Signal

# The variance of a pixel that lacks a phasor, in squared typical amplitudes.
_UNKNOWN = 1e8


class PhasorTerm:
    """Per pixel, χ² = Σ_f |z_f − a gain_f exp(i k_f depth)|² / variance, for an amplitude a ≥ 0.

    Attributes:
        waves: the planes of the phasors z, corrected for wiggling and offsets.
    """

    def __init__(
        self,
        backend: Backend,
        sensor: Sensor,
        phasors: np.ndarray,
        variance: np.ndarray,
        gains: np.ndarray,
        spread: float = 1.0,
        measured: np.ndarray | None = None,
    ) -> None:
        """Upload phasors (F, H, W) without wiggling error and offsets. Only the sensor's frequencies count.

        Their parts have `spread` times the `variance`. Nothing is known where any of the `measured` is NaN.
        """
        self.backend, self.sensor, self.gains = backend, sensor, gains
        self.planes, self._count = Planes(backend, (variance.shape[0], variance.shape[1])), len(phasors)
        fields = layout.WAVE_PARTS + 2 * self._count
        self.waves = filled(self.planes, fields, _waves, phasors, variance, spread, measured)
        tones, norm, steepness, self._finest = _tones(sensor, tuple(gains.tolist()))
        self._tones = backend.operand(tones), self._count, norm, steepness
        self._period = min(sensor.unambiguous_range_m, 1e6)

    @classmethod
    def of(cls, backend: Backend, signal: Signal) -> "PhasorTerm":
        images, measured = (
            (signal.ideal_phasors, signal.variance),
            None if signal.is_whole else signal.phasors,
        )
        return cls(backend, signal.sensor, *images, signal.gains, signal.ideal_spread, measured)

    def pooled(self, waves: Any, stride: int, noise_slack: float, signal_slack: float) -> Any:
        """Average each pixel with those of its eight neighbours at `stride` whose phasors are like its own.

        A neighbour stops counting at a squared distance of these multiples of the noise's and the power.
        """
        pooled = self.planes.zeros(waves.shape[1])
        self._launch(
            _phasors.pool, self._count, stride, 2.0 * self._count * noise_slack, signal_slack, waves, pooled
        )
        return pooled

    def chosen(
        self,
        waves: Any,
        variance: Any,
        guide: Any,
        bounds: tuple[float, float],
        stride: int,
        *jumps: float,
    ) -> Any:
        """Choose each pixel's wrap by its `waves` and the `guide`, and give a plane of the depths.

        Args:
            variance: a plane of the variance in χ².
            guide: a plane of depths, which counts at 3×3 pixels `stride` apart.
            jumps: the χ² of being a wrap or more from one of them; its share where their phasors are unlike;
                and from what squared distance over the power they are.
        """
        depth, (near, far) = self.planes.zeros(), map(float, bounds)
        self._launch(
            _phasors.choose,
            *self._tones,
            self._finest,
            near,
            far,
            self._period,
            stride,
            *jumps,
            waves,
            variance,
            guide,
            depth,
        )
        return depth

    def surface(
        self, depth: Any, pooled: Any, bounds: tuple[float, float], sigmas: float, stride: int
    ) -> Any:
        """The planes `surface` of a rough depth, which moves to within `sigmas` of each pixel's own.

        The slopes are those on which the differences over `stride` pixels on either side agree.
        """
        surface, (near, far) = self.planes.zeros(layout.SURFACE_FIELDS), map(float, bounds)
        self._launch(
            _phasors.begin, *self._tones, near, far, sigmas, stride, self.waves, pooled, depth, surface
        )
        return surface

    def make_robust(self, usual_misfit: np.ndarray, scale: float, gain_spread: float) -> None:
        """Set what `fit` needs: c over the usual misfit, and how far amplitude and brightness may differ."""
        self._robust = gain_spread, self.waves, filled(self.planes, 1, _scales, usual_misfit, scale)

    def fit(self, surface: Any) -> DataFit:
        """Evaluate a surface, and linearize the term in the depth. Call `make_robust` first."""
        fit = DataFit(self.planes.empty(layout.FIT_WEIGHT), self.planes.empty(layout.MODEL_FIELDS))
        self._launch(_phasors.fit_phasors, *self._tones, *self._robust, surface, *fit)
        return fit

    def linearize(self, surface: Any, fit: DataFit) -> Any:
        return fit.local

    def image(self, planes: Any, index: int) -> np.ndarray:
        """Copy one of these planes to the host."""
        return np.ascontiguousarray(self.backend.to_host(self.planes.view(planes)[index]))

    def _launch(self, kernel: Any, *args: Any) -> None:
        self.backend.launch(kernel, self.planes.shape, *args)


@fused
def _waves(
    phasors: np.ndarray, variance: np.ndarray, spread: float, measured: np.ndarray | None
) -> np.ndarray:
    variance = spread * variance
    if measured is not None:
        missing = np.isnan(measured).any(axis=0)
        phasors, variance = np.where(missing, 0, phasors), np.where(missing, _UNKNOWN, variance)
    return np.stack([variance, *(part for z in phasors for part in (z.real, z.imag))])


@fused
def _scales(usual_misfit: np.ndarray, factor: float) -> np.ndarray:
    return (factor * usual_misfit)[None]


@lru_cache(4)
def _tones(sensor: Sensor, gains: tuple[float, ...]) -> tuple[np.ndarray, float, float, int]:
    """The array `tones`, Σ gain², Σ (gain k)², and the frequency that is most precise."""
    slopes, table = sensor.wavenumbers * gains, np.column_stack([1 / sensor.wrap_lengths_m, gains])
    return frozen(table), float(np.dot(gains, gains)), float(slopes @ slopes), int(slopes.argmax())
