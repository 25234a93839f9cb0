"""All unknowns of a fit as one vector, and how the cells follow them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tofrecon.model._phasors import squared
from tofrecon.model.effects import Prior
from tofrecon.reconstruction.effects.cell_model import GAINS, MULTIPATH, CellModel
from tofrecon.reconstruction.effects.geometry import Geometry
from tofrecon.reconstruction.effects.illumination import Illumination
from tofrecon.reconstruction.effects.posterior import root_of

# The waveform's coherence, and the leak: a cell at an edge always holds a little of the next surface, which
# would otherwise pass for glare.
_NUISANCES = Prior(1.0, [0.5, 0], np.array([0.35, 0.05]))
# The remainder's deviation under each alternative of `Multipath`: none, a room, an open set-up.
_REMAINDER = 0.0, 1.0, 0.5
_STEP_M = 0.01


class Linearization:
    """The values: geometry, gains, multipath and its remainder, then the camera's, then the nuisances.

    Attributes:
        scene, camera: for each block of values, its alternatives.
        cameras_own: where the camera's values lie.
        shifts: (values, n), how each moves each cell's depth.
        own_spectra: (S, F, n), the indirect light that each cell may have for itself, as changes of its logs.
        own_variance: (n,), what that does to its depth.
    """

    def __init__(
        self,
        model: CellModel,
        free: list[int],
        geometry: Geometry,
        light: Illumination,
        remainder: np.ndarray,
        multipath_chance: float,
    ) -> None:
        self._model, self._free, self._anchors = model, free, light.anchors
        grid, chain = model.grid, model.chain
        multipath = [
            replace(
                prior,
                mean=np.r_[prior.mean, deviation * light.lean],
                deviation=np.r_[np.diag(root_of(prior)), deviation * (1 - light.lean)],
            )
            for prior, deviation in zip(chain[MULTIPATH].priors(grid), _REMAINDER, strict=True)
        ]
        self.scene = [geometry.priors(), chain[GAINS].priors(grid), multipath]
        self.camera = [*(chain[index].priors(grid) for index in free), [_NUISANCES]]
        parts = [geometry.values, *map(model.values, (GAINS, MULTIPATH)), remainder, *map(model.values, free)]
        self.values, self._ends = (
            np.r_[*parts, model.waveform.coherence, 0],
            np.cumsum([len(part) for part in parts]),
        )
        self.cameras_own = slice(self._ends[3], self._ends[-1])

        self._columns = _flat(
            np.concatenate([*map(model.columns, (GAINS, MULTIPATH, *free)), model.nuisance_columns()])
        )
        self._spectra = _flat(light.spectra * model.inverse_multipath)
        self.own_spectra = _flat(
            light.own_spectra * model.inverse_multipath * np.float32(multipath_chance**0.5)
        )
        self.shifts = self.jacobian(self._depth_changes, slice(None))
        self.own_variance = (self._depth_changes(self.own_spectra) ** 2).sum(axis=0)

    def jacobian(self, seen: Callable[[np.ndarray], np.ndarray], cells: np.ndarray | slice) -> np.ndarray:
        """(values, m): the derivatives of what a linear map makes of some cells' logs (..., F, n)."""
        rows, fields = seen(self._columns[..., cells]), seen(self._spectra[..., cells])
        anchors = self._anchors[:, cells].reshape(len(self._anchors), *[1] * (rows.ndim - 2), -1)
        remainder, before = (
            (fields[:, None] * anchors).reshape(-1, *rows.shape[1:]),
            self._ends[2] - self._ends[0],
        )
        geometry = np.zeros((self._ends[0], *rows.shape[1:]), rows.dtype)
        return np.concatenate([geometry, rows[:before], remainder, rows[before:]]).reshape(
            len(self.values), -1
        )

    def stretches(self) -> np.ndarray:
        """(the camera's values, n): how the shifts that they cause change with the depth."""
        moved = self._model.at(self._model.depth + _STEP_M, self._model.amplitude)
        shifts = [self._depth_changes(_flat(moved.columns(index))) for index in self._free]
        return (np.concatenate([self.shifts[:0], *shifts]) - self.shifts[self.cameras_own]) / _STEP_M

    def strengths(self, usable: np.ndarray) -> np.ndarray:
        """For each of the camera's values, the mean change of the cells' logs."""
        columns = self._columns[self._ends[2] - self._ends[0] : -2, :, np.flatnonzero(usable)[::4]]
        return np.sqrt(squared(columns).mean(axis=1)).mean(axis=1) + 1e-6

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, self._ends)

    def _depth_changes(self, logs: np.ndarray) -> np.ndarray:
        return -(logs.imag * _flat(self._model.depth_weights)).sum(axis=1)


def _flat(images: np.ndarray) -> np.ndarray:
    return images.reshape(*images.shape[:-2], -1)
