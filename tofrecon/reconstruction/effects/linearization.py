"""The fit's unknowns as one vector, and the derivatives of the cells' log phasors and depths by them.

A `Linearization` serves one Gauss-Newton step. It only reads the model; `evidence.py` makes residuals of it.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tofrecon.model._phasors import squared
from tofrecon.model.effects import Prior
from tofrecon.reconstruction.effects.cell_model import CellModel
from tofrecon.reconstruction.effects.geometry import CellGeometry
from tofrecon.reconstruction.effects.illumination import Illumination

GEOMETRY, GAINS, SURFACES, MULTIPATH, NUISANCES = "geometry", "gains", "surfaces", "multipath", "nuisances"
# Among the surfaces' values: the powers of the cosine and the distance in the amplitude, and a curvature that
# the whole view shares, as factors on x², xy and y².
POWERS, CURVATURE = slice(2), slice(2, None)
# The waveform's coherence, and the leak: a cell at an edge always holds a little of the next surface, which
# would otherwise pass for glare.
_NUISANCES = Prior(1.0, [0.5, 0], np.array([0.35, 0.05]))
# The step of the finite difference by the depth.
_STEP_M = 0.01
# The deviations of those powers from Lambert's law: in a vendor's amplitude, and on a surface of any kind.
_VENDORS_POWERS, _ANY_POWERS = (0.3, 0.6), (0.7, 0.6)
# The odds against matte planes, and the deviation of the curvature: half the distance over the radius.
_OTHER_ODDS, _CURVED = 0.25, 0.1


class Block(NamedTuple):
    """A group of unknowns: their current values, and their alternative priors."""

    values: np.ndarray
    priors: list[Prior]


class Linearization:
    """The Jacobian at the current estimate, by the scene's unknowns and then by the camera's.

    Args:
        smoothed_depth: the cells' depths without their noise. At a cell's own noisy depth, any effect that
            compresses the depths would seem to flatten the planes.
        free: the names of the camera's effects that are fitted.

    Attributes:
        scene, camera: their blocks by name.
        places: where each block lies among the `values`.
        cameras_own: the slice of the `values` that holds the camera's effects.
        shifts: (values, n), how each value moves each cell's depth.
        own_spectra: (S, F, n), each cell's possible local indirect light, as changes of its log phasors.
        own_variance: (n,), the variance that this local light causes in the cell's depth.
    """

    def __init__(
        self,
        model: CellModel,
        smoothed_depth: np.ndarray,
        free: list[str],
        geometry: CellGeometry,
        light: Illumination,
        multipath: Block,
        multipath_chance: float,
    ) -> None:
        self._model, self._smoothed_depth, self._free, self._anchors = (
            model,
            smoothed_depth,
            free,
            light.anchors,
        )
        effects, count = model.camera.named, len(model.multipath_factor)
        blocks = {
            name: Block(effects[name].known_values, list(effects[name].priors(model.grid)))
            for name in (GAINS, *free)
        }
        self.scene = {
            GEOMETRY: Block(geometry.values, geometry.priors()),
            GAINS: blocks.pop(GAINS),
            SURFACES: _surfaces(model.cells.depth_m is not None, count > 1),
            MULTIPATH: multipath,
        }
        self.camera = blocks | (
            {NUISANCES: Block(np.array([model.camera.waveform.coherence, 0]), [_NUISANCES])} if free else {}
        )
        parts = {name: block.values for name, block in (self.scene | self.camera).items()}
        self.values, ends = (
            np.concatenate(list(parts.values())),
            np.cumsum([len(part) for part in parts.values()]),
        )
        self.places = {
            name: slice(end - len(part), end) for (name, part), end in zip(parts.items(), ends, strict=True)
        }
        self.cameras_own = slice(
            self.places[MULTIPATH].stop, self.places[NUISANCES].start if free else len(self.values)
        )

        # The logarithm's secant is exact where there is no indirect light too, which its tangent is far from.
        middle = np.sqrt(model.multipath_factor) * (2 / 3) + (1 + model.multipath_factor) / 6
        inverse = middle.conj() / np.maximum(squared(middle), 0.3**2)
        per_light = inverse / light.dimming(multipath.values)
        ones = np.broadcast_to(np.eye(count, dtype=np.complex64)[..., None, None], (count, *inverse.shape))
        self._gains = _flat(ones)
        falloffs = light.off_axis[:, None] * ((model.multipath_factor - 1) * inverse)
        self._light = _flat(np.concatenate([falloffs, light.components * per_light]))
        self._spectra = _flat(light.spectra * per_light)
        self._after = (
            _flat(
                np.concatenate([model.columns(free, smoothed_depth), model.nuisance_columns(smoothed_depth)])
            )
            if free
            else self._light[:0]
        )
        self.own_spectra = _flat(light.own_spectra * (per_light * np.float32(multipath_chance**0.5)))
        self.shifts = self.jacobian(self._depth_changes, slice(None))
        self.own_variance = (self._depth_changes(self.own_spectra) ** 2).sum(axis=0)

    def jacobian(self, seen: Callable[[np.ndarray], np.ndarray], cells: np.ndarray | slice) -> np.ndarray:
        """(values, m): the derivatives of `seen`, a linear map of some cells' log phasors (..., F, n)."""
        gains, light, fields, after = (
            seen(each[..., cells]) for each in (self._gains, self._light, self._spectra, self._after)
        )
        anchors = self._anchors[:, cells].reshape(len(self._anchors), *[1] * (fields.ndim - 2), -1)
        rows, first = np.zeros((len(self.values), *light.shape[1:]), np.float32), self.places[MULTIPATH].start
        own, last = first + len(light), self.places[MULTIPATH].stop
        rows[self.places[GAINS]], rows[first:own], rows[last:] = gains, light, after
        np.multiply(fields[:, None], anchors, out=rows[own:last].reshape(len(fields), -1, *fields.shape[1:]))
        return rows.reshape(len(rows), -1)

    def stretches(self) -> np.ndarray:
        """(the camera's values, n): the derivatives of their `shifts` by the depth."""
        moved = _flat(self._model.columns(self._free, self._smoothed_depth + _STEP_M))
        return (self._depth_changes(moved) - self.shifts[self.cameras_own]) / _STEP_M

    @cached_property
    def strengths(self) -> np.ndarray:
        """The mean change of the usable cells' log phasors per unit of each of the camera's values."""
        columns = self._after[:-2, :, np.flatnonzero(self._model.cells.usable)[::4]]
        return np.sqrt(squared(columns).mean(axis=1)).mean(axis=1) + 1e-6

    def _depth_changes(self, logs: np.ndarray) -> np.ndarray:
        return -(logs.imag * _flat(self._model.depth_weights)).sum(axis=1)


def _surfaces(is_vendors: bool, has_frequencies: bool) -> Block:
    """Give the priors of matte planes and of other surfaces. Their values move no depth.

    At one frequency, the shading is needed as evidence. With several, the planes' bends are.
    """
    zeros, powers = np.zeros(5), np.multiply(is_vendors, _VENDORS_POWERS)
    others = np.r_[_ANY_POWERS, 0, 0, 0] if has_frequencies else np.r_[powers, [_CURVED] * 3]
    return Block(zeros, [Prior(1.0, zeros, np.r_[powers, 0, 0, 0]), Prior(_OTHER_ODDS, zeros, others)])


def _flat(images: np.ndarray) -> np.ndarray:
    return images.reshape(*images.shape[:-2], images.shape[-2] * images.shape[-1])
