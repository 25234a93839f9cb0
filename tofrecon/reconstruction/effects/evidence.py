"""The residuals of the effects' fit and their Jacobians: frequency disagreement, curved planes and shading.

`summed` turns them into a Gaussian likelihood, and changes no estimate. It discounts each kind, because a
model of indirect light errs smoothly and so the errors are correlated. Counted as independent, thousands of
cells would be sure of whichever effect looks most like that error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tofrecon.model.multipath import Patches
from tofrecon.model.noise import chi_squared_median
from tofrecon.model.posterior import Evidence
from tofrecon.reconstruction.effects import fitted
from tofrecon.reconstruction.effects.cell_model import CellModel
from tofrecon.reconstruction.effects.disagreement import cholesky, whitened
from tofrecon.reconstruction.effects.geometry import CellGeometry
from tofrecon.reconstruction.effects.hypotheses import widest
from tofrecon.reconstruction.effects.illumination import FALLOFF, LIGHT, Illumination
from tofrecon.reconstruction.effects.linearization import (
    CURVATURE,
    GEOMETRY,
    MULTIPATH,
    POWERS,
    SURFACES,
    Linearization,
)

# The disagreement is taken from about so many cells at most, which bounds the time.
_FITTED_CELLS = 4800
# The residuals' correlation is measured in tiles. One has at least so many cells a side, and there are at
# most so many along the image.
_TILE, _TILES = 8, 10
# A cell counts half where its squared residual is this multiple of the usual one.
_OUTLIER = 2.0
# So many cells count as one, since they share their local indirect light and their distortion.
_CELLS_AS_ONE = 8.0
# Cells beyond this number add no independent evidence, so `_CELLS_AS_ONE` grows in proportion.
_DISTINCT_CELLS = 1600
# A plane is flat to this share of its distance.
_FLAT = 2e-4
# A vendor's scaling of the amplitude is assumed only if it lowers the mean logarithm of the squared steps by
# this. Indirect light evens the amplitude out too, but by less.
_EVENER = 0.5
# The 30% quantile of a normal variable's square. A low quantile serves, since most of a scene may be curved.
_LOW_SQUARE = 0.148
# The error of the predicted indirect light can look like any flaw of the camera, with this share of its size.
_MIMICRY = 0.02


@dataclass(frozen=True, eq=False)
class Rows:
    """Whitened residuals (m,), their derivatives (values, m), and the tile of cells that each belongs to."""

    residuals: np.ndarray
    jacobian: np.ndarray
    tiles: np.ndarray
    weight: float


def misfit_of(model: CellModel, linear: Linearization) -> float:
    """Give the disagreements' median χ² over what noise and each cell's local indirect light explain."""
    return _disagreements(model, linear)[-1] if model.cells.disagreement.count else 1.0


def disagreement_rows(model: CellModel, linear: Linearization) -> Rows:
    """Give the residuals of the frequencies' disagreement, with Cauchy weights."""
    at, logs, noise, own, squares, misfit = _disagreements(model, linear)
    as_one = _CELLS_AS_ONE * max(len(at) / _DISTINCT_CELLS, 1)
    lower = cholesky(noise + as_one * misfit * own) * np.sqrt(1 + squares / (_OUTLIER * misfit))
    jacobian = linear.jacobian(lambda changes: whitened(lower, model.cells.disagreement(changes)), at)
    tiles = _tiles(model)[at] * len(logs) + np.arange(len(logs))[:, None]
    return Rows(whitened(lower, logs).ravel(), jacobian, tiles.ravel(), fitted.DISAGREEMENT_WEIGHT)


def _disagreements(
    model: CellModel, linear: Linearization
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """Give sampled cells, their residuals, the covariances from noise and local light, χ², and the misfit."""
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
    model: CellModel,
    linear: Linearization,
    geometry: CellGeometry,
    patches: Patches,
    smoothed_depth: np.ndarray,
) -> Rows:
    """Give the residuals of planarity: how far the middle one of three cells lies off the others' line."""
    depth, triples = model.depth.ravel(), geometry.triples
    # Noise in the slopes would be that in the bends too, and so pass for evidence.
    smoothed = smoothed_depth.ravel()
    smoothed_bends, slopes = geometry.bends(smoothed, patches)
    bends = smoothed_bends + (slopes * (depth - smoothed)[triples]).sum(axis=0)
    noise = model.depth_variance + 0.05 * model.cells.spread_m2
    noise = noise + _CELLS_AS_ONE * (model.depth_weights**2 * model.distortion).sum(axis=0)
    noise = noise.ravel() + (_FLAT * geometry.distances(depth)) ** 2
    # As for the light, the secant is exact where there is no bias too.
    distance = geometry.distances(smoothed)
    shifts = linear.shifts * (distance / np.maximum(distance + model.bias_m.ravel(), distance / 2))
    x, y = geometry.pinhole
    shifts[linear.places[SURFACES]][CURVATURE] = distance * np.array([x * x, x * y, y * y])
    first, middle, last = (
        shifts.take(cell, axis=1) * slope for cell, slope in zip(triples, slopes, strict=True)
    )
    jacobian = first + middle + last
    # An effect gains nothing by compressing all depths, which would flatten a ball as well.
    if linear.camera:
        jacobian[linear.cameras_own] -= linear.stretches().take(triples[1], axis=1) * smoothed_bends
    jacobian[linear.places[GEOMETRY]] = geometry.by_values(smoothed, patches)
    roots = _roots(bends, -jacobian, (slopes**2 * noise[triples]).sum(axis=0), linear)
    return Rows(bends * roots, -jacobian * roots, _tiles_of(model, triples), fitted.PLANE_WEIGHT)


def shading_rows(
    model: CellModel,
    linear: Linearization,
    triples: np.ndarray,
    patches: Patches,
    by_range: np.ndarray,
    light: Illumination,
) -> Rows:
    """Give the residuals of Lambertian shading: the steps in log albedo between cells of one plane.

    Most such cells have the same albedo. Indirect light brightens a crease, and the source dims the rim.
    """
    place = linear.places[MULTIPATH]
    logs = (
        np.log(model.amplitude / (patches.shading * by_range)) + light.fading(linear.values[place])
    ).ravel()
    (first, _, last), noise = triples, model.variance.mean(axis=0).ravel()
    steps = logs[last] - logs[first]
    noise = noise[first] + noise[last] + fitted.SAME_PAINT**2
    slopes = linear.jacobian(lambda changes: changes.real.mean(axis=-2), slice(None))
    slopes[place][FALLOFF] = -light.off_axis.reshape(2, -1)
    # What the camera or the remainder does to the amplitudes cannot be told from an uneven albedo.
    slopes[place.start + light.remainder.start :] = 0
    slopes[linear.places[SURFACES]][POWERS] = np.log([patches.cosine, patches.distance_m]).reshape(2, -1)
    jacobian = slopes.take(last, axis=1) - slopes.take(first, axis=1)
    roots = _roots(steps, jacobian, noise, linear) * fitted.SHADING_WEIGHT**0.5
    return Rows(steps * roots, jacobian * roots, _tiles_of(model, triples), 1.0)


def range_factor(model: CellModel, triples: np.ndarray, patches: Patches) -> np.ndarray:
    """Detect a vendor's factor on the amplitude: 1, the squared distance, or the inverse of the shading."""
    (first, _, last), shading = triples, patches.shading
    factors = np.array([np.ones_like(shading), patches.distance_m**2, 1 / shading])
    logs = np.log(model.amplitude / (shading * factors)).reshape(len(factors), -1)
    costs = np.log((logs[:, last] - logs[:, first]) ** 2 + fitted.SAME_PAINT**2).sum(axis=1)
    costs[0] -= _EVENER * len(first)
    return factors[costs.argmin()]


def _roots(
    residuals: np.ndarray, jacobian: np.ndarray, variance: np.ndarray, linear: Linearization
) -> np.ndarray:
    """Give the square roots of robust weights for the rows.

    They must not favour the current estimate, so an outlier is a row that no share of the indirect light
    explains.
    """
    place = linear.places[MULTIPATH]
    without = residuals + linear.values[place][LIGHT].astype(np.float32) @ jacobian[place][LIGHT]
    usual = max(float(np.quantile(np.minimum(residuals**2, without**2) / variance, 0.3)) / _LOW_SQUARE, 1)
    squares = np.where(residuals * without > 0, np.minimum(residuals**2, without**2), 0) / (usual * variance)
    return 1 / (np.sqrt(usual * variance) * (1 + (squares / fitted.NO_PLANE) ** 2))


def summed(terms: Sequence[Rows], linear: Linearization, model: CellModel) -> tuple[Evidence, Evidence]:
    """Sum the rows into two likelihoods, each term discounted by how correlated a tile's residuals are.

    The first tells whether there is any multipath: without it, planes are flat and shading is even to within
    the noise. The second tells how much there is, which is known only roughly, and so has the terms' weights
    too.
    """
    values, place, parts = linear.values, linear.places[MULTIPATH], []
    for rows in terms:
        used, normal = rows.jacobian.any(axis=1), np.zeros((len(values),) * 2)
        precise = rows.jacobian[used].astype(float)
        normal[np.ix_(used, used)] = precise @ precise.T
        pull = normal @ values
        pull[used] += precise @ rows.residuals
        parts.append(Evidence(normal, pull))
    data = sharp = Evidence(np.zeros((len(values),) * 2), np.zeros(len(values)))
    priors = {name: block.priors for name, block in (linear.scene | linear.camera).items()}
    best = sum(parts, data).integrated(*widest(list((priors | {SURFACES: priors[SURFACES][:1]}).values())))[0]
    for part, rows in zip(parts, terms, strict=True):
        left = rows.residuals - (best - values).astype(np.float32) @ rows.jacobian
        without = left + best[place][LIGHT].astype(np.float32) @ rows.jacobian[place][LIGHT]
        after, before = (
            max(float((np.bincount(rows.tiles, each) ** 2).sum()) / left.size, 1) for each in (left, without)
        )
        # Indirect light can always make a curved surface a little flatter, which shows nothing.
        sharp += part * (min((max(before - after, 0) + 1) / after, 1) / after)
        data += part * (rows.weight / after)
    if not linear.camera:
        return sharp, data
    usable = model.cells.usable
    indirect = float(np.median(np.abs(model.multipath_factor - 1)[:, usable]))
    distortion = _CELLS_AS_ONE * float(np.median(model.distortion[:, usable]))
    sizes = np.hypot(_MIMICRY * indirect, distortion**0.5) / linear.strengths
    return sharp, data.blurred(np.eye(len(values))[:, linear.cameras_own] * sizes)


def _tiles(model: CellModel) -> np.ndarray:
    rows, columns = np.indices(model.depth.shape).reshape(2, -1) // max(
        _TILE, max(model.depth.shape) // _TILES
    )
    return rows * (columns.max() + 1) + columns


def _tiles_of(model: CellModel, triples: np.ndarray) -> np.ndarray:
    """Number the triples' tiles. Each direction and length of triples has its own."""
    tiles = _tiles(model)
    return np.unique(triples[1] - triples[0], return_inverse=True)[1] * (tiles[-1] + 1) + tiles[triples[1]]
