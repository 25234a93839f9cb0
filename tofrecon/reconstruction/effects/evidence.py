"""What the cells say of the unknowns: by how their frequencies disagree, and by how planes are bent.

Neither has independent errors, since a model of indirect light errs smoothly. Counted in full, thousands of
cells would be sure of whichever effect looks most like that error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tofrecon.model.effects import Prior
from tofrecon.model.multipath import Patches
from tofrecon.model.noise import chi_squared_median
from tofrecon.reconstruction.effects.cell_model import CellModel
from tofrecon.reconstruction.effects.disagreement import cholesky, whitened
from tofrecon.reconstruction.effects.geometry import Geometry
from tofrecon.reconstruction.effects.linearization import Linearization
from tofrecon.reconstruction.effects.posterior import Quadratic, hypotheses

_FITTED_CELLS = 4800
# A tile has at least so many cells a side, and there are at most so many tiles along the image.
_TILE, _TILES = 8, 10
# As multiples of the usual squared residual: a cell that counts half, and a bend that is on no plane.
_OUTLIER, _NO_PLANE = 2.0, 6.0
# So many cells share their own indirect light, and their distortion.
_CELLS_AS_ONE, _BENDS_AS_ONE = 8.0, 4.0
# With more cells than this, as many more are alike.
_DISTINCT_CELLS = 1600
# A plane is flat to this share of its distance. Each cell is in many bends, so that they count this much.
_FLAT, _PLANE_WEIGHT = 5e-4, 0.1
# With one frequency, nothing else tells a gentle curve of the furniture from one of the light. Bends then
# count in full if the fit leaves this share of their χ², and less as it leaves more.
_ALL_PLANES = 0.01
# The 30% quantile of a normal variable's square: most of a scene may be curved.
_LOW_SQUARE = 0.148
# The error of the predicted indirect light can look like any flaw of the camera, with this share of its size.
_MIMICRY = 0.02


@dataclass(frozen=True, eq=False)
class Rows:
    """Whitened residuals (m,), their derivatives (values, m), and the tile of cells that each belongs to.

    Without a `weight`, they count by how little the fit leaves of them.
    """

    residuals: np.ndarray
    jacobian: np.ndarray
    tiles: np.ndarray
    weight: float | None = 1.0


def misfit_of(model: CellModel, linear: Linearization) -> float:
    """The disagreements' median χ² over that which noise and each cell's own indirect light explain."""
    return _disagreements(model, linear)[-1] if model.cells.disagreement.count else 1.0


def disagreement_rows(model: CellModel, linear: Linearization) -> Rows:
    at, logs, noise, own, squares, misfit = _disagreements(model, linear)
    as_one = _CELLS_AS_ONE * max(len(at) / _DISTINCT_CELLS, 1)
    lower = cholesky(noise + as_one * misfit * own) * np.sqrt(1 + squares / (_OUTLIER * misfit))
    jacobian = linear.jacobian(lambda changes: whitened(lower, model.cells.disagreement(changes)), at)
    tiles = _tiles(model)[at] * len(logs) + np.arange(len(logs))[:, None]
    return Rows(whitened(lower, logs).ravel(), jacobian, tiles.ravel())


def _disagreements(
    model: CellModel, linear: Linearization
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """Some cells, their disagreements, the covariances from noise and own light, their χ², and the misfit."""
    cells, disagreement = model.cells, model.cells.disagreement
    rows, columns = np.indices(cells.noise.shape)
    sparse = (rows + columns) % max(1, round(cells.usable.sum() / _FITTED_CELLS)) == 0
    at, count = np.flatnonzero(cells.usable & sparse), len(cells.wavenumbers)
    variance = model.variance + cells.mixing_variance + _CELLS_AS_ONE * model.distortion
    noise = disagreement.covariance(variance.reshape(count, -1)[:, at])
    directions = disagreement(linear.own_spectra[..., at])
    logs = disagreement(model.logs.reshape(count, -1)[:, at])
    own = np.einsum("min,mjn->ijn", directions, directions)
    squares = (whitened(cholesky(noise + own), logs) ** 2).mean(axis=0)
    return at, logs, noise, own, squares, max(float(np.median(squares)) / chi_squared_median(len(logs)), 1)


def plane_rows(
    model: CellModel, linear: Linearization, geometry: Geometry, patches: Patches, calm_depth: np.ndarray
) -> Rows:
    depth, triples = model.depth.ravel(), geometry.triples
    bends, slopes = geometry.bends(depth, patches)
    noise = model.depth_variance + 0.05 * model.cells.spread_m2
    noise = noise + _CELLS_AS_ONE * (model.depth_weights**2 * model.distortion).sum(axis=0)
    noise = noise.ravel() + (_FLAT * geometry.distances(depth)) ** 2
    noise, own = ((slopes**2 * each[triples]).sum(axis=0) for each in (noise, linear.own_variance / 2))
    squares = bends**2 / (noise + own)
    usual = max(float(np.quantile(squares, 0.3)) / _LOW_SQUARE, 1)
    roots = 1 / (np.sqrt(noise + _BENDS_AS_ONE * own) * (1 + squares / (_NO_PLANE * usual)))
    first, middle, last = (
        linear.shifts.take(cell, axis=1) * slope for cell, slope in zip(triples, slopes, strict=True)
    )
    jacobian = first + middle + last
    # An effect gains nothing by compressing all depths, which would flatten a ball as well.
    jacobian[linear.cameras_own] -= (
        linear.stretches().take(triples[1], axis=1) * geometry.bends(calm_depth.ravel(), patches)[0]
    )
    jacobian[: len(geometry.values)] = geometry.by_values(depth, patches)
    weight = _PLANE_WEIGHT if model.cells.disagreement.count else None
    return Rows(bends * roots, -jacobian * roots, _tiles(model)[triples[1]], weight)


def weighed(terms: Sequence[Rows], linear: Linearization, model: CellModel) -> Quadratic:
    """Their sum, each discounted by how alike a tile's residuals stay when all effects are free."""
    values, quadratics = linear.values, []
    for rows in terms:
        precise = rows.jacobian.astype(float)
        normal = precise @ precise.T
        quadratics.append(Quadratic(normal, precise @ rows.residuals + normal @ values))
    data = Quadratic(np.zeros((len(values),) * 2), np.zeros(len(values)))
    weights = [_weight(rows, rows.residuals) for rows in terms]
    first = sum((each * weight for each, weight in zip(quadratics, weights, strict=True)), data)
    best = first.integrated(*_widest([*linear.scene, *linear.camera]))[0]
    for quadratic, rows in zip(quadratics, terms, strict=True):
        left = rows.residuals - (best - values).astype(np.float32) @ rows.jacobian
        alike = max(float((np.bincount(rows.tiles, left) ** 2).sum()) / left.size, 1)
        data += quadratic * (_weight(rows, left) / alike)
    usable = model.cells.usable
    indirect = float(np.median(np.abs(model.excess - 1)[:, usable]))
    distortion = _CELLS_AS_ONE * float(np.median(model.distortion[:, usable]))
    sizes = np.hypot(_MIMICRY * indirect, distortion**0.5) / linear.strengths(usable)
    return data.blurred(np.eye(len(values))[:, linear.cameras_own] * sizes)


def information(data: Quadratic, linear: Linearization) -> float:
    """What the data gain on the widest prior, less the part that is the scene's."""

    def gain(root: np.ndarray) -> float:
        curvature = data.curvature[: len(root), : len(root)]
        return float(np.linalg.slogdet(root.T @ curvature @ root + np.eye(root.shape[1]))[1]) / 2

    return gain(_widest([*linear.scene, *linear.camera])[1]) - gain(_widest(linear.scene)[1])


def _weight(rows: Rows, residuals: np.ndarray) -> float:
    return rows.weight or min(_ALL_PLANES / (float(np.mean(residuals**2)) + 1e-12), 1)


def _widest(blocks: Sequence[Sequence[Prior]]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and root of the prior in which every effect that is at all likely is there."""
    likely = ([each for each in block if each.chance > 1e-3] for block in blocks)
    chosen = [[max(block, key=lambda each: float(np.abs(each.deviation).sum()))] for block in likely]
    _, means, roots, _ = hypotheses(chosen)
    return means[0], roots[0]


def _tiles(model: CellModel) -> np.ndarray:
    rows, columns = np.indices(model.depth.shape).reshape(2, -1) // max(
        _TILE, max(model.depth.shape) // _TILES
    )
    return rows * (columns.max() + 1) + columns
