"""Fitting the light source to the brightness of the white squares and of the surface around them.

Both are taken to be Lambertian: amplitude = strength × falloff × albedo × cos(incidence) / distance².
"""

import numpy as np

from tofrecon.calibration._board.geometry import BoardGeometry
from tofrecon.calibration._board.plane import PlaneViews
from tofrecon.calibration._weights import ratio, robust_weight
from tofrecon.model import Source

# In squares: the middle of a square, which blur does not reach, and the paper's margin around the pattern.
_MIDDLE, MARGIN = 0.25, 1.5
# The most and the fewest pixels that are taken from a view's black squares, white squares or wall.
_PIXELS_A_PART, _FEWEST_PIXELS = 400, 10
# Rounds of iteratively reweighted least squares.
_ROUNDS = 4
# Wide prior standard deviations of the factors on sin²θ and sin⁴θ in the logarithm of the falloff.
_USUAL_FALLOFF = np.array([10.0, 3.0])
# A floor on the standard error of a log amplitude, since paper is not quite matt.
_LEAST_ERROR = 0.01
# No source is fitted if the shading's exponent is off 1 by more than this, as with a vendor's scaled
# amplitudes. Its strength is left out if the views' brightness varies by more than this share.
_EXPONENT_TOLERANCE, _EXPOSURE_TOLERANCE = 0.3, 0.1


def fit_source(amplitudes: np.ndarray, planes: PlaneViews, geometry: BoardGeometry) -> Source | None:
    """Fit the source to the lattice's amplitudes, corrected for wiggling; None unless they are Lambertian."""
    rays, rng = planes.rays(geometry), np.random.default_rng(0)
    whites, walls = [], []
    for view, images in enumerate(amplitudes.reshape(*amplitudes.shape[:2], -1)):
        distances, x, y = geometry.plane(view, rays)
        beyond, seen = geometry.board.beyond(x, y), planes.seen[view].ravel() & images.all(axis=0)
        middle = seen & (beyond < 0) & (np.maximum(abs(x % 1 - 0.5), abs(y % 1 - 0.5)) < _MIDDLE)
        dark, parts = geometry.board.is_black(x, y), []
        for part in (middle & dark, middle & ~dark, seen & (beyond > MARGIN)):
            pixels = rng.permutation(np.flatnonzero(part))[:_PIXELS_A_PART]
            shading = rays[pixels] @ geometry.normals[view] / distances[pixels] ** 2
            parts.append(np.column_stack([images[:, pixels].mean(axis=0), shading, 1 - rays[pixels, 2] ** 2]))
        # A board may have been found either way round. White is the brighter part, unless it saturates.
        if min(map(len, parts[:2])) >= max(_FEWEST_PIXELS, max(map(len, parts[:2])) / 2):
            whites.append(max(parts[:2], key=lambda rows: np.median(rows[:, 0])))
        if len(parts[2]) >= _FEWEST_PIXELS:
            walls.append(parts[2])
    if not whites or abs(_regression(whites + walls, free_exponent=True)[0][2]) > _EXPONENT_TOLERANCE:
        return None
    falloff, levels = _regression(whites + walls)
    levels = levels[: len(whites)]
    steady = np.percentile(np.abs(levels - np.median(levels)), 75) < _EXPOSURE_TOLERANCE
    strength = float(np.exp(np.median(levels))) / geometry.board.white_albedo
    return Source(strength if steady else None, (falloff[0], falloff[1]))


def _regression(parts: list[np.ndarray], free_exponent: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Fit the log amplitudes of parts whose rows are (amplitude, shading, sin²θ), each with its own albedo.

    Gives the falloff's two terms followed by the excess of the shading's exponent over 1, and each part's log
    brightness.
    """
    amplitude, shading, off_axis = np.concatenate(parts).T
    part = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    table = np.column_stack(
        [np.log(amplitude / shading), -off_axis, -(off_axis**2), free_exponent * np.log(shading)]
    )
    weights, prior = np.full(len(part), _LEAST_ERROR**-2), np.diag(np.append(_USUAL_FALLOFF**-2, 1))
    for _ in range(_ROUNDS):
        sums = np.array([np.bincount(part, weights * column) for column in table.T]).T
        means = ratio(sums, np.bincount(part, weights)[:, None])
        values, columns = np.hsplit(table - means[part], [1])
        terms = np.linalg.solve((columns.T * weights) @ columns + prior, (columns.T * weights) @ values[:, 0])
        squared = (values[:, 0] - columns @ terms) ** 2
        # A wall with pictures on it scatters widely, and so counts for little.
        variances = np.array([2 * np.median(squared[part == i]) + _LEAST_ERROR**2 for i in range(len(parts))])
        weights = robust_weight(2 * squared / variances[part]) / variances[part]
    return terms, means[:, 0] - means[:, 1:] @ terms
