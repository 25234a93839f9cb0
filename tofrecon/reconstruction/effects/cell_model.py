"""The forward model on cells, with each cell's depth and amplitude solved for, and its derivatives.

This is variable projection (Golub and Pereyra, 1973): the fit's own unknowns are then only the effects'
values. A `CellModel` never changes; `changed` makes a new one.
"""

from functools import cached_property

import numpy as np

from tofrecon.model import Cosine, ForwardModel
from tofrecon.model._filters import box_mean
from tofrecon.model._phasors import logarithm, squared, unit_phasor
from tofrecon.model.effects import Effect, Gains, Grid
from tofrecon.model.forward import propagated
from tofrecon.model.sensor import fundamentals
from tofrecon.reconstruction.effects.cells import Cells

# The least relative error of a phasor: none follows the model more closely.
_MODEL_ERROR = 1e-3
# Indirect light may cancel the direct. Dividing by less than this share of it would only amplify errors.
LEAST_LIGHT = 0.3


class CellModel:
    """The cells' best depths and amplitudes under a given camera and multipath. Images are ([F,] h, w).

    Args:
        camera: each of its effects has values.
        multipath_factor: all light over the direct light, which is 1 + the complex multipath ratio.
        depth, amplitude: from where Gauss-Newton steps start. The depth decides the wraps.

    Attributes:
        returned: the measured light as the scene returned it, with the camera's effects taken out.
        gains: (F, 1, 1), the factor on each frequency's power.
        weights: the squared amplitude of all of a cell's light, as the sensor gets it.
    """

    def __init__(
        self,
        cells: Cells,
        camera: ForwardModel,
        multipath_factor: np.ndarray,
        depth: np.ndarray,
        amplitude: np.ndarray,
    ) -> None:
        self.cells, self.camera, self.multipath_factor, self.depth, self.amplitude = (
            cells,
            camera,
            multipath_factor,
            depth,
            amplitude,
        )
        self.grid = Grid(camera.sensor, cells.shape, cells.size)
        self._first = fundamentals(camera.sensor).astype(np.complex64)[:, None, None]
        gains = np.exp(2 * sum(each.known_values for each in camera.effects if isinstance(each, Gains)))
        self.gains = squared(self._first) * np.reshape(gains, (-1, 1, 1)).astype(np.float32)
        power = squared(multipath_factor) + (0.1 * LEAST_LIGHT) ** 2
        self.inverse_factor, strengths, k = (
            multipath_factor.conj() / power,
            self.gains * power,
            cells.wavenumbers,
        )
        self.depth_weights = k * strengths / (k**2 * strengths).sum(axis=0)
        shares, least = strengths / strengths.sum(axis=0), 0.1 * np.sqrt(np.minimum(cells.noise, 1))
        clear = cells.phasors
        for effect in camera.optics[:0:-1]:
            clear = effect.undo(clear, self.grid)
        wiggles = bool(np.any(camera.waveform.values)) or not all(
            isinstance(g, Cosine) for g in camera.sensor.waveforms
        )
        for step in range(3 if wiggles else 2):
            # The harmonics follow the light that the model predicts, so they need its latest depth.
            if wiggles or not step:
                self.returned = self._returned(
                    clear - self._wiggle(self._coherent(self.depth)) if wiggles else clear
                )
            self.direct = self.returned * self.inverse_factor
            self._ratio = self.direct * unit_phasor(-k * self.depth) / self.amplitude
            if step < 1 + wiggles:
                self.depth = self.depth + (self.depth_weights * np.angle(self._ratio)).sum(axis=0)
                self.amplitude = np.maximum(
                    self.amplitude * (shares * np.abs(self._ratio)).sum(axis=0), least
                )
        self.weights = strengths * self.amplitude**2

    def changed(self, **changes: object) -> "CellModel":
        """Solve again, with some of the constructor's arguments replaced."""
        own = {
            name: getattr(self, name)
            for name in ("cells", "camera", "multipath_factor", "depth", "amplitude")
        }
        return CellModel(**own | changes)  # type: ignore[arg-type]

    @cached_property
    def logs(self) -> np.ndarray:
        """The complex residuals log(measured / model), corrected for the spread of depths in a cell."""
        return logarithm(self._ratio) + 0.5 * np.minimum(self.cells.phase_variance, 0.5)

    @cached_property
    def variance(self) -> np.ndarray:
        """The variance that noise causes in the real and the imaginary part of `logs`."""
        return self.cells.noise / self.weights + _MODEL_ERROR**2

    @cached_property
    def distortion(self) -> np.ndarray:
        """The variance in each part of `logs` from errors that neighbours share."""
        return self.cells.distortion / self.weights

    @cached_property
    def depth_variance(self) -> np.ndarray:
        return (self.depth_weights**2 * self.variance).sum(axis=0)

    @cached_property
    def bias_m(self) -> np.ndarray:
        """The distance that the indirect light adds to each cell's depth."""
        return (self.depth_weights * np.angle(self.multipath_factor)).sum(axis=0)

    def columns(self, names: list[str], depth: np.ndarray) -> np.ndarray:
        """(values, F, h, w): the log phasors' derivatives at this depth by the named effects' values."""
        camera, grid = self.camera, self.grid
        lights = propagated(camera.effects, self._direct(depth) * self.multipath_factor, grid)[0]
        # Of each light, the part that grows with the cell's amplitude.
        added = propagated(camera.effects, np.zeros_like(self.multipath_factor), grid)[0]
        carriers = [light - stray for light, stray in zip(lights, added, strict=True)]
        coherent = self._coherent(depth)
        # The measured light would bring a cell's own noise into its derivative, and bias the fit.
        predicted = self._first * lights[-1] + self._wiggle(coherent)
        inputs = [*lights[:-1], coherent, *[predicted] * len(camera.optics)]
        outputs = [*carriers[1:], *[self._first * carriers[-1]] * (1 + len(camera.optics))]
        least = (0.1 * LEAST_LIGHT * self.amplitude) ** 2
        columns = []
        for (name, effect), light, carrier in zip(camera.named.items(), inputs, outputs, strict=True):
            if name in names:
                assert effect.values is not None
                slopes = effect.by_values(effect.values, light, grid).astype(light.dtype, copy=False)
                columns.append(slopes * (carrier.conj() / (squared(carrier) + least)))
        return np.concatenate(columns)

    def nuisance_columns(self, depth: np.ndarray) -> np.ndarray:
        """The log phasors' derivatives by the waveform's coherence and by the leak between cells."""
        light, direct = self._arriving(depth)
        wiggle = self._wiggle(light) - self._wiggle(direct)
        leak = self._first * (box_mean(light, 1) - light)
        return np.array([wiggle, leak]) * ((self._first * light).conj() / self.weights)

    def _direct(self, depth: np.ndarray) -> np.ndarray:
        return self.amplitude * unit_phasor(self.cells.wavenumbers * depth)

    def _arriving(self, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give all light that reaches the sensor, and the part of it that has a single delay."""
        direct, effects = self._direct(depth), self.camera.effects
        return _through(effects, direct * self.multipath_factor, self.grid), _through(
            [e for e in effects if not e.diffuse], direct, self.grid
        )

    def _coherent(self, depth: np.ndarray) -> np.ndarray:
        return self.camera.waveform.coherent(*self._arriving(depth))

    def _wiggle(self, light: np.ndarray) -> np.ndarray:
        return self.camera.waveform(light, self.grid) - self._first * light

    def _returned(self, first_harmonic: np.ndarray) -> np.ndarray:
        light = first_harmonic / self._first
        for effect in self.camera.effects[::-1]:
            light = effect.undo(light, self.grid)
        return light


def _through(effects: "list[Effect] | tuple[Effect, ...]", light: np.ndarray, grid: Grid) -> np.ndarray:
    for effect in effects:
        light = effect(light, grid)
    return light
