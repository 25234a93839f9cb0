"""The data term under a blurring lens: the misfit between a frame's measurements and a blurred surface.

This is the driver of the kernels in `_blur.py`. It takes over the planes of a `DataTerm`, and may rewrite
them.
"""

from typing import Any

import numpy as np

from tofrecon._compute import Planes
from tofrecon.model import Downsampling, Sensor
from tofrecon.reconstruction.kernels import _blur, _layout as layout
from tofrecon.reconstruction.kernels.banded import Band, SeparableMap
from tofrecon.reconstruction.kernels.data_term import DataFit, DataTerm, response_table

# Weights of K below this share of the largest are not worth their time.
_FAINT = 0.005


class BlurredTerm:
    """The misfit of `DataTerm`, with the model m = K(e^b ρ(u)) for any K.

    It takes over the planes of `data`. `rough` is a depth (H, W) that fits most of them.

    Attributes:
        coupling: changes δ_j of the light in one block cost curvature · (joint (Σ δ_j)² + alone Σ δ_j²) more
            than their pulls predict. These are (joint, alone).
    """

    def __init__(self, data: DataTerm, imaging: Downsampling, rough: np.ndarray) -> None:
        self.backend, self.sensor, self.planes = data.backend, data.sensor, data.planes
        self._observed, self._channels = data.observed, data.channels
        self._table = self.backend.to_device(response_table(self.sensor, _level_offsets(data, rough)))
        imaging = imaging.with_true_width()
        down, across = (_band(imaging, side) for side in self.planes.shape)
        self._fine = Planes(self.backend, (down.shape[1], across.shape[1]))
        self._light = self._fine.zeros(self._channels)
        self._forward = SeparableMap(self.backend, down, across, self._channels)
        self._backward = SeparableMap(
            self.backend, down.transposed(), across.transposed(), layout.LIGHT_PULLS + self._channels
        )
        self.coupling = _coupling(imaging)

    @property
    def arguments(self) -> tuple[Any, Any, int]:
        return self._observed, self._table, self._channels

    def fit(self, surface: Any) -> DataFit:
        """Blur a surface's light, and compare that with the measurements."""
        launch, channels = self.backend.launch, self._channels
        launch(_blur.emit, self._fine.shape, self._table, channels, surface, self._light)
        fit = DataFit(self.planes.zeros(layout.FIT_WEIGHT), self.planes.zeros(layout.LIGHT_PULLS + channels))
        launch(
            _blur.fit_light,
            self.planes.shape,
            self._observed,
            channels,
            self._forward(self._light),
            *fit,
        )
        return fit

    def light_model(self, fit: DataFit) -> Any:
        """Give the planes `light_model` at full resolution. The next call overwrites them.

        K's rows sum to 1, so Kᵀ of the sensor's curvatures bounds the energy pixel by pixel.
        """
        return self._backward(fit.local)

    def linearize(self, surface: Any, fit: DataFit) -> Any:
        """Give the planes `model`: the data term's quadratic majorizer at this surface."""
        model = self._fine.zeros(layout.MODEL_FIELDS)
        arguments = self._table, self._channels, surface, self.light_model(fit), model
        self.backend.launch(_blur.linearize_light, self._fine.shape, *arguments)
        return model


def first_harmonic(sensor: Sensor) -> np.ndarray:
    """(C,), complex: a phasor z gives the measurements Re(z · this)."""
    return sensor.difference_matrix @ np.exp(1j * sensor.phase_steps_rad)


def _level_offsets(data: DataTerm, rough: np.ndarray) -> np.ndarray:
    """Rewrite the values as if all pixels had the same phase offsets, and return those, (F,).

    An offset belongs to the pixel that receives the light, so ρ could not be blurred before it is applied.
    What the rough depth explains is exchanged exactly, harmonics and all. The rest turns as a sinusoid.
    """
    backend, sensor = data.backend, data.sensor
    if data.uniform:
        return sensor.phase_offset_rad
    shape = len(sensor.frequencies_hz), -1, *rough.shape
    own = np.exp(2j * np.pi * backend.to_host(data.field(layout.OFFSET)).reshape(shape)[:, 0])
    common = np.angle(own.mean(axis=(1, 2))) % (2 * np.pi)
    values, before = (
        backend.to_host(a).reshape(shape) for a in (data.field(layout.VALUE), data.measure(rough))
    )
    turns = (common / (2 * np.pi)).repeat(values.shape[1])
    data.field(layout.OFFSET)[...] = backend.to_device(turns[:, None, None])
    after = backend.to_host(data.measure(rough)).reshape(shape)
    amplitude = (values * before).sum(axis=(0, 1)) / ((before**2).sum(axis=(0, 1)) + 1e-20)

    rest, harmonic = values - amplitude * before, first_harmonic(sensor)
    real, imaginary = np.linalg.pinv(np.stack([harmonic.real, -harmonic.imag], axis=1))
    phasors = np.einsum("c,fchw->fhw", (real + 1j * imaginary).astype(np.complex64), rest)
    change = phasors * (np.exp(1j * common[:, None, None]).astype(np.complex64) * own.conj() - 1)
    rest += (change[:, None] * harmonic.astype(np.complex64)[:, None, None]).real
    present = backend.to_host(data.field(layout.WEIGHT)).reshape(shape) != 0
    levelled = present * (rest + amplitude * after)
    data.field(layout.VALUE)[...] = backend.to_device(levelled).reshape(-1, *rough.shape)
    return common


def _band(imaging: Downsampling, size: int) -> Band:
    seen, weights = imaging.band(size)
    kept = weights[0] > _FAINT * weights.max()
    return Band.of(seen[:, kept], weights[:, kept] / weights[0, kept].sum(), imaging.factor * size)


def _coupling(imaging: Downsampling) -> tuple[float, float]:
    """Compute `coupling` from KᵀK within a block, with all entries off the diagonal taken as equal."""
    taps, places = imaging.band(1)[1][0], np.arange(imaging.factor)
    overlaps = np.correlate(taps, taps, "full")[len(taps) - 1 + places[:, None] - places]
    own, count = overlaps[0, 0] ** 2, imaging.factor**2
    shared = (overlaps.sum() ** 2 - count * own) / (count**2 - count) if count > 1 else own
    # The kernel tells a blurred K by a positive first number.
    return max(float(shared / 2), 1e-12), float((own - shared) / 2)
